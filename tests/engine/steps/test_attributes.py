"""Wildcards in `FileAttributes`."""

from tests.sites import Link


def test_wildcards_match_as_in_a_shell_and_an_exact_path_wins(site):
    names = [
        "lib/d/a",
        "lib/d/b",
        "lib/d/.hidden",
        "lib/d/sub/deep",
        "srv/one/x",
        "srv/file",
        "odd/[a]",
        "odd/a",
    ]
    attributes = {
        "/lib/d/*": {"Mode": "0440", "Group": "web"},
        "/lib/d/!": {"Mode": "0400"},
        "/srv/*/": {"Owner": 7},
        "/odd/[a]": {"Mode": "0600"},
    }
    files = {f"files/{name}": "" for name in [*names, "lib/d/!"]} | {"files/lib/d/link": Link("/etc/passwd")}
    image = site.built(files, FileAttributes=attributes)
    modes = {name: image.entry(f"/usr/lib/d/{name}").mode for name in ("a", "b", "!", ".hidden", "sub/deep")}
    assert modes == {"a": 0o440, "b": 0o440, "!": 0o400, ".hidden": 0o644, "sub/deep": 0o644}
    assert (image.entry("/usr/lib/d/!").gid, image.entry("/etc/passwd").mode) == (44, 0o644)
    assert {name: image.entry(f"/srv/{name}").uid for name in image.names("/srv")} == {"file": 0, "one": 7}
    assert (image.entry("/odd/[a]").mode, image.entry("/odd/a").mode) == (0o600, 0o644)


def test_a_pattern_that_matches_nothing_is_an_error(site):
    site.stream("app", FileAttributes={"/etc/sudoers.d/*": {"Mode": "0440"}})
    assert "/etc/sudoers.d/*, which matches nothing" in site.fail("app").message
