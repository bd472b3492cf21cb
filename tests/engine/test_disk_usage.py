"""Why an image is large, and the limit that a manifest sets."""

from imaginator.deadline import Deadline
from imaginator.image.record import Record
from tests.trees import symlink, tree_of

LISTED = b"/lib/tool/big\n/usr/share/doc/dropped\n"


def test_du_divides_the_bytes_by_directory_package_and_stream(site):
    log = site.path / "log"
    log.touch()
    base = tree_of(
        {
            "/lib": symlink(b"usr/lib"),
            "/usr/lib/tool/big": b"x" * 5000,
            "/etc/conf": b"old",
            "/var/lib/dpkg/info/tool:amd64.list": LISTED,
        }
    )
    app = tree_of({"/etc/conf": b"y" * 100, "/usr/lib/own": b"z" * 900}, base)
    source = site.store.commit(Record("base", base.root, "amd64"), base, log, Deadline())
    site.store.commit(Record("app", app.root, "amd64", source.name), app, log, Deadline())

    usage = site.cli_json("du", "app", "--depth", "2")
    sizes = {key: [tuple(it.values()) for it in usage[key]] for key in ("directories", "packages", "streams")}
    assert usage["size"] == app.root.size
    assert sizes == {
        "directories": [("/usr/lib", 5900), ("/etc", 100), ("/var/lib", len(LISTED))],
        "packages": [("tool", 5000), (None, 1000 + len(LISTED))],
        "streams": [("base", 5000 + len(LISTED)), ("app", 1000)],
    }
    assert site.cli("du", "app", "/lib", "--top", "1").stdout.splitlines()[1:4] == [
        "directories:",
        "    5.0 kB  85%  /usr/lib/tool",
        "     900 B  15%  (1 more)",
    ]
    assert "has no /none" in site.cli("du", "app", "/none", status=1).stderr


def test_an_image_over_its_max_size_fails_the_build(site):
    files = {"files/srv/big": "x" * 5_000_000, "files/srv/dropped": "x" * 1000}
    size = site.built(files, FilterLines=["/srv/dropped"]).record.root.size
    site.built(FilterLines=["/srv/dropped"], MaxSize=size)
    site.stream("app", FilterLines=["/srv/dropped"], MaxSize=size - 1)
    failure = site.fail("app")
    assert "1 B over its MaxSize" in failure.message
    assert failure.hint.startswith("the most is in /srv (5.0 MB)")
