"""Give this machine what one of the Makefile's targets needs: system packages, then `.venv`.

Usage: set_up.py TARGET

It runs before anything is installed, so it uses the standard library only, and no syntax that would keep
an old Python from saying that it is too old.
"""

from __future__ import annotations

import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

OLDEST_PYTHON = (3, 11)
CHECKOUT = Path(__file__).resolve().parent.parent
VENV = CHECKOUT / ".venv"
STAMP = VENV / "filled-from"
AS_ROOT = CHECKOUT / "scripts" / "as-root"


class Needs(NamedTuple):
    packages: dict[str, str]  # Each system package, and what it is for.
    pins: tuple[str, ...] = ()
    extras: tuple[str, ...] = ()  # Of pyproject.toml.
    from_conda: tuple[str, ...] = ()  # NAME=VERSION of programs that Debian lacks. Each goes to .venv/NAME.
    besides: str | None = None  # A target whose needs this one has too.


TARGETS = {
    "image": Needs(
        pins=("requirements.txt",),
        packages={
            "bubblewrap": "runs each step in a sandbox",
            "debian-archive-keyring": "verifies Debian's packages",
            "git": "reads the manifests' history",
            "mmdebstrap": "bootstraps Debian",
            "mount": "mounts a step's snapshots",
            "slirp4netns": "gives each step a network of its own",
            "uidmap": "lets an ordinary user build",
            "util-linux": "makes private namespaces, with unshare",
        },
    ),
    "test": Needs(
        besides="image",
        pins=("requirements-dev.txt",),
        extras=("aws", "dev", "openstack", "server", "supply-chain", "workers"),
        packages={
            "acl": "tests that access control lists survive",
            "apt-utils": "indexes the tests' package repositories",
            "attr": "tests that extended attributes survive",
            "busybox-static": "is the small root of most sandbox tests",
            "bzip2": "makes tarballs to import",
            "dosfstools": "makes a disk's EFI partition",
            "e2fsprogs": "makes a disk's root",
            "fdisk": "makes a disk's partition table",
            "grub-common": "makes GRUB's core for a disk",
            "libcap2-bin": "tests that file capabilities survive",
            "lz4": "reads exports back",
            "mtools": "fills a disk's EFI partition",
            "openssl": "checks signatures",
            "patch": "applies the diffs that we print",
            "qemu-utils": "writes qcow2",
            "rpm": "knows rpm's version order and database",
            "skopeo": "copies container images",
            "umoci": "reads OCI exports back",
            "xz-utils": "reads exports back",
            "zstd": "reads exports back",
        },
    ),
    "test-all": Needs(
        besides="test",
        from_conda=("cosign=3.0.4",),
        packages={
            "arch-test": "tells mmdebstrap that emulation works",
            "chromium": "walks the dashboard",
            "createrepo-c": "indexes the tests' rpm repositories",
            "curl": "fetches keys for the Rocky Linux definition",
            "debootstrap": "is the other bootstrap tool that must work",
            "distro-info-data": "tells mmdebstrap of Ubuntu's releases",
            "dnf": "is the real rpm packager",
            "docker-registry": "is a real registry (the tests start their own: its service may be disabled)",
            "docker.io": "is a real daemon for the Docker runtime",
            "fish": "tests completion",
            "gpg": "signs the tests' repositories",
            "gpg-agent": "holds gpg's keys",
            "grub-efi-amd64-bin": "is a real GRUB for UEFI (only its files: no disk is touched)",
            "grub-pc-bin": "is a real GRUB for BIOS (likewise)",
            "ovmf": "is the firmware that boots a disk",
            "podman": "loads OCI archives",
            "python3-glance": "is a real OpenStack image service",
            "qemu-system-x86": "boots a disk",
            "qemu-user-static": "runs another architecture's programs",
            "redis-server": "is the workers' broker (the tests start their own)",
            "zsh": "tests completion",
        },
    ),
    "bench": Needs(
        besides="image",
        packages={
            "buildah": "is a builder to compare with",
            "docker.io": "has BuildKit, the other one",
            "lz4": "is what an export is compared with",
            "rsync": "is what `patch --check` is compared with",
            "time": "measures peak memory",
            "tini": "is the first process of the benchmark's namespace",
        },
    ),
}


class SetUpError(Exception):
    def __init__(self, cause: str, hint: str) -> None:
        super().__init__(f"{cause}\n  hint: {hint}")


def lineage(target: str) -> list[str]:
    besides = TARGETS[target].besides
    return [*lineage(besides), target] if besides else [target]


def needs_of(target: str) -> Needs:
    rows = [TARGETS[name] for name in lineage(target)]
    return Needs(
        packages={name: purpose for row in rows for name, purpose in row.packages.items()},
        pins=tuple(pins for row in rows for pins in row.pins),
        extras=tuple(extra for row in rows for extra in row.extras),
        from_conda=tuple(pin for row in rows for pin in row.from_conda),
    )


def succeeds(*command: str | Path) -> bool:
    sys.stdout.flush()
    return subprocess.run([str(word) for word in command], cwd=CHECKOUT).returncode == 0


def check_python() -> None:
    if sys.version_info < OLDEST_PYTHON:
        oldest = ".".join(map(str, OLDEST_PYTHON))
        raise SetUpError(
            f"imaginator needs Python {oldest} or newer, and {sys.executable} is {sys.version.split()[0]}",
            f"install a newer one and name it, as in `make image PYTHON=python{oldest}`",
        )


def installed_packages() -> set[str]:
    listing = subprocess.check_output(
        ["dpkg-query", "--show", "--showformat=${db:Status-Status} ${Package}\n"], text=True
    )
    return {line.split()[1] for line in listing.splitlines() if line.startswith("installed ")}


def install_missing_packages(packages: dict[str, str]) -> None:
    if not shutil.which("apt-get"):
        print("This machine has no apt, so see to its equivalents of:", ", ".join(sorted(packages)))
        return
    missing = sorted(set(packages) - installed_packages())
    if not missing:
        return
    print("Installing the system packages that are missing:")
    for name in missing:
        print(f"  {name:<24}{packages[name]}")
    if os.geteuid() != 0 and not shutil.which("sudo"):
        raise SetUpError("that needs root, and sudo is not installed", "run make as root")
    os.environ["DEBIAN_FRONTEND"] = "noninteractive"
    # A new machine is often still installing its own updates, so wait for the lock.
    apt_get = (AS_ROOT, "apt-get", "-qq", "-o", "DPkg::Lock::Timeout=300")
    if not succeeds(*apt_get, "update"):
        print("apt could not update all of its sources. Going on, since the others may be enough.")
    if not succeeds(*apt_get, "install", "--yes", "--no-install-recommends", *missing):
        raise SetUpError(
            f"apt could not install {', '.join(missing)}",
            "its reason is above; on Ubuntu, some of these come from the `universe` component",
        )


def venv_works() -> bool:
    """Whether `.venv` is whole: an interrupt, a moved checkout or a new system Python each break it."""
    try:
        answer = subprocess.run([str(VENV / "bin/pip"), "--version"], capture_output=True, text=True)
    except OSError:
        return False
    return f"{VENV.resolve()}/" in answer.stdout


def packages_for_venv() -> dict[str, str]:
    """Debian splits this part off its Python; one from elsewhere comes whole."""
    if importlib.util.find_spec("ensurepip"):
        return {}
    return {f"python3.{sys.version_info.minor}-venv": "makes .venv"}


def make_venv() -> None:
    print("Making .venv")
    if not succeeds(sys.executable, "-m", "venv", "--clear", VENV):
        raise SetUpError("could not make .venv", "Python's reason is above")


def fill_venv(needs: Needs) -> None:
    print("Installing into .venv:", ", ".join(needs.pins))
    install = (VENV / "bin/pip", "install", "--quiet", "--disable-pip-version-check")
    if not succeeds(*install, "--no-deps", *(f"--requirement={pins}" for pins in needs.pins)):
        raise SetUpError("pip could not install the pinned versions", "its reason is above")
    # With no index to draw on, a dependency that has no pin is an error and not a silent download.
    project = f".[{','.join(needs.extras)}]" if needs.extras else "."
    if not succeeds(*install, "--no-index", "--no-build-isolation", "--editable", project):
        raise SetUpError(
            "pip could not install imaginator from the pinned versions",
            f"pin each dependency of pyproject.toml, and each of theirs, in {' or '.join(needs.pins)}",
        )


def install_from_conda(pin: str) -> None:
    name, _, version = pin.partition("=")
    folder = VENV / name
    if (folder / "bin" / name).exists() and any(folder.glob(f"conda-meta/{name}-{version}-*.json")):
        return
    if not shutil.which("micromamba"):
        if shutil.which(name):
            print(f"There is no micromamba, so the tests use the {name} on the PATH. They expect {version}.")
            return
        raise SetUpError(
            f"the tests need {name}, which Debian lacks, and there is no micromamba to install it with",
            f"install micromamba, or put {name} {version} on the PATH",
        )
    print(f"Installing into .venv/{name}: {pin}, from conda-forge")
    shutil.rmtree(folder, ignore_errors=True)
    channel = ("--override-channels", "-c", "conda-forge")
    if not succeeds("micromamba", "create", "--quiet", "--yes", "--prefix", folder, *channel, pin):
        raise SetUpError(f"micromamba could not install {pin}", "its reason is above")


def fingerprint(target: str) -> str:
    """Changes whenever `.venv` must be filled again for this target."""
    needs = needs_of(target)
    inputs = [(CHECKOUT / name).read_bytes() for name in ("pyproject.toml", *needs.pins)]
    return hashlib.sha256(repr((inputs, needs.extras)).encode()).hexdigest()


def set_up(target: str) -> None:
    check_python()
    needs = needs_of(target)
    install_missing_packages({**needs.packages, **packages_for_venv()})
    if not venv_works():
        make_venv()
    if not STAMP.exists() or fingerprint(target) not in STAMP.read_text().split():
        STAMP.unlink(missing_ok=True)
        fill_venv(needs)
        STAMP.write_text("\n".join(fingerprint(served) for served in lineage(target)))
    for pin in needs.from_conda:
        install_from_conda(pin)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in TARGETS:
        sys.exit(f"usage: set_up.py {'|'.join(TARGETS)}")
    try:
        set_up(sys.argv[1])
    except SetUpError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
