"""A container shows a command exactly the snapshot, and gives back exactly what the command did."""

import pytest

from imaginator.image.diff import changes
from imaginator.image.editor import TreeEditor
from imaginator.image.entry import Entry, Kind
from imaginator.image.objects import CHUNK_SIZE
from imaginator.sandbox.command import SYSTEM_PATH, Command, LentResolver, SearchList
from tests.services.dockerd import running_dockerd
from tests.sites import TINY_COMMAND, sh
from tests.trees import (
    contents,
    file,
    listing,
    sample_tree,
    symlink,
    tree_of,
    with_hard_links,
    with_streamed_file,
)

pytestmark = pytest.mark.extended

# It moves every ctime and nothing else, so that the root comes back. On overlayfs it would part hard links.
TOUCH_ALL = (
    "find / -xdev ! -type l '(' -type d -o -links 1 ')' ! -path /proc ! -path /sys -exec chmod u+ {} +"
)


def shell(script):
    return Command(("/bin/sh", "-ec", script), {"PATH": SYSTEM_PATH}, network=False)


def with_busybox(tree, busybox):
    editor = TreeEditor(tree)
    for name in (b"busybox", b"sh", b"find", b"chmod", b"stat"):
        editor.graft(b"/usr/bin/" + name, busybox, b"/usr/bin/" + name)
    return editor.finish()


def test_every_kind_of_entry_goes_in_and_comes_back(sandbox, busybox):
    awkward = {
        "/.wh.etc": b"no whiteout",
        "/srv/.wh..wh..opq": b"",
        "/.dockerenv": b"the image's own",
        "/etc/mtab": symlink(b"elsewhere"),
        "/etc/ld.so.preload": b"/nowhere.so\n",
        "/srv/tty": Entry(Kind.CHARACTER_DEVICE, 0o620, device=(5, 0)),
        "/srv/device-zero": Entry(Kind.CHARACTER_DEVICE, 0o600),
    }
    tree = tree_of(awkward, with_busybox(sample_tree(), busybox))
    tree = with_streamed_file(tree, b"/var/holes", lambda: iter([bytes(CHUNK_SIZE)] * 80 + [b"end"]))
    before = sandbox.save(tree)
    script = f"{TOUCH_ALL}; find / -xdev -print0 > /tmp/seen; stat -c %b /var/holes > /tmp/blocks"
    after = sandbox.run(before, shell(script), print).snapshot.tree
    assert {change.path for change in changes(tree, after)} == {b"/", b"/tmp", b"/tmp/seen", b"/tmp/blocks"}
    seen = set(after.read(b"/tmp/seen").split(b"\0")) - {b"", b"/tmp/seen", b"/proc", b"/sys"}
    # Overlayfs cannot hold device 0:0.
    assert listing(tree).keys() ^ seen == {b"/dev/null", b"/dev/disk", b"/srv/device-zero"}
    assert int(after.read(b"/tmp/blocks")) < 1000


FIRST = sh(
    "mkdir -p /d/kept/deep /d/moved/deep /d/gone/deep /d/remade /d/to-file /d/to-link; cd /d",
    "for f in kept/deep/f moved/deep/f gone/deep/f remade/old to-file/f edit to-dir mode owner; do",
    "echo one > $f; done",
    "for f in pair trio written; do echo $f > $f; ln $f $f-2; done; ln trio trio-3",
    "mkfifo fifo; mknod char c 1 3; mknod block b 8 1; ln -s /nowhere link; chown -h 7:8 link",
    "echo x > $(printf 'not-utf8-\\377'); echo x > .wh.edit; touch -d @1000 edit; chmod 751 /",
    "dd if=/dev/zero of=sparse bs=1 count=1 seek=3000000 2>/dev/null; chmod 6755 owner",
    "ls -A / /etc /run > /tmp/all; grep -vx sys /tmp/all > /listing; cat /etc/hostname /etc/hosts > /names",
    "env | sort | grep -vi _proxy > /environment; { umask; hostname; id; pwd; } > /identity",
    "grep -E 'CapEff|NoNewPrivs' /proc/self/status > /powers; ls /proc/self/fd/ > /descriptors",
    "stat -c %a /dev/shm > /shm; dd if=/dev/zero of=/dev/shm/large bs=1M count=110 2>/dev/null",
)
SECOND = sh(
    "cd /d; echo two > edit; touch -d @1000 edit; chmod 600 mode; chown 33:44 owner",
    "mv moved renamed; rm -r gone remade to-file to-link to-dir pair; mkdir remade to-dir",
    "echo new > remade/new; echo file > to-file; ln -s kept to-link; ln kept/deep/f new-link",
    "echo more >> /linked; rm trio; echo more >> written",
    "echo more >> /capable; chmod 700 /noted; echo x > /acl/new",
    "rm /etc/resolv.conf; ln -s ../run/resolv.conf /etc/resolv.conf; echo name > /etc/hostname",
    "mv /etc/hosts /etc/hosts.old; mkdir /dev/extra; ln -s /proc/self/fd/2 /dev/extra/errors",
    "ln -s /run/log /dev/log; syslogd -n -O /dev/null & sleep 0.1",
)
THIRD = sh(
    "cd /d; find . | sort | xargs stat -c '%n %F %a %u:%g %t:%T' > /tmp/x; cat edit /tmp/x > /inherited"
)
ADD_XATTRS = """
import os, sys
from tests.trees import ACL, CAPABILITY
os.chdir(sys.argv[1])
open("etc/hosts", "w").write("192.0.2.7 own\\n")
os.mkdir("acl")
os.setxattr("acl", "system.posix_acl_default", ACL)
for name in ("capable", "noted", "linked"):
    open(name, "w").write(name)
    os.setxattr(name, "user.note", b"\\0\\xff")
    os.setxattr(name, "security.capability", CAPABILITY)
os.link("linked", "linked-2")
"""


def test_both_runtimes_build_the_same_tree(daemon, make_site, request):
    trees = {}
    for runtime in ("native", "docker"):
        site = make_site(runtime)
        script = '"$1" "$2" "$3" "$4" && PYTHONPATH=$5 "$1" -c "$6" "$4"'
        site.write({"bootstrap/fill.sh": sh(script)})
        command = ["sh", "bootstrap/fill.sh", *TINY_COMMAND, str(request.config.rootpath), ADD_XATTRS]
        site.bootstrap("tiny", BootstrapCommand=command)
        site.stream("base", {"scripts/1": FIRST})
        site.stream("app", {"scripts/2": SECOND, "scripts/3": THIRD, "package-list": "a\n"}, source="base")
        site.build("app", runtime=runtime, source_date_epoch=1_500_000_000)
        trees[runtime] = site.image("app").tree
    native, docker = trees.values()
    assert contents(docker) == contents(native)
    assert listing(docker) == listing(native)
    assert docker.digest == native.digest
    assert docker.read(b"/names") == b"localhost\n192.0.2.7 own\n"
    assert docker.read(b"/d/edit") == b"two\n"
    assert dict(docker.get(b"/acl/new").xattrs).keys() == {b"system.posix_acl_access"}


def test_a_large_difference_is_committed_and_a_small_one_is_not(daemon, sandbox, busybox):
    def step(tree):
        answer = sandbox.capture_output(sandbox.save(tree), shell("cat /small; wc -c < /large"), print)
        return answer.split(), [len(daemon.api.history(i["Id"])) for i in daemon.api.images()]

    first = tree_of({"/small": b"1\n", "/large": b""}, busybox)
    assert step(first) == (["1", "0"], [1, 1])
    assert step(tree_of({"/small": b"22\n"}, first)) == (["22", "0"], [1, 1])
    large = tree_of({"/small": b"22\n", "/large": b"x" * 20_000_000}, first)
    answer, layers = step(large)
    assert (answer, sorted(layers)) == (["22", "20000000"], [1, 1, 2])
    assert step(first)[0] == ["1", "0"]


def test_a_driver_that_compares_sizes_and_mtimes_misses_nothing(open_sandbox, busybox, monkeypatch):
    with running_dockerd("--storage-driver=vfs") as daemon:
        monkeypatch.setenv("DOCKER_HOST", daemon.url)
        with open_sandbox() as sandbox:
            first = sandbox.save(tree_of({"/edited": (b"one", file(mtime=1000))}, busybox))
            second = sandbox.run(first, shell("printf two > /edited; touch -d @1000 /edited"), print).snapshot
            assert second.tree.read(b"/edited") == b"two"
            monkeypatch.setattr(
                "imaginator.sandbox.docker.images._MOST_BYTES", 0
            )  # So that an image is made.
            third = sandbox.save(with_hard_links(second.tree, b"/var/db/busybox", b"/linked"), second)
            assert sandbox.capture_output(third, shell("cat /edited; stat -c %h /linked"), print) == "two2\n"
        assert daemon.contents() == []


def test_the_daemons_resolver_is_lent_and_the_network_counts_as_used(sandbox, busybox):
    script = "cp /etc/resolv.conf /copy; "
    command = shell(
        script + "grep nameserver /etc/resolv.conf > /seen; echo search own >> /etc/resolv.conf"
    )._replace(network=True, resolver=LentResolver(b"/etc/resolv.conf", SearchList.IN_FILE))
    done = sandbox.run(sandbox.save(busybox), command, print)
    after = done.snapshot.tree
    assert after.read(b"/seen").count(b"nameserver") > 1
    assert after.read(b"/copy") == b"nameserver 192.0.2.1\n"
    assert after.read(b"/etc/resolv.conf") == b"nameserver 192.0.2.1\nsearch own\n"
    assert done.network.unattributed
