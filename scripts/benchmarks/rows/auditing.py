"""`audit` of many images against as many advisories as Debian has."""

import json
import random
import time
import zipfile
from pathlib import Path

from imaginator.deadline import Deadline
from imaginator.export.sbom import dpkg_database
from imaginator.image.editor import TreeEditor
from imaginator.image.packages.dpkg_stanzas import STATUS_PATH
from imaginator.store.store import Store
from imaginator.units import iso_time
from scripts.benchmarks.checks import expect
from scripts.benchmarks.contestants.ours import Imaginator
from scripts.benchmarks.figures import Comparison, Figure, Unit
from scripts.benchmarks.preparation import Bench
from scripts.benchmarks.processes import Run, Word, run
from scripts.benchmarks.rounds import alternate, say, settle
from scripts.benchmarks.workload import APP

IMAGES, ADVISORIES = 500, 60_000
_PACKAGES, _OWN_PACKAGES = 4000, 200
"""How many made-up packages advisories name, and how many of them each image has."""
_SECONDS, _BYTES = 5, 300_000_000


def audit_time(bench: Bench, rounds: int) -> Comparison:
    builder = _prepared(bench)
    [seconds] = alternate({builder.name: lambda: _audit(builder).seconds}, rounds)
    return Comparison(seconds, Figure("limit", (_SECONDS,)))


def audit_memory(bench: Bench, rounds: int) -> Comparison:
    builder = _prepared(bench)
    with bench.scratch() as folder:

        def peak() -> float:
            _audit(builder, "time", "--quiet", "--format=%M", f"--output={folder}/peak")
            return int((folder / "peak").read_text()) * 1024

        [figure] = alternate({builder.name: peak}, rounds, Unit.BYTES)
    return Comparison(figure, Figure("limit", (_BYTES,), Unit.BYTES))


def _audit(builder: Imaginator, *under: Word) -> Run:
    options = ("--advisories", builder.store.with_name("osv.zip"), "--max-age", "3650d", "--json")
    done = run(*under, *builder.command("audit", *options), expected=3)
    report = json.loads(done.stdout)
    expect(report["advisories"][0]["count"] == ADVISORIES, "some advisories were not read")
    expect(sum(image["status"] == "fixable" for image in report["images"]) >= IMAGES, "findings are missing")
    return done


def _prepared(bench: Bench) -> Imaginator:
    """Each image is app and a choice of further packages, in one of three versions each."""
    bench.ours.make_current(APP)
    builder = Imaginator(bench.folder / "audit", seed=bench.ours.store)
    app, log = builder.record(APP), builder.store.with_name("log")
    log.touch()
    with Store(builder.store) as store:
        tree = store.tree(app)
        say(f"storing {IMAGES} images and {ADVISORIES:,} advisories")
        for number in (it for it in range(IMAGES) if not store.newest(f"other/{it}")):
            chance = random.Random(number)
            stanzas = (
                f"\nPackage: made-up-{it}\nStatus: install ok installed\nVersion: 5.{chance.randrange(3)}-1\n"
                for it in chance.sample(range(_PACKAGES), _OWN_PACKAGES)
            )
            editor = TreeEditor(tree)
            editor.put_content(STATUS_PATH, (tree.read(STATUS_PATH) or b"") + "".join(stanzas).encode())
            draft = app._replace(stream=f"other/{number}", source_image=app.name)
            store.commit(draft, editor.finish(), log, Deadline())
        real = sorted({package.source_name for package in dpkg_database.packages(tree)})
    if not (archive := builder.store.with_name("osv.zip")).exists():
        _write_advisories(archive, [*real, *(f"made-up-{it}" for it in range(_PACKAGES))])
    _audit(builder)
    settle()
    return builder


def _write_advisories(path: Path, packages: list[str]) -> None:
    """As in Debian's: three releases each, most long fixed, and a few with a new fix or none."""
    chance, now = random.Random(0), iso_time(time.time())
    with zipfile.ZipFile(path.with_suffix(".new"), "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(ADVISORIES):
            [fixed] = chance.choices([f"0.0.{number}-1", f"5.1-1+deb12u{number}", None], [97, 2, 1])
            entry = {
                "ranges": [
                    {"type": "ECOSYSTEM", "events": [{"introduced": "0"}, *[{"fixed": fixed}] * bool(fixed)]}
                ],
                "versions": [f"0.0.0-{it}" for it in range(20)],
            }
            name = chance.choice(packages)
            advisory = {
                "id": f"DEBIAN-CVE-2099-{number}",
                "modified": now,
                "upstream": [f"CVE-2099-{number}"],
                "details": "A made-up flaw. " * 20,
                "severity": [{"type": "CVSS_V3", "score": "CVSS:3.1/AV:N/AC:H/PR:N/UI:N/S:U/C:H/I:H/A:H"}],
                "affected": [
                    entry | {"package": {"ecosystem": f"Debian:{it}", "name": name}} for it in (11, 12, 13)
                ],
            }
            archive.writestr(f"{advisory['id']}.json", json.dumps(advisory))
    path.with_suffix(".new").rename(path)
