"""The images that are built, as manifests and as Dockerfiles. The two must say the same."""

import json
from collections.abc import Mapping
from pathlib import Path

from scripts.benchmarks.folders import emptied
from scripts.benchmarks.processes import run

CHECKOUT = Path(__file__).resolve().parents[2]
BOOTSTRAP, BASE, APP = "bootstrap/debian-12", "base", "app"
PACKAGES = ("ca-certificates", "curl", "nginx-light", "python3")
EDITED, RENDERED = "etc/app/message", "etc/app/page.html"

Files = Mapping[str, str]
"""Content by relative path."""

_MESSAGE = "first\n"
_SCRIPT = f"""#!/bin/sh
set -eu
echo "<p>$(cat /{EDITED})</p>" > /{RENDERED}
"""
_TEST = f"""#!/bin/sh
set -eu
grep -qFf /{EDITED} /{RENDERED}
echo "tested $(cat /{EDITED})"
"""
# The options and the clean-up are those of imaginator's `deb` packager.
_APT = """set -eu
export DEBIAN_FRONTEND=noninteractive
apt="apt-get -q -y --no-install-recommends -o Acquire::Retries=3 -o Acquire::Languages=none"
apt="$apt -o Dpkg::Use-Pty=false -o Dpkg::Options::=--force-unsafe-io"
apt="$apt -o Dpkg::Options::=--force-confdef -o Dpkg::Options::=--force-confold"
printf '#!/bin/sh\\nexit 101\\n' > /usr/sbin/policy-rc.d
chmod +x /usr/sbin/policy-rc.d
$apt -o APT::Update::Error-Mode=any update
{}
apt-get clean
rm -rf /usr/sbin/policy-rc.d /var/lib/apt/lists/* /var/cache/debconf/*-old /var/cache/ldconfig/aux-cache
rm -rf /var/lib/dpkg/*-old /var/log/alternatives.log /var/log/dpkg.log /var/log/apt/*
"""


def apt_script(lines: str) -> str:
    """For a Dockerfile. The lines call `$apt`."""
    return _APT.format(lines)


def stream(name: str, source: str, files: Files) -> Files:
    contents = {"manifest": json.dumps({"SourceImage": source}), **files}
    return {f"manifests/{name}/{path}": text for path, text in contents.items()}


def app_stream(name: str, source: str) -> Files:
    return stream(
        name, source, {f"files/{EDITED}": _MESSAGE, "scripts/10-render": _SCRIPT, "tests/renders": _TEST}
    )


def write_project(folder: Path, further_streams: Files) -> None:
    """bootstrap, base and app. It is a git repository, as real projects are, since that costs time too."""
    definition = f"{BOOTSTRAP}.yaml"
    files = {
        definition: (CHECKOUT / definition).read_text(),
        **stream(BASE, BOOTSTRAP, {"package-list": "\n".join(PACKAGES)}),
        **app_stream(APP, BASE),
        **further_streams,
    }
    _write(folder, files)
    git = ("git", "-C", folder, "-c", "user.name=benchmark", "-c", "user.email=", "-c", "gc.auto=0")
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "--quiet", "--message=Add the streams")


def write_contexts(folder: Path, bootstrap_tag: str, base_tag: str, further: Files) -> None:
    install = json.dumps(
        ["/bin/sh", "-c", apt_script(f"$apt dist-upgrade\n$apt install {' '.join(PACKAGES)}")]
    )
    # One COPY brings all three files: the fewest steps that do the job.
    app = f"FROM {base_tag}\nCOPY files/ /\nRUN /usr/local/bin/render\nRUN /tests/renders\n"
    files = {
        f"{BASE}/Dockerfile": f"FROM {bootstrap_tag}\nRUN {install}\n",
        f"{APP}/Dockerfile": app,
        f"{APP}/files/{EDITED}": _MESSAGE,
        f"{APP}/files/usr/local/bin/render": _SCRIPT,
        f"{APP}/files/tests/renders": _TEST,
        **further,
    }
    _write(folder, files)


def _write(folder: Path, files: Files) -> None:
    emptied(folder)
    for name, text in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(0o755 if text.startswith("#!") else 0o644)
