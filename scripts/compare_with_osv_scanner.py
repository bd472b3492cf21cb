"""Has `imaginator audit` and osv-scanner judge one stored Debian image, and prints where they differ.

Usage: compare_with_osv_scanner.py IMAGE

skopeo and osv-scanner must be on PATH. The scan is offline, on seeded advisories that are made up around
the versions of the image's own packages. The exit status is 1 if the two differ.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

from imaginator import api
from imaginator.export.request import ExportedImage
from imaginator.export.sbom.inventory import inventory_of
from imaginator.units import iso_time

LANGUAGES = {"pypi": "PyPI", "npm": "npm"}


def advisories(image):
    with api.open_store(create=False) as store:
        record = store.find(image)
        inventory = inventory_of(ExportedImage(record, store.tree(record)))
    chance, number = random.Random(0), 0
    for package in inventory.packages.values():
        version = package.source_version or package.version
        ecosystem = LANGUAGES.get(package.type, f"Debian:{inventory.system.version}")
        before, after = (f"{version}~1", f"{version}+z1") if package.type == "deb" else ("0.0.1", "999.0.0")
        bounds = [before, version, after, *[f"9:{version[-1:].zfill(2)}", "9999"] * (package.type == "deb")]
        ranges = [[{"introduced": "0"}, {end: it}] for end in ("fixed", "last_affected") for it in bounds]
        for events in [*ranges, *([{"introduced": it}] for it in bounds)]:
            number += 1
            place = {
                "ecosystem": "Debian:99" if chance.random() < 0.1 else ecosystem,
                "name": package.name
                if chance.random() < 0.1
                else package.source_name or package.name.lower(),
            }
            yield {
                "summary": f"{package.name} {package.version}",
                "id": f"TEST-{number}",
                "modified": iso_time(time.time()),
                **({"withdrawn": "2020-01-01T00:00:00Z"} if chance.random() < 0.1 else {}),
                "affected": [{"package": place, "ranges": [{"type": "ECOSYSTEM", "events": events}]}],
            }


def answer_of(*command, **environment):
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, env=os.environ | environment)
    return json.loads(done.stdout)


def compare(image, folder):
    made_up = {advisory["id"]: advisory for advisory in advisories(image)}
    for ecosystem in ("Debian", *LANGUAGES.values()):
        (place := folder / "osv-scanner" / ecosystem).mkdir(parents=True)
        with zipfile.ZipFile(place / "all.zip", "w") as archive:
            for name, advisory in made_up.items():
                if advisory["affected"][0]["package"]["ecosystem"].startswith(ecosystem):
                    archive.writestr(f"{name}.json", json.dumps(advisory))
    imaginator = (sys.executable, "-m", "imaginator", "--cache-dir", folder / "cache")
    subprocess.run([*imaginator, "export", image, "-o", folder / "image.oci.tar"], check=True)
    # osv-scanner reads only Docker's form of an archive.
    forms = (f"oci-archive:{folder}/image.oci.tar", f"docker-archive:{folder}/image.tar:image:latest")
    subprocess.run(["skopeo", "copy", "--quiet", *forms], check=True)
    audit = answer_of(*imaginator, "audit", image, "--advisories", folder / "osv-scanner", "--json")
    scan = answer_of(
        *("osv-scanner", "scan", "image", "--offline", "--all-vulns", "--format=json", "--verbosity=error"),
        *("--archive", folder / "image.tar"),
        OSV_SCANNER_LOCAL_DB_CACHE_DIRECTORY=str(folder),
    )
    ours = {finding["id"] for finding in audit["images"][0]["findings"]}
    packages = [package for result in scan["results"] for package in result["packages"]]
    theirs = {it["id"] for package in packages for it in package.get("vulnerabilities", ())}
    for name in sorted(ours ^ theirs):
        print("only audit:" if name in ours else "only osv-scanner:", json.dumps(made_up[name]))
    print(f"{len(made_up)} advisories: {len(ours & theirs)} found by both, {len(ours ^ theirs)} by only one")
    return bool(ours) and ours == theirs


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if compare(sys.argv[1], Path(scratch)) else 1)
