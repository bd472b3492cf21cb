"""The files that a script finds beside itself."""

from tests.sites import sh


def test_hidden_files_are_there_for_the_scripts_that_name_them_and_do_not_run(site):
    files = {
        "scripts/.common.sh": "\ufeffWORD=one\r\n. /.scripts/.lib/more.sh\r\necho $WORD $MORE >> /out\r\n",
        "scripts/.lib/more.sh": "MORE=two\n",
        "scripts/.DS_Store": "\0",
        "scripts/1": sh("ls -A /.scripts > /listing"),
        "scripts/2": sh('. "$(dirname "$0")/.common.sh"'),
    }
    image = site.built(files)
    assert (image.text("/out"), image.text("/listing"), image.entry("/.scripts")) == (
        "one two\n",
        "1\n",
        None,
    )
    site.edit("app", {"scripts/.lib/more.sh": "MORE=three\n"})
    assert [step for step in site.build("app").ran("app") if "scripts" in step] == ["run scripts/2"]
    assert site.image("app").text("/out") == "one three\n"
