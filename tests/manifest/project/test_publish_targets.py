from imaginator.manifest.project.settings import read_configuration
from imaginator.manifest.reading.reader import Reader
from tests.sites import write_files


def test_each_target_is_checked_by_its_layout(tmp_path):
    settings = """\
PublishTargets:
  a: {layout: Metal, url: www, publicacl: yes, Tags: [latest]}
  b: {Layout: metal, Url: "https://example.org", UsagePeriod: 90}
  c: {Layout: oci}
  d: {Layout: metal, Url: [x]}
"""
    write_files(tmp_path, {"imaginator.yaml": settings})
    reader = Reader(tmp_path)
    targets = read_configuration(reader, None, "amd64").settings.publish_targets

    assert targets["a"] == ("a", "metal", {"Url": "www", "PublicAcl": True}, False)
    assert sorted((problem.location.line, problem.message) for problem in reader.problems) == [
        (2, "PublishTargets.a.Tags does not belong here"),
        (3, "Url: it is neither a directory nor an S3 prefix"),
        (3, 'UsagePeriod: "90" is not a duration'),
        (4, "PublishTargets.c has no Url"),
        (5, "PublishTargets.d.Url must be text, not a list"),
    ]


def test_a_manifest_keeps_its_spelling_and_names_known_targets(site):
    text = "SourceImage: base\nRelease: {os: firewall, Version: 20.10}\nPublishTo:\n- metal\n- metl\n"
    settings = "PublishTargets: {metal: {Layout: metal, Url: www}}"
    files = {"app/manifest": None, "app/manifest.yaml": text, "imaginator.yaml": settings}

    assert site.problems(files) == [
        'manifest.yaml:5: warning: PublishTo: "metl" is not a target\n  hint: did you mean "metal"?'
    ]
    release = site.project().load("app").stream.metadata.extra["Release"]
    assert release == {"OS": "firewall", "Version": "20.10"}
