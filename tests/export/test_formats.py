"""Choosing a format, and what happens at the destination."""

import io
import os
import signal
import stat
import subprocess
from pathlib import Path

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import CancelledError, ExportError, StoreError, UsageError
from imaginator.export import formats
from imaginator.export.formats import FORMATS, format_for
from imaginator.export.request import ExportedImage, ExportOptions, ExportRequest
from tests.chains import image_of
from tests.export.disks.images import bootable, record_of
from tests.store import children
from tests.store.children import needs_root
from tests.trees import sample_tree, symlink

SMALL = bootable({"/motd": b"hello"})
STATUS = "/var/lib/dpkg/status"
EVERY_FORMAT = [pytest.param(name, marks=[needs_root] if name == "dir" else []) for name in FORMATS]


def write(destination, format=None, tree=SMALL, deadline=None, **options):
    image = ExportedImage(record_of(tree), tree)
    formats.write(ExportRequest(image, destination, deadline or Deadline(), ExportOptions(**options)), format)
    return destination


def tree_that_ends_with(action):
    """Megabytes are written before its last file is read. An SBOM reads that file too."""
    last = b"Package: last\n" + b"\n" * (256 << 10)
    tree = bootable({"/large": b"a" * (3 << 20), "/z": last, STATUS: symlink(b"/z")})
    tree.objects.files[tree.get(b"/z").digest] = lambda: action() or iter([last])
    return tree


def fail():
    raise StoreError("damaged")


@pytest.fixture
def archive():
    return write(io.BytesIO()).getvalue()


@pytest.fixture(params=["nameless", "named"])
def any_file_system(request, monkeypatch):
    if request.param == "named":
        monkeypatch.setattr(os, "O_TMPFILE", os.O_DIRECTORY)  # As a kernel without it reads the flag.


def test_the_destination_chooses_the_format(tmp_path):
    chosen = [format_for(d) for d in (Path("a.tar"), Path("a.b.TAR.lz4"), tmp_path, io.BytesIO())]
    assert chosen == ["tar", "tar.lz4", "dir", "tar"]


@pytest.mark.parametrize(
    ("ending", "format"),
    [
        *((f".tar.{short}", f"tar.{short}") for short in ("zst", "xz", "gz")),
        *((f".t{short}", f"tar.{short}") for short in ("zst", "xz", "gz")),
        (".oci.tar", "oci-archive"),
        (".spdx.json", "spdx"),
        (".cdx.json", "cyclonedx"),
    ],
)
def test_the_longest_ending_counts(ending, format):
    assert format_for(Path(f"a{ending}")) == format


@pytest.mark.parametrize(
    ("format", "options", "says"),
    [
        ("tar", {"size": 0}, "tar does not take --size\n  hint: only raw and qcow2 do"),
        ("oci", {"size": 1 << 30}, "oci does not take --size"),
        ("raw", {"tag": ""}, "raw does not take --tag\n  hint: only oci and oci-archive do"),
        ("spdx", {"other_architectures": (image_of(SMALL),)}, "spdx does not take more than one image"),
    ],
)
def test_an_option_of_another_format_is_refused(tmp_path, format, options, says):
    with pytest.raises(UsageError, match=says):
        write(tmp_path / "image", format, **options)
    assert os.listdir(tmp_path) == []


def test_a_given_format_beats_the_ending(tmp_path, archive):
    assert write(tmp_path / "image.tar.lz4", "tar").read_bytes() == archive


@pytest.mark.parametrize(("name", "format"), [("image", None), ("image.zip", None), ("image.tar", "zip")])
def test_an_unknown_format_lists_the_known(tmp_path, name, format):
    with pytest.raises(UsageError, match=r"tar, tar\.lz4, .* dir, "):
        write(tmp_path / name, format)
    assert os.listdir(tmp_path) == []


@pytest.mark.usefixtures("any_file_system")
@pytest.mark.parametrize("format", EVERY_FORMAT)
def test_a_failed_or_cancelled_export_leaves_nothing(tmp_path, format):
    with pytest.raises(StoreError, match="damaged"):
        write(tmp_path / "image", format, tree_that_ends_with(fail))
    deadline = Deadline()
    with pytest.raises(CancelledError):
        write(tmp_path / "image", format, tree_that_ends_with(deadline.cancel), deadline)
    assert os.listdir(tmp_path) == []


def test_a_killed_export_leaves_no_file(tmp_path):
    tree = tree_that_ends_with(lambda: os.kill(os.getpid(), signal.SIGKILL))
    assert children.status_of(children.start(write, tmp_path / "a.tar", None, tree)) == -signal.SIGKILL
    assert os.listdir(tmp_path) == []


@needs_root
@pytest.mark.parametrize("format", FORMATS)
def test_a_full_disk_leaves_nothing(tmp_path, format):
    noise = os.urandom(1 << 20).hex().encode()
    says = r"No space left on device\n  hint: free some space"

    def overfill():
        children.mount_tmpfs(tmp_path, 1 << 19)
        with pytest.raises(ExportError, match=says):
            write(tmp_path / "image", format, bootable({STATUS: b"Package: a\nMaintainer: " + noise}))
        assert os.listdir(tmp_path) == []

    children.run(overfill)


@pytest.mark.usefixtures("any_file_system")
def test_an_older_file_is_replaced_only_by_a_whole_one_and_stays_private(tmp_path, archive):
    old = tmp_path / ("n" * 251 + ".tar")
    old.write_bytes(b"old")
    old.chmod(0o600)
    with pytest.raises(StoreError):
        write(old, tree=tree_that_ends_with(fail))
    assert old.read_bytes() == b"old"
    assert (write(old).read_bytes(), stat.S_IMODE(old.stat().st_mode)) == (archive, 0o600)
    assert os.listdir(tmp_path) == [old.name]


def test_a_link_is_written_through(tmp_path, archive):
    (tmp_path / "latest.tar").symlink_to("real.tar")
    assert write(tmp_path / "latest.tar").is_symlink()
    assert (tmp_path / "real.tar").read_bytes() == archive


def test_a_named_pipe_is_written_to_and_kept(tmp_path, archive):
    os.mkfifo(pipe := tmp_path / "pipe.tar")
    with subprocess.Popen(["cat", pipe], stdout=subprocess.PIPE) as reader:
        write(pipe)
        assert reader.stdout.read() == archive
    assert pipe.is_fifo()


def test_the_file_behind_an_open_descriptor_is_not_replaced(tmp_path, archive):
    with (tmp_path / "redirected").open("w+b") as file:
        (tmp_path / "stdout").symlink_to(f"/proc/self/fd/{file.fileno()}")
        write(tmp_path / "stdout", "tar")
        write(Path(f"/dev/fd/{file.fileno()}"), "tar")
        assert file.read() == archive * 2


def test_a_reader_that_goes_away_is_an_error():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb", buffering=0) as pipe, pytest.raises(ExportError, match="Broken pipe"):
        write(pipe, tree=sample_tree())


def test_a_stream_that_takes_a_little_at_a_time_gets_it_all(archive):
    class Slow(io.BytesIO):
        def write(self, data):
            return super().write(data[:1000])

    assert write(Slow()).getvalue() == archive


@pytest.mark.parametrize("format", EVERY_FORMAT)
@pytest.mark.parametrize(
    ("name", "says"),
    [
        ("absent/image", "make its directory first"),
        ("file/image", "Not a directory"),
        ("n" * 300, "too long"),
    ],
)
def test_a_place_that_cannot_be_written_is_named(tmp_path, format, name, says):
    (tmp_path / "file").touch()
    with pytest.raises(ExportError, match=says) as raised:
        write(tmp_path / name, format)
    assert name in raised.value.message
    assert os.listdir(tmp_path) == ["file"]


def test_a_file_never_replaces_a_directory(tmp_path):
    with pytest.raises(ExportError, match="Is a directory"):
        write(tmp_path, "tar")
