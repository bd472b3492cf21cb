"""Each stage of a manifest, in the real sandbox."""

import subprocess

import pytest

from imaginator.image.entry import Kind
from tests.sites import TOY, Link, sh


def test_stages_run_in_the_order_of_the_manual(site):
    image = site.built(
        {
            "files/trace": "files\n",
            "files.append/trace": "appended\n",
            "pre-install-scripts/a": sh("echo pre >> /trace"),
            "package-list": "vim\ngit\n",
            "post-install-files/second": "second\n",
            "post-install-files.append/trace": "appended again\n",
            "scripts/a": sh("cat /second >> /trace; echo overwritten > /third"),
            "post-scripts-files/third": "third\n",
            "post-cleanup-scripts/a": sh(
                "cat /third >> /trace; stat -c %a /third >> /trace; ! test -e /tests"
            ),
            "tests/last": sh("grep -q third /trace"),
        },
        FileAttributes={"/third": {"Mode": "0400"}},
    )
    assert image.text("/trace").splitlines() == [
        *("files", "appended", "pre", "update", "upgrade", "install vim git"),
        *("appended again", "second", "clean", "third", "400"),
    ]
    assert [tuple(p) for p in image.record.packages] == [
        ("busybox", "1.35", 2048),
        ("git", "1.0", 2048),
        ("vim", "1.0", 2048),
    ]


def test_an_empty_package_list_installs_nothing(site):
    assert site.built({"files/trace": "", "package-list": "# none\n"}).text("/trace") == "clean\n"


def test_package_names_stay_words(site):
    assert "$(id)*" in site.built({"package-list": "$(id)*\n", "files/trace": ""}).text("/trace")


def test_clean_patterns_remove_files_before_the_last_tree_is_copied(site):
    site.settings(PackagerTypes={"toy": TOY | {"CleanPatterns": ["/var/log/.*"]}})
    image = site.built({"scripts/a": sh("touch /var/log/gone"), "post-scripts-files/var/log/kept": ""})
    assert image.names("/var/log") == ["kept"]


def test_scripts_get_a_fixed_environment(site, monkeypatch):
    monkeypatch.setenv("OF_THE_HOST", "leaked")
    monkeypatch.setenv("https_proxy", "http://127.0.0.1:9")
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    site.settings(Streams={"team/app": {"Variables": {"A": "stream", "B": "stream", "C": "$IMAGE_STREAM"}}})
    site.stream("team/app", {"scripts/a": sh("env > /env; (pwd; umask; id -u; wc -c) > /state")})
    site.build("team/app", variables={"B": "it's $(requested)"})
    image = site.image("team/app")
    environment = dict(line.split("=", 1) for line in image.text("/env").splitlines())
    assert {
        k: v for k, v in environment.items() if k not in ("PWD", "SHLVL", "ARCH", "PATH", "SOURCE_DATE_EPOCH")
    } == {
        "A": "stream",
        "B": "it's $(requested)",
        "C": "team/app",
        "HOME": "/",
        "IMAGE_STREAM": "team/app",
        "IMAGE_STREAM_DIRECTORY_NAME": "team",
        "IMAGE_STREAM_LEAF_NAME": "app",
        "LOGNAME": "root",
        "SYSTEMD_OFFLINE": "1",
        "USER": "root",
        "https_proxy": "http://127.0.0.1:9",
    }
    assert image.text("/state").split() == ["/", "0022", "0", "0"]


def test_only_a_manifest_that_names_the_commit_gets_it(site):
    site.stream("asks", {"scripts/a": sh("echo $MANIFEST_GIT_COMMIT_ID $REQUESTED_GIT_BRANCH > /commit")})
    site.stream("other", {"scripts/a": sh("env > /env")})
    git = ["git", "-C", site.project, "-c", "user.name=t", "-c", "user.email=t@example.org"]
    for arguments in (["init", "-b", "trunk"], ["add", "."], ["commit", "-m", "first"]):
        subprocess.run([*git, *arguments], check=True, capture_output=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    site.build("asks", "other")
    assert site.image("asks").text("/commit") == f"{commit} trunk\n"
    assert commit not in site.image("other").text("/env")


def test_scripts_run_in_byte_order_and_can_source_each_other(site):
    image = site.built(
        {
            "scripts/00-library": "note() { echo $1 >> /notes; }\n",
            "scripts/10-first": sh('. "$(dirname "$0")/00-library"; note 10; touch /.scripts/litter'),
            "scripts/9-second": sh("echo 9 >> /notes"),
            "scripts/.hidden": sh("false"),
        }
    )
    assert image.text("/notes") == "10\n9\n"
    assert image.entry("/.scripts") is None


def test_a_failing_script_is_named_with_its_last_lines(site):
    site.stream("app", {"scripts/10-broken": sh("seq 100; printf 'no newline' >&2; exit 3")})
    failure = site.fail("app")
    assert (failure.step, failure.message) == ("run scripts/10-broken", "exited with status 3")
    assert failure.output[-3:] == ("99", "100", "no newline")
    assert len(failure.output) == 20
    assert "\n1\n2\n3\n" in b"".join(site.store.failure_log("app")).decode()


def test_tmp_and_run_last_from_step_to_step_but_tmp_does_not_ship(site):
    image = site.built(
        {"scripts/1": sh("echo t > /tmp/t; echo r > /run/r"), "scripts/2": sh("cat /tmp/t /run/r > /both")}
    )
    assert image.text("/both") == "t\nr\n"
    assert image.names("/tmp") == []
    assert image.entry("/tmp").mode == 0o1777


def test_copies_resolve_inside_the_image(site):
    outside = site.path / "outside"
    outside.mkdir()
    site.stream(
        "base",
        {
            "files/absolute": Link(str(outside)),
            "files/climbing": Link("../../../../../up"),
            "files/etc/link": Link(str(outside / "target")),
            "files/etc/appended": Link(str(outside / "appended")),
        },
    )
    image = site.built(
        {
            "files/lib/merged": "1",
            "files/absolute/a": "2",
            "files/climbing/b": "3",
            "files/etc/link": "4",
            "files/root/.profile": "5",
            "files.append/etc/appended": "6",
            "files.append/etc/ignored": Link("passwd"),
            "scripts/a": sh(f"cat {outside}/a {outside}/appended > /behind-links"),
        },
        source="base",
    )
    places = ["/usr/lib/merged", "/behind-links", "/up/b", "/etc/link", "/root/.profile"]
    assert [image.text(place) for place in places] == ["1", "26", "3", "4", "5"]
    assert image.entry("/lib").target == b"usr/lib"
    assert (image.entry("/root").mode, image.entry("/up").mode) == (0o700, 0o755)
    assert image.entry("/etc/ignored") is None
    assert list(outside.iterdir()) == []


def test_appending_keeps_metadata_and_hard_links(site):
    script = sh("echo old > /a; ln /a /b; chown 5:6 /a; chmod 640 /a")
    image = site.built({"pre-install-scripts/a": script, "post-install-files.append/a": "new\n"})
    assert image.text("/b") == "old\nnew\n"
    assert image.entry("/a") == image.entry("/b")
    assert image.entry("/a")[1:4] == (0o640, 5, 6)


@pytest.mark.parametrize(
    ("files", "complaint"),
    [
        ({"files/etc": "x"}, "/etc: it is a directory"),
        ({"files/etc/passwd/x": "x"}, "/etc/passwd is not a directory"),
        ({"files/loop": Link("loop"), "post-install-files/loop/x": ""}, "loop of symbolic links"),
        ({"files.append/etc": "x"}, "cannot append to /etc"),
        (
            {"computed-files": "/etc/nothing gen:1\n/etc gen:1\n"},
            "/etc is not a regular file; /etc/nothing is not in",
        ),
        ({"package-list": "missing\n"}, "exited with status 9"),
        ({"scripts/a": sh("echo 'a b c d' > /var/db/odd")}, "the packager listed 'odd a b c d 2'"),
        ({"scripts/a": sh("cd /; for i in $(seq 210); do mkdir d; cd d; done")}, "directories deep"),
        ({"scripts/a": sh("rm /bin/sh")}, "could not be started"),
    ],
)
def test_what_cannot_be_built_says_why(site, files, complaint):
    site.stream("app", files)
    assert complaint in site.fail("app").message


def test_file_attributes_use_the_images_own_accounts(site):
    image = site.built(
        {"files/etc/key": "k", "scripts/a": sh("echo late:x:77:77::/: >> /etc/passwd")},
        FileAttributes={
            "/etc/key": {"Mode": "0440", "Owner": "web", "Group": "web"},
            "/lib/data/": {"Mode": "2770", "Owner": "late", "Group": 9},
        },
    )
    assert image.entry("/etc/key")[:4] == (Kind.FILE, 0o440, 33, 44)
    assert image.entry("/usr/lib/data")[:4] == (Kind.DIRECTORY, 0o2770, 77, 9)


@pytest.mark.parametrize(
    ("attributes", "complaint"),
    [({"/etc/absent": {"Mode": "0600"}}, "not in the image"), ({"/etc/passwd": {"Owner": "wev"}}, '"wev"')],
)
def test_file_attributes_that_do_not_apply_point_at_the_manifest(site, attributes, complaint):
    site.stream("app", FileAttributes=attributes)
    message = site.fail("app").message
    assert message.startswith("manifests/app/manifest:4:")
    assert complaint in message


def test_filter_lines_remove_subtrees_and_children_do_not_see_them(site):
    files = {"files/etc/key.pub": "", "files/opt/etc/key": "", "files/srv/deep/x": "", "files/srv2": ""}
    site.stream("base", files, FilterLines=["/etc/key", "/srv$"])
    image = site.built(
        {"scripts/a": sh("ls -d /etc/key* /opt/etc/key /srv* > /seen 2>/dev/null || true")}, source="base"
    )
    assert image.text("/seen").split() == ["/opt/etc/key", "/srv2"]


def test_metadata_is_inherited_only_through_add_files(site):
    site.stream(
        "base",
        {
            "filter": "/home/.*\n/data\n",
            "triggers": [{"Service": "ssh", "MatchLines": ["/etc/ssh/.*"], "SortName": "1"}],
            "files/etc/issue": "secret",
            "computed-files": "/etc/issue old:1\n",
            "owners.json": {"Groups": ["platform"]},
            "tags.json": {"Level": "base"},
        },
    )
    site.stream("plain", source="base")
    site.stream("empty", {"filter": ""}, source="base")
    added = site.built(
        {
            "filter.add": "/data\n/a\n",
            "triggers.add": [
                {"Service": "ssh", "MatchLines": ["/b"], "HighImpact": True},
                {"Service": "a", "MatchLines": ["/a"]},
            ],
            "computed-files.add": "/etc/issue new:1\n/etc/group new:2\n",
            "tags.json": {"Name": "${IMAGE_STREAM}-$ARCH", "Unset": "$UNSET"},
        },
        source="base",
        AmiTags={"Name": "x"},
    )
    site.build("plain", "empty")
    record = added.record
    assert record.filter == ("/a", "/data", "/home/.*")
    assert [(t.service, t.match_lines, t.high_impact, t.sort_name) for t in record.triggers] == [
        ("a", ("/a",), False, ""),
        ("ssh", ("/b", "/etc/ssh/.*"), True, "1"),
    ]
    assert record.computed_files == (("/etc/group", "new:2"), ("/etc/issue", "new:1"))
    assert (added.text("/etc/issue"), added.text("/etc/group")) == ("", "")
    assert record.tags == {"Name": f"app-{record.arch}"}
    assert record.extra == {"AmiTags": {"Name": "x"}}
    plain = site.image("plain").record
    assert (plain.filter, plain.triggers, plain.computed_files, plain.tags) == (None, (), (), {})
    assert site.image("empty").record.filter == ()
    assert site.image("base").record.owners.groups == ("platform",)


def test_bind_mounts_are_read_only_and_leave_no_mount_point(site):
    shared = site.path / "shared"
    shared.mkdir()
    (shared / "input").write_text("from the host")
    site.settings(BindMounts=[str(shared)])
    image = site.built(
        {
            "scripts/a": sh(f"cp {shared}/input /copy", f"if touch {shared}/new; then exit 1; fi"),
            "post-cleanup-scripts/a": sh(f"test ! -e {shared}"),
            "tests/a": sh(f"test ! -e {shared}"),
        },
        FilterLines=[],
    )
    assert image.text("/copy") == "from the host"
    assert [path.name for path in shared.iterdir()] == ["input"]


def test_a_missing_bind_mount_is_named(site):
    site.build("bootstrap/tiny")
    site.settings(BindMounts=[str(site.path / "absent")])
    site.stream("app", {"scripts/a": sh("true")})
    assert str(site.path / "absent") in site.fail("app").message


def test_the_cache_mount_lasts_is_trimmed_and_is_each_streams_own(site):
    site.settings(
        Cache={"BaseDirectory": str(site.path / "kept"), "MountPoint": "/var/cache/build", "SizeLimit": 250}
    )
    script = sh("cd /var/cache/build; ls > /found", "seq 50 > $N; touch -d 200$N-01-01 $N")
    site.stream("app", {"scripts/a": script})
    site.stream("app/nested", {"scripts/a": script})
    found = []
    for number in "123":
        site.build("app", variables={"N": number})
        found.append(site.image("app").text("/found").split())
    assert found == [[], ["1"], ["2"]]
    assert site.image("app").entry("/var/cache") is None
    site.build("app/nested", variables={"N": "4"})
    assert site.image("app/nested").text("/found") == ""


def test_a_build_has_a_time_limit(site):
    site.stream("app", {"scripts/slow": sh("sleep 600")}, BuildTimeout="1s")
    failure = site.fail("app")
    assert (failure.step, failure.message) == ("run scripts/slow", "the build ran past its time limit of 1s")


def test_the_log_is_stored_with_the_image(site):
    image = site.built({"scripts/talk": sh("echo to stdout; echo to stderr >&2")})
    log = b"".join(site.store.log(image.record)).decode()
    assert "==> run scripts/talk (it has not run before)\nto stdout\nto stderr\n" in log


def test_a_missing_interpreter_is_named(site):
    site.stream("app", {"scripts/a": "#!/bin/bash\ntrue\n"})
    assert "has no /bin/bash" in site.fail("app").hint


def test_an_empty_image_is_warned_of(site):
    site.stream("app", FilterLines=["!", "/etc/passwd"])
    assert "the image is empty" in site.build("app").warnings[0]
