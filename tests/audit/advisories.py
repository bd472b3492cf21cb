"""Made-up advisories in the OSV format, and images for them to apply to."""

import json
import time
import zipfile

from imaginator.deadline import Deadline
from imaginator.units import iso_time
from tests.trees import draft_of, tree_of

CRITICAL = "CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:H/I:H/A:H"
MEDIUM = "CVSS:3.1/AV:L/AC:L/PR:L/UI:N/S:U/C:N/I:N/A:H"


def advisory(
    id, package, fixed=None, *, ecosystem="Debian:12", events=None, score=None, days_old=0, **fields
):
    events = events or [{"introduced": "0"}, *([{"fixed": fixed}] if fixed else [])]
    affected = {
        "package": {"ecosystem": ecosystem, "name": package},
        "ranges": [{"type": "ECOSYSTEM", "events": events}],
    }
    return {
        "id": id,
        "modified": iso_time(time.time() - days_old * 86400),
        "affected": [affected | fields.pop("entry", {})],
        **({"severity": [{"type": "CVSS_V3", "score": score}]} if score else {}),
        **fields,
    }


def write_folder(folder, advisories):
    folder.mkdir(parents=True, exist_ok=True)
    for each in advisories:
        (folder / f"{each['id']}.json").write_text(json.dumps(each))
    return folder


def write_zip(path, advisories):
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        for each in advisories:
            archive.writestr(f"{each['id']}.json", json.dumps(each))
    return path


def debian_files(*packages, release="ID=debian\nVERSION_ID=12"):
    """A package is `name version`, and then perhaps its Source field."""
    stanzas = []
    for name, version, *source in (package.split(" ", 2) for package in packages):
        fields = f"Package: {name}\nStatus: install ok installed\nArchitecture: amd64\nVersion: {version}\n"
        stanzas.append(fields + "".join(f"Source: {it}\n" for it in source))
    return {"/etc/os-release": release, "/var/lib/dpkg/status": "\n".join(stanzas)}


def python_files(name, version, folder="/opt/venv/lib/python3.11/site-packages", installer="pip"):
    top = f"{folder}/{name}-{version}.dist-info"
    return {
        f"{top}/METADATA": f"Name: {name}\nVersion: {version}\n\nName: no\n",
        f"{top}/INSTALLER": installer,
    }


def npm_files(name, version, folder="/srv/app"):
    return {f"{folder}/node_modules/{name}/package.json": json.dumps({"name": name, "version": version})}


def tree_with(files):
    return tree_of({path: it.encode() if isinstance(it, str) else it for path, it in files.items()})


def put(store, stream, files, **fields):
    tree, log = tree_with(files), store.path.with_name("log")
    log.touch()
    return store.commit(draft_of(tree, stream)._replace(**fields), tree, log, Deadline()).name
