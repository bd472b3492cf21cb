import os
import shutil
import struct

import pytest

from imaginator.patch.plan.accounts import MergedAccounts
from tests.sites import write_files
from tests.store.children import needs_root
from tests.trees import file

pytestmark = needs_root


def system(root_password="*", sudo="", **numbers):
    """Each account has a group and a file of its own."""
    accounts = {"root": 0} | numbers
    passwords = dict.fromkeys(accounts, "!") | {"root": root_password}
    texts = {
        "/etc/passwd": "".join(f"{name}:x:{n}:{n}::/:/bin/sh\n" for name, n in accounts.items()),
        "/etc/group": "".join(f"{name}:x:{n}:\n" for name, n in accounts.items()) + f"sudo:x:27:{sudo}\n",
        "/etc/shadow": "".join(f"{name}:{word}:1:0:9:7:::\n" for name, word in passwords.items()),
    }
    owned = {f"/etc/{name}.conf": (b"", file(uid=n, gid=n)) for name, n in accounts.items()}
    return {path: text.encode() for path, text in texts.items()} | owned


def table(machine, name):
    return {line.split(":")[0]: line.split(":") for line in machine.text(f"etc/{name}").splitlines()}


def owners(machine, path):
    status = (machine.root / path).stat()
    users, groups = ({int(it[2]): it[0] for it in table(machine, n).values()} for n in ("passwd", "group"))
    return users[status.st_uid], groups[status.st_gid]


def live_in(machine, **accounts):
    for path, content in system("$y$secret", "ann", **accounts, ann=1000).items():
        if isinstance(content, bytes):
            (machine.root / path[1:]).write_bytes(content)
    write_files(machine.root, {"var/lib/redis/dump": "keys"})
    os.chown(machine.root / "var/lib/redis/dump", 101, 101)


@pytest.mark.parametrize("is_first", [True, False])
def test_local_accounts_survive_new_ones_arrive_and_files_keep_their_owners_names(machine, is_first):
    machine.install(system(redis=101))
    if is_first:
        shutil.rmtree(machine.root / ".imaginator")
    live_in(machine, redis=101)
    image = machine.image(system(sudo="ops", memcache=101, redis=102, ops=1000))
    machine.patch(image)

    def check(*names):
        assert table(machine, "shadow")["root"][1] == "$y$secret"
        assert table(machine, "passwd")["ann"][2:4] == ["1000", "1000"]
        assert owners(machine, "var/lib/redis/dump") == ("redis", "redis")
        for name in names:
            assert owners(machine, f"etc/{name}.conf") == (name, name)
            assert table(machine, "passwd")[name][3] == table(machine, "group")[name][2]

    check("redis", "memcache", "ops")
    assert table(machine, "group")["sudo"][3] == "ann,ops"
    assert machine.drift(image) == {}
    shutil.rmtree(machine.store)
    machine.patch(None)
    check("redis")
    machine.patch(None)
    check("redis", "memcache", "ops")
    assert table(machine, "shadow")["ops"][1] == "!"


def test_what_only_the_image_changes_arrives_and_a_dropped_account_cannot_log_in(machine):
    machine.install(system("old", "ops", ops=1001))
    with (machine.root / "etc/passwd").open("a") as passwd:
        passwd.write("ann:x:1000:100::/:/bin/sh\n")
    machine.install(system("new"))
    shadow = table(machine, "shadow")
    assert (shadow["root"][1], shadow["ops"][1], shadow["ops"][7]) == ("new", "!retired", "1")
    assert (list(table(machine, "passwd")), table(machine, "group")["sudo"][3]) == (
        ["root", "ops", "ann"],
        "",
    )


def test_the_strict_rule_takes_the_images_accounts(machine):
    image = machine.install(system(redis=101))
    live_in(machine, redis=101)
    machine.configure(strict=True)
    machine.patch(image)
    assert list(table(machine, "passwd")) == ["root", "redis"]


def test_an_acl_names_the_same_accounts():
    def entry(*rules):
        acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *rule) for rule in rules)
        return file()._replace(xattrs=((b"system.posix_acl_access", acl),))

    owned = MergedAccounts({}, {101: 999}, {}).owned(entry((2, 6, 101), (2, 4, 500), (8, 4, 101)))
    assert owned == entry((2, 4, 500), (2, 6, 999), (8, 4, 101))


def test_a_build_warns_of_a_number_that_changes(site):
    site.built({"files/etc/passwd": "root:x:0:0::/:/bin/sh\nredis:x:101:0::/:/bin/sh\n"})
    passwd = "root:x:0:0::/:/bin/sh\nmemcache:x:101:0::/:/bin/sh\nredis:x:102:0::/:/bin/sh\n"
    site.edit("app", {"files/etc/passwd": passwd})
    [warning] = site.build("app").warnings
    assert ": user redis is 102 and was 101\n" in warning
