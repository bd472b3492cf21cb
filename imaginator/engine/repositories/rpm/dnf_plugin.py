"""Makes dnf fit for a build. This is lent to a step and runs in the image, whose Python may be 3.6."""

import json
import os
import sys
from typing import Any

import dnf  # type: ignore[import-not-found]
import hawkey  # type: ignore[import-not-found]

with open(os.path.join(os.path.dirname(__file__), "settings.json")) as settings_file:
    _SETTINGS = json.load(settings_file)
_PURPOSE, _PINS = _SETTINGS["purpose"], _SETTINGS["pins"]


class Imaginator(dnf.Plugin):  # type: ignore[misc]
    name = "imaginator"

    def __init__(self, base: Any, cli: Any) -> None:
        super().__init__(base, cli)
        # A script may also fill another root, which is no concern of the builder's.
        self._is_wanted = cli is not None and base.conf.installroot == "/"

    def config(self) -> None:
        if not self._is_wanted:
            return
        os.environ["SYSTEMD_OFFLINE"] = "1"
        conf = self.base.conf
        conf.assumeyes = True
        conf.cachedir = _SETTINGS["indexes"]
        conf.check_config_file_age = False
        if _PURPOSE == "INSTALL":
            conf.keepcache = True
        if _PURPOSE == "SURVEY":
            conf.best = False
        self._enabled = list(self.base.repos.iter_enabled())
        for repository in self.base.repos.all():
            repository.basecachedir = conf.cachedir
            if _PURPOSE == "UPDATE":
                repository.skip_if_unavailable = True  # So that the others are fetched. `sack` then fails.
                repository.metadata_expire = 0
            elif _PURPOSE != "SCRIPT":
                repository.metadata_expire = -1
            if _PURPOSE == "INSTALL":
                repository.pkgdir = os.path.join(_SETTINGS["downloads"], repository.id)

    def sack(self) -> None:
        if self._is_wanted and _PURPOSE == "UPDATE" and not all(it.enabled for it in self._enabled):
            raise dnf.exceptions.Error("a repository cannot be fetched")
        if not self._is_wanted or not _PINS:
            return
        sack = self.base.sack
        known = sack.query().filter(name=list(_PINS))
        pinned = [package for package in known if _is_pinned(package)]
        # Where the locked version is gone any will do, since the builder then names the difference.
        held = known.available().filter(name=[package.name for package in pinned])
        successors = sack.query().available().filter(obsoletes=pinned)
        sack.add_excludes([package for package in held.union(successors) if not _is_pinned(package)])
        if "upgrade" in self.cli.command.aliases:
            self._downgrade(known.installed(), pinned)

    def resolved(self) -> None:
        if not self._is_wanted:
            return
        transaction = self.base.transaction
        if _PURPOSE == "SURVEY":
            self._print_offers(transaction.install_set)
        if _PURPOSE in ("SIMULATE", "SURVEY"):
            for verb, packages in (("remove", transaction.remove_set), ("install", transaction.install_set)):
                sys.stdout.writelines(f"imaginator: {verb} {p.name} {p.evr}\n" for p in packages)
            sys.stdout.write("imaginator: simulated\n")
            sys.exit(0)
        for package in transaction.install_set:
            # dnf would write into a download that is cut short or stale, but other builds share that file.
            path = package.localPkg()
            if (
                path.startswith(_SETTINGS["downloads"])
                and os.path.exists(path)
                and not package.verifyLocalPkg()
            ):
                os.unlink(path)

    def _print_offers(self, taken: Any) -> None:
        """versionlock and `exclude` both hide packages. The streams of other modules stay hidden."""
        sack = self.base.sack
        visible = {package.name for package in sack.query().upgrades()}
        versions = {package.name: package.evr for package in taken}
        for package in sack.query(flags=hawkey.IGNORE_REGULAR_EXCLUDES).upgrades().latest():
            name = package.name
            why = "" if name in versions else "kept back" if name in visible else "held"
            sys.stdout.write(f"imaginator: offer {name} {versions.get(name, package.evr)} {why}\n")

    def _downgrade(self, installed: Any, pinned: Any) -> None:
        present = {(package.name, package.arch): package for package in sorted(installed)}
        for package in pinned:
            newest = present.get((package.name, package.arch))
            if newest and not package.installed and package.evr_lt(newest):
                del present[package.name, package.arch]
                self.base.package_downgrade(package, strict=True)


def _is_pinned(package: Any) -> bool:
    # A lock has the versions as the packager lists them. The Go imaginator's settings use the last form.
    forms = (package.evr, f"{package.version}-{package.release}", f"{package.version}_{package.release}")
    return _PINS.get(package.name) in forms
