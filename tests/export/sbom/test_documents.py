"""The documents pass their formats' own validators, and have the fields that scanners read."""

import io
import json
import os
import subprocess
import sys

import pytest
from cyclonedx.schema import SchemaVersion
from cyclonedx.validation.json import JsonStrictValidator
from spdx_tools.spdx.parser.jsonlikedict.json_like_dict_parser import JsonLikeDictParser
from spdx_tools.spdx.validation.document_validator import validate_full_spdx_document

from imaginator.deadline import Deadline
from imaginator.export import formats
from imaginator.export.request import ExportRequest
from imaginator.image.record import Package
from tests.chains import image_of
from tests.export.sbom.systems import DEBIAN_URLS, alma, debian
from tests.trees import draft_of, tree_of

both_formats = pytest.mark.parametrize("format", ["spdx", "cyclonedx"])


def valid(image, format):
    formats.write(ExportRequest(image, stream := io.BytesIO(), Deadline()), format)
    text = stream.getvalue().decode()
    if format == "spdx":
        assert validate_full_spdx_document(JsonLikeDictParser().parse(json.loads(text)), "SPDX-2.3") == []
    else:
        assert JsonStrictValidator(SchemaVersion.V1_6).validate_str(text) is None
    return json.loads(text)


def properties(component):
    return {each["name"]: each["value"] for each in component["properties"]}


def test_spdx_has_the_system_and_the_source_packages():
    document = valid(image_of(debian()), "spdx")
    image, system, *packages = document["packages"]
    assert (image["name"], document["creationInfo"]["created"]) == ("app", "2023-11-14T22:13:00Z")
    assert (system["SPDXID"], system["name"], system["versionInfo"]) == (
        "SPDXRef-OperatingSystem",
        "debian",
        "12",
    )
    assert [each["externalRefs"][0]["referenceLocator"] for each in packages] == DEBIAN_URLS
    assert packages[0]["sourceInfo"] == "built package from: util-linux 2.38.1-5+deb12u1"
    held = [
        r["relatedSpdxElement"] for r in document["relationships"] if r["spdxElementId"] == system["SPDXID"]
    ]
    assert held == [each["SPDXID"] for each in packages]


def test_cyclonedx_has_the_system_and_the_source_packages():
    document = valid(image_of(debian()), "cyclonedx")
    components = {each["bom-ref"]: each for each in document["components"]}
    system = components.pop("operating-system")
    assert (system["type"], system["name"], system["version"]) == ("operating-system", "debian", "12")
    assert sorted(each["purl"] for each in components.values()) == DEBIAN_URLS
    assert {"ref": "operating-system", "dependsOn": DEBIAN_URLS} in document["dependencies"]
    assert properties(components[DEBIAN_URLS[0]]) == {
        "aquasecurity:trivy:SrcName": "util-linux",
        "aquasecurity:trivy:SrcVersion": "2.38.1",
        "aquasecurity:trivy:SrcRelease": "5+deb12u1",
        "syft:package:type": "deb",
        "syft:package:metadataType": "dpkg-db-entry",
        "syft:metadata:architecture": "amd64",
        "syft:metadata:source": "util-linux",
        "syft:metadata:sourceVersion": "2.38.1-5+deb12u1",
    }


def test_an_rpm_system_has_each_scanners_name_for_it(rpm_files):
    image = image_of(alma(rpm_files))
    _, system, package = valid(image, "spdx")["packages"]
    assert (system["name"], package["sourceInfo"]) == ("alma", "built package from: open-ssl 1:3.0.7-27.el9")
    package, system = valid(image, "cyclonedx")["components"]
    assert (system["name"], properties(system)["syft:distro:id"]) == ("alma", "almalinux")
    assert properties(package)["aquasecurity:trivy:SrcEpoch"] == "1"
    assert properties(package)["syft:metadata:sourceRpm"] == "open-ssl-3.0.7-27.el9.src.rpm"


@both_formats
@pytest.mark.parametrize("name", [None, 'caf\u00e9 "<x>"\n', "a/b@c#d", "%zz"])
def test_a_bare_image_with_odd_names_is_valid_and_says_what_is_missing(format, name):
    packages = (Package(name, name), Package(name, name), Package(name, "")) if name else ()
    document = valid(image_of(tree_of({}), "odd \udcff", packages=packages), format)
    assert "neither dpkg's status nor rpmdb.sqlite" in json.dumps(document)


@both_formats
def test_two_images_never_share_a_documents_id(format):
    documents = [valid(image_of(debian(), second=second), format) for second in (1, 2)]
    assert len({each.get("serialNumber") or each["documentNamespace"] for each in documents}) == 2


def commit(site, tree):
    (log := site.path / "log").touch()
    site.store.commit(draft_of(tree), tree, log, Deadline())


@both_formats
def test_every_run_gives_the_same_bytes(site, format):
    commit(site, debian())
    first, second = (
        site.cli(
            "export",
            "app",
            "-o",
            "-",
            "--format",
            format,
            env=os.environ | {"PYTHONHASHSEED": seed, "TZ": zone},
        )
        for seed, zone in (("1", "UTC"), ("2", "XXX-9"))
    )
    assert DEBIAN_URLS[0] in first.stdout
    assert (first.stdout, first.stderr) == (second.stdout, "")


def test_the_user_is_told_of_a_gap(site):
    commit(site, debian(b""))
    said = site.cli("export", "app", "-o", site.path / "app.cdx.json").stderr
    assert (
        said == "warning: the image has neither dpkg's status nor rpmdb.sqlite, so no packages are listed\n"
    )


@pytest.mark.parametrize(
    ("missing", "arguments"),
    [
        ("spdx_tools", ["--format=spdx"]),
        ("cyclonedx", ["--format=cyclonedx"]),
        ("cryptography", ["--sign=key"]),
    ],
)
def test_a_missing_extra_names_the_command_that_installs_it(site, missing, arguments):
    commit(site, debian())
    code = f"import sys; sys.modules['{missing}'] = None; from imaginator.__main__ import main; main()"
    options = site.command("export", "app", "-o", site.path / "app.tar", *arguments)[3:]
    done = subprocess.run([sys.executable, "-c", code, *options], capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.endswith(
        f"{missing}, which is not installed\n"
        f"  hint: {sys.executable} -m pip install 'imaginator[supply-chain]'\n"
    )
