"""The built-in packager types, and the `/bin/generic-packager` that a packager type becomes."""

import re
import shlex
from collections.abc import Mapping

from imaginator.manifest.model import PackagerType
from imaginator.manifest.reading.formats import IDENTIFIER

_APT = ("apt-get", "-q", "-y", "-o", "Acquire::Retries=3")
_APT_CHANGE = (
    *_APT,
    *("-o", "Dpkg::Options::=--force-confdef"),
    *("-o", "Dpkg::Options::=--force-confold"),
    *("-o", "Dpkg::Use-Pty=false"),
    "--no-install-recommends",
)
# dpkg also lists removed packages whose configuration is left, and has no option to omit them.
_DPKG_LIST = r"""set -e
native=$(dpkg --print-architecture)
all=$(dpkg-query -W -f "\${db:Status-Status} \${binary:Package} \${Version} \${Installed-Size}\n")
echo "$all" | while read -r status name version size; do
    case $status in installed | triggers-*) echo "${name%:$native} $version ${size:-0}" ;; esac
done"""

DEB = PackagerType(
    "deb",
    # Without Error-Mode, apt only warns of a repository that it cannot reach.
    update=(*_APT, "-o", "APT::Update::Error-Mode=any", "update"),
    upgrade=(*_APT_CHANGE, "dist-upgrade"),
    install=(*_APT_CHANGE, "install"),
    remove=(*_APT_CHANGE, "--purge", "--allow-remove-essential", "remove"),
    clean=("apt-get", "clean"),
    list=("sh", "-c", _DPKG_LIST),
    size_multiplier=1024,
    clean_patterns=(
        "/var/cache/apt/[^/]+[.]bin$",
        "/var/cache/apt/archives/.",
        "/var/cache/debconf/[^/]+-old$",
        "/var/cache/ldconfig/aux-cache$",
        "/var/lib/apt/lists/.",
        "/var/lib/dpkg/[^/]+-old$",
        *(f"/var/log/{name}[.]log$" for name in ("alternatives", "bootstrap", "dpkg")),
        "/var/log/apt/.",
    ),
    verbatim=("export DEBIAN_FRONTEND=noninteractive APT_LISTCHANGES_FRONTEND=none UCF_FORCE_CONFFOLD=1",),
    list_reads=(
        "/var/lib/dpkg/status",
        "/var/lib/dpkg/updates",
        "/usr/bin/dpkg",
        "/usr/bin/dpkg-query",
        "/bin/sh",
    ),
    patterns_cover_clean=True,
)

_DNF = ("$dnf_or_yum", "-y", "--setopt=*.skip_if_unavailable=False", "--setopt=install_weak_deps=False")

# rpm also lists the keys that it trusts, as packages of this name.
_RPM_LIST = r"""set -e
all=$(rpm -qa --queryformat "%{NAME} %{EVR} %{LONGSIZE}\n")
echo "$all" | while read -r name rest; do
    [ "$name" = gpg-pubkey ] || echo "$name $rest"
done"""

RPM = PackagerType(
    "rpm",
    update=(*_DNF, "makecache"),
    upgrade=(*_DNF, "upgrade"),
    install=(*_DNF, "install"),
    remove=(*_DNF, "remove"),
    clean=("$dnf_or_yum", "clean", "all"),
    list=("sh", "-c", _RPM_LIST),
    clean_patterns=(
        "/var/cache/(dnf|libdnf5|yum)/.",
        "/var/cache/ldconfig/aux-cache$",
        "/var/lib/dnf/(history[.]sqlite|repos$)",
        "/var/lib/rpm/__db[.]",
        "/var/log/(dnf[^/]*|hawkey|yum)[.]log([.][0-9]+)?$",
    ),
    verbatim=(
        "export SYSTEMD_OFFLINE=1",
        "if command -v dnf >/dev/null; then dnf_or_yum=dnf; else dnf_or_yum=yum; fi",
    ),
    patterns_cover_clean=True,
)

BUILT_IN: Mapping[str, PackagerType] = {
    packager.name: packager for packager in (DEB, RPM, PackagerType("none"))
}

# The Go imaginator leaves every single word to the shell, so settings rely on variables and wildcards.
_PLAIN = r"[\w@%+=:,./*?\[\]-]"
_VARIABLE = rf"\$(?:{IDENTIFIER}|\{{{IDENTIFIER}(?::?[-+]{_PLAIN}*)?\}})"
_SHELL_WORD = rf'(?a)(?:{_PLAIN}|{_VARIABLE}|"(?:{_PLAIN}|{_VARIABLE})*+")++'


def packager_script(packager: PackagerType) -> bytes:
    """A POSIX shell script that gives every distribution's package manager the same verbs."""
    patterns = shlex.join(packager.clean_patterns)
    verbs = {
        "update": _command(packager.update),
        "upgrade": _command(packager.upgrade),
        "install": _command(packager.install),
        "remove": _command(packager.remove),
        "clean": _command(packager.clean),
        "list": _command(packager.list),
        "run": 'exec "$@"',
        "copy-in": 'exec cat > "$1"',
        "show-clean-patterns": f"printf '%s\\n' {patterns}" if patterns else ":",
        "show-size-multiplier": f"echo {packager.size_multiplier}",
    }
    lines = [
        "#!/bin/sh",
        "# Made by imaginator from the PackagerType of the bootstrap stream.",
        *packager.verbatim,
        'case "${1-}" in',
        *(f"{verb})\n    shift\n    {action}\n    ;;" for verb, action in verbs.items()),
        f'*)\n    echo "usage: $0 {"|".join(verbs)} [ARGUMENT...]" >&2\n    exit 2\n    ;;',
        "esac",
    ]
    return "".join(f"{line}\n" for line in lines).encode()


def _command(arguments: tuple[str, ...]) -> str:
    words = (word if re.fullmatch(_SHELL_WORD, word) else shlex.quote(word) for word in arguments)
    return f'exec {" ".join(words)} "$@"' if arguments else ":"
