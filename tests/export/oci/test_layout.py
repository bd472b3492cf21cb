import io
import json
import subprocess
import tarfile

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import ExportError, UsageError
from imaginator.export import formats
from imaginator.export.request import ExportOptions, ExportRequest
from imaginator.image.record import Origin
from tests.chains import image_of
from tests.trees import tree_of

BASE = tree_of({"/base": b"base"})
STANDARD = "org.opencontainers.image."


def export(image, destination, form, **options):
    formats.write(ExportRequest(image, destination, Deadline(), ExportOptions(**options)), form)


def archived(image, **options):
    stream = io.BytesIO()
    export(image, stream, "oci-archive", **options)
    stream.seek(0)
    with tarfile.open(fileobj=stream) as archive:
        assert len(archive.getnames()) == len(set(archive.getnames()))
        return {each.name[2:]: archive.extractfile(each).read() for each in archive if each.isfile()}


def docker_entries(image, **options):
    return json.loads(archived(image, **options)["manifest.json"])


def settings_of(*tables):
    image = None
    for table in tables:
        image = image_of(BASE, source=image, container=table)
    files = archived(image)
    config = json.loads(files[json.loads(files["manifest.json"])[0]["Config"]])["config"]
    del config["Labels"][STANDARD + "created"]
    return {key: value for key, value in config.items() if value}


def skopeo(*arguments):
    return json.loads(subprocess.run(["skopeo", *arguments], check=True, stdout=subprocess.PIPE).stdout)


def test_a_child_inherits_as_from_a_dockerfile():
    parent = {
        "Entrypoint": ["/init"],
        "Cmd": ["old"],
        "Env": {"Z": "1", "A": "2"},
        "Labels": {"a": "1", "b": "2"},
        "User": "root",
        "ExposedPorts": [80],
        "Volumes": ["/a"],
        "WorkingDir": "/srv",
        "StopSignal": "quit",
    }
    child = {
        "command": "echo $HOME",
        "Environment": ["A=x=$Z", "EMPTY="],
        "Labels": ["b=3"],
        "User": 33,
        "Ports": ["53-54/UDP"],
        "Volumes": {"/b": {}},
    }

    assert settings_of(parent, None, child) == {
        "Entrypoint": ["/init"],
        "Cmd": ["/bin/sh", "-c", "echo $HOME"],
        "Env": ["Z=1", "A=x=$Z", "EMPTY="],
        "Labels": {"a": "1", "b": "3"},
        "User": "33",
        "ExposedPorts": {"80/tcp": {}, "53/udp": {}, "54/udp": {}},
        "Volumes": {"/a": {}, "/b": {}},
        "WorkingDir": "/srv",
        "StopSignal": "SIGQUIT",
    }


@pytest.mark.parametrize(
    ("child", "expected"),
    [
        ({"Entrypoint": ["new"]}, {"Entrypoint": ["new"]}),
        ({"Cmd": ["own"], "Entrypoint": ["new"]}, {"Entrypoint": ["new"], "Cmd": ["own"]}),
        ({"Cmd": []}, {"Entrypoint": ["old"]}),
        ({"Entrypoint": []}, {}),
    ],
)
def test_an_entrypoint_drops_the_inherited_command(child, expected):
    assert settings_of({"Entrypoint": ["old"], "Cmd": ["arguments"]}, child) == expected


@pytest.mark.parametrize("table", ["text", {"Cmd": 5}, {"Env": {"A": None}}, {"Ports": 80}, {"Nothing": 1}])
def test_a_record_with_a_wrong_table_is_refused(table):
    with pytest.raises(ExportError, match="the Container table of app/"):
        settings_of(table)


def test_siblings_share_their_parents_layer():
    base = image_of(BASE, "base")
    [web], [db] = (
        docker_entries(image_of(tree_of({"/own": own}, BASE), source=base)) for own in (b"w", b"d")
    )

    assert web["Layers"][:1] == db["Layers"][:1] == docker_entries(base)[0]["Layers"]
    assert web["Layers"][1] != db["Layers"][1]


def test_the_layout_and_the_archive_hold_the_same_files(tmp_path):
    image = image_of(BASE, source=image_of(BASE, "middle", image_of(BASE, "base")))
    export(image, tmp_path / "out", "oci")

    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert {str(path.relative_to(tmp_path / "out")): path.read_bytes() for path in files} == archived(image)
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "out/blobs").stat().st_mode


def test_skopeo_finds_the_origin_and_each_architecture(tmp_path):
    origin = Origin("https://git.example/images", "main", "c0ffee", dirty=False)
    arm = image_of(tree_of({"/arm": b""}), arch="arm64", second=5, origin=origin._replace(dirty=True))
    export(image_of(BASE, origin=origin), tmp_path / "out", "oci-archive", other_architectures=(arm,))

    for arch, revision, second in (("amd64", "c0ffee", "00"), ("arm64", "c0ffee-dirty", "05")):
        seen = skopeo(f"--override-arch={arch}", "inspect", f"oci-archive:{tmp_path}/out:latest")
        assert seen["Architecture"] == arch
        assert seen["Labels"] == {
            STANDARD + "created": f"2023-11-14T22:13:{second}Z",
            STANDARD + "source": origin.url,
            STANDARD + "revision": revision,
        }
    index = skopeo("inspect", "--raw", f"oci-archive:{tmp_path}/out")
    assert index["annotations"].items() >= seen["Labels"].items()


def test_two_images_of_one_architecture_are_refused():
    with pytest.raises(UsageError, match="both for amd64"):
        archived(image_of(BASE), other_architectures=(image_of(BASE, second=1),))


@pytest.mark.parametrize(
    ("stream", "tag", "name"),
    [
        ("Base/Debian+zfs", None, "base/debian-zfs:latest"),
        ("app", ":v1", "app:v1"),
        ("app", "web", "web:latest"),
        ("app", "localhost:5000/team/web:V_1", "localhost:5000/team/web:V_1"),
    ],
)
def test_the_name_that_it_loads_under(stream, tag, name):
    assert docker_entries(image_of(BASE, stream), tag=tag)[0]["RepoTags"] == [name]


@pytest.mark.parametrize(
    "tag", ["Web", "web:", "web:-1", "web:a/b", "a//b", "web@sha256:0", "w:" + "x" * 129]
)
def test_a_bad_name_is_refused_before_anything_is_written(tag):
    stream = io.BytesIO()

    with pytest.raises(UsageError):
        export(image_of(BASE), stream, "oci-archive", tag=tag)

    assert not stream.getvalue()
