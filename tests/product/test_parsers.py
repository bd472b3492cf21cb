"""Whatever is done to its input, each parser of ours gives a value or an error that we can show.

Those of JSON, YAML, directory objects and packs have such tests beside their others, as do round trips.
"""

import contextlib
import io
import json
import random
import re
import sqlite3
import struct
from pathlib import Path

import pytest

from imaginator import units
from imaginator.deadline import Deadline
from imaginator.engine.progress.events import StepOutput
from imaginator.engine.repositories import listing
from imaginator.engine.repositories.deb.apt import Apt
from imaginator.engine.repositories.rpm.dnf import Dnf
from imaginator.engine.steps.attributes import SetAttributes
from imaginator.errors import ImaginatorError, Location
from imaginator.export.os_release import os_release
from imaginator.export.sbom import dpkg_database
from imaginator.export.tar import write_tar
from imaginator.filesystem import rpm_database
from imaginator.filesystem.archive import read_archive
from imaginator.filesystem.reading import hash_chunks
from imaginator.image.editor import TreeEditor
from imaginator.image.filter import PathFilter, expression_fault
from imaginator.image.packages import versions
from imaginator.image.tree import Tree
from imaginator.manifest import names, variables
from imaginator.manifest.bootstrap import registry_names
from imaginator.manifest.bootstrap.image_references import parse_reference
from imaginator.manifest.git import addresses
from imaginator.manifest.model import FileAttributes
from imaginator.manifest.project.secrets import Secrets, parse_variables
from imaginator.manifest.reading import formats, text, urls
from imaginator.manifest.stream import container
from imaginator.patch.workspace import PatchState, decode_state
from imaginator.publish.gardenlinux import naming as garden
from imaginator.publish.gardenlinux import repository as garden_repository
from imaginator.publish.glance import properties as glance
from imaginator.publish.metal import naming as metal
from imaginator.publish.metal.retention import read_in_use
from imaginator.publish.oci.transport import origin_of
from imaginator.publish.ubuntu import names as ubuntu
from imaginator.sandbox.injected_lines import marked, split_lent
from imaginator.server.access.listening import parse_address
from imaginator.server.access.tokens import _decode as decode_tokens
from imaginator.server.workers.messages import Made, decode_message, encode_message
from imaginator.store.names import split_name
from imaginator.store.remotes.backends.directory import path_of
from tests.trees import symlink, tree_of

ROUNDS = 400
NOWHERE = Path("/nonexistent")
SURPRISES = [
    *"\0\n\r\t -+.,:;/\\@#$%&*?=~_[]{}()<>'\"09aZ\u00b2\u0663\u0130\u00a0\u2028\ufeff\udcff",
    *("..", "//", "%00", "%ff", "1e999", "null", "[]", "-1", "9" * 20, "9" * 5000),
]
STATUS = (
    "Package: dpkg\nStatus: install ok installed\nArchitecture: amd64\nVersion: 1.21\nInstalled-Size: 64\n"
    "Source: dpkg (1.21)\nDescription: one\n two\n\nPackage: b\nStatus: deinstall ok config-files\n"
)
TOKEN = {
    "id": "a",
    "user": "u",
    "groups": ["g"],
    "is_admin": False,
    "created": 1,
    "expires": 2,
    "sha256": "0",
}


def mutations(sample):
    yield "[" * 5000
    for digits in ("9" * 20, "9" * 5000):
        for number in re.finditer("[0-9]+", sample):
            yield sample[: number.start()] + digits + sample[number.end() :]
    chance = random.Random(0)
    for _ in range(ROUNDS):
        mutated = sample
        for _ in range(chance.randint(1, 3)):
            at, other = (chance.randint(0, len(mutated)) for _ in range(2))
            insert = chance.choice([*chance.sample(SURPRISES, 4), "", mutated[other : other + 8]])
            mutated = mutated[:at] + insert + mutated[at + chance.choice([0, 0, 1, 1, 4, len(mutated)]) :]
        yield mutated


def raw(text):
    return text.encode(errors="surrogateescape")


def of_bytes(parse, *arguments):
    return lambda text: parse(raw(text), *arguments)


def of_file(path, parse, *arguments):
    return lambda text: parse(tree_of({path: raw(text)}), *arguments)


def of_text(parse, *arguments):
    """For what the reader hands on, which is always valid Unicode without a NUL."""
    return lambda text: parse(raw(text).decode(errors="replace").replace("\0", ""), *arguments)


def filtered(line):
    return expression_fault(line) or PathFilter([line]).apply(tree_of({"/var/log/a.gz": b""}))


def owner_in(tree):
    editor = TreeEditor(tree)
    SetAttributes([FileAttributes("/etc", True, None, "app", None, Location("manifest"))]).edit(
        editor, Deadline()
    )
    return editor.finish().get(b"/etc").uid


def container_key(key):
    return lambda text: container.container_fields({key: [text] if key in ("Ports", "Env") else text})


PARSERS = {
    "duration": (units.parse_duration, "1h30.5m"),
    "time limit": (formats.seconds_of, "1h30m"),
    "size": (formats.bytes_of, "1.5 GiB"),
    "mode": (formats.mode_of, "0o0640"),
    "account": (formats.account_of, "1000"),
    "path": (of_text(formats.path_below_root), "/etc/../a//b/"),
    "filter": (filtered, r"/var/(log|tmp)/[a-z]{1,2}\.gz$"),
    "text": (of_bytes(text.decode, ("#",)), "\ufeff# a\r\nb\n"),
    "wide text": (lambda line: text.decode(line.encode("utf-16", "surrogatepass")), "a\r\nb\n"),
    "variables": (lambda line: variables.expand(line, {"A": "a/b/c"}), "$A ${A} ${A[/1:-1]}"),
    "variable lines": (of_bytes(parse_variables), 'export A="x"\nB=y\n'),
    "variables as JSON": (of_bytes(parse_variables), '{"A": "x\\n", "B": null}'),
    "stream name": (lambda name: names.name_fault(name) or name, "base/Debian-12/a:b"),
    "image name": (split_name, "app/2025-01-02:03:04:05.1"),
    "architecture": (names.go_arch, "x86_64"),
    "port": (container_key("Ports"), "80-81/udp"),
    "signal": (container_key("StopSignal"), "SIGRTMIN+3"),
    "user": (container_key("User"), "app:100"),
    "environment": (container_key("Env"), "A=b"),
    "file URL": (of_text(urls.local_path, NOWHERE), "file://localhost/a%20b"),
    "remote folder": (path_of, "file://localhost/a%20b"),
    "git URL": (
        lambda url: addresses.address_of(url, {}, Secrets(), NOWHERE),
        "https://u:p%40@[::1]:80/a.git",
    ),
    "scp address": (lambda url: addresses.address_of(url, {}, Secrets(), NOWHERE), "git@example.org:a.git"),
    "submodule": (
        lambda url: addresses.submodule_address(addresses.GitAddress("ssh://h/a/b"), url),
        "../c.git",
    ),
    "registry URL": (registry_names.registry_address, "https://example.org:5000/a/b:1.0"),
    "repository": (registry_names.local_address, "localhost:5000/a/b:1.0"),
    "registry's answer": (origin_of, "https://[::1]:5000/v2/"),
    "container image": (lambda name: parse_reference(name, NOWHERE), f"example.org/a:1@sha256:{'0' * 64}"),
    "image on disk": (lambda name: parse_reference(name, NOWHERE), "oci:a/b:1"),
    "listen address": (parse_address, "[::1]:6975"),
    "version": (versions.parse_bound, "1:9.2p1-2.el9.x86_64"),
    "dpkg version": (lambda version: [versions.is_below(version, "1:2-3", versions.dpkg_order)], "1:2~a-3"),
    "rpm version": (lambda version: [versions.is_below(version, "1:2-3", versions.rpm_order)], "1:2^a-3"),
    "package listing": (lambda line: line.strip() and listing._parse(line, 1024), "bash 5.2 7164"),
    "dpkg status": (of_file("/var/lib/dpkg/status", Apt().packages, NOWHERE), STATUS),
    "dpkg status for an SBOM": (of_file("/var/lib/dpkg/status", dpkg_database.packages), STATUS),
    "apt sources": (of_file("/etc/apt/sources.list", Apt().source_paths), "deb [signed-by=/k] file:/r ./"),
    "apt's plan": (lambda plan: Apt().after_simulation({}, plan), "Remv a [1]\nInst b [1] (2 x [all])"),
    "apt's complaint": (lambda line: Apt().unreachable([line]), "Err:1 http://example.org a InRelease"),
    "dnf sources": (of_file("/etc/dnf/dnf.conf", Dnf().source_paths), "reposdir=/a,/b\n[a]\nbaseurl=/r/$x"),
    "dnf's plan": (
        lambda plan: Dnf().after_simulation({"a": "1-1"}, plan),
        "imaginator: install a 2-1\nimaginator: simulated",
    ),
    "passwd": (of_file("/etc/passwd", owner_in), "app:x:77:77::/:/bin/sh\n"),
    "os-release": (of_file("/etc/os-release", os_release), 'ID=debian\nNAME="A \\"b\\""\n'),
    "lent lines": (of_bytes(split_lent), marked(b"nameserver ::1").decode() + "search a\n"),
    "metal id": (metal.parse_id, "ubuntu-19.10.20191018"),
    "metal folder": (metal.parse_folder, "ubuntu/19.10/20191018"),
    "Garden Linux file": (garden.parse_file_name, "amd64/metal-ghost-prod-18.0-deadbeef-manifest"),
    "Garden Linux release": (garden.parse_release_name, "18.0-deadbeef"),
    "Garden Linux selection": (garden.parse_selection, "18.0-deadbeef"),
    "Garden Linux channel": (
        of_bytes(garden_repository.parse_channel, "latest"),
        "format: 1\nrelease: 18.0-deadbeef\n",
    ),
    "Ubuntu image": (ubuntu.parse_image, "ubuntu-karmic-9.10-rc-i386-server-20091005.1"),
    "Ubuntu series": (ubuntu.parse_series, "ubuntu-karmic-daily-i386-server"),
    "Ubuntu kernel": (
        ubuntu.parse_boot_file,
        "ubuntu-karmic-i386-linux-image-2.6-v-2.6-3-ramdisk.20091020.1.img",
    ),
    "Glance key": (glance.parse_key, "org.openstack__1__os_distro"),
    "Glance query": (lambda query: glance.parse_query(query, "amd64"), "debian-12.1/x86_64"),
    "tokens": (of_bytes(decode_tokens, NOWHERE), json.dumps({"format": 1, "tokens": [TOKEN]})),
    "patch state": (of_bytes(decode_state, "state"), PatchState().encoded().decode()),
    "worker's event": (of_bytes(decode_message), encode_message(StepOutput("app", "step", "line")).decode()),
    "worker's result": (
        of_bytes(decode_message),
        encode_message(Made(Tree.empty().root, (("a", "1", 2),), 1.5)).decode(),
    ),
}


def survives(parse, sample, inputs):
    assert parse(sample), "the sample itself must be understood"
    for each in inputs:
        try:
            with contextlib.suppress(ImaginatorError):
                parse(each)
        except Exception as error:
            error.add_note(f"the input was {each[:300]!r}")
            raise


@pytest.mark.parametrize("name", PARSERS)
def test_mutated_text(name):
    parse, sample = PARSERS[name]
    survives(parse, sample, mutations(sample))


def test_mutated_in_use_lists(tmp_path):
    def parse(text):
        (tmp_path / "list").write_bytes(raw(text))
        return read_in_use("list", tmp_path)

    for sample in ("- ubuntu-19.10.20191018, debian-12.0 # a\n", '["ubuntu/19.10/20191018/img.tar.lz4"]'):
        survives(parse, sample, mutations(sample))


def damaged(data, chance):
    data = bytearray(data)
    for _ in range(chance.randint(1, 4)):
        data[chance.randrange(len(data))] = chance.choice(
            [0, 0x80, 0xFF, *b"./-019 xLKSg", chance.randrange(256)]
        )
    return bytes(data)


def test_damaged_archives():
    def parse(data):
        editor = TreeEditor(Tree.empty())
        read_archive(io.BytesIO(data), editor, lambda it: hash_chunks(iter(it)), Deadline(), whiteouts=True)
        return editor.finish()

    def mutated():
        at = chance.randrange(0, len(sample.rstrip(b"\0")), 512)
        block = sample[at : at + 512]
        is_header, block = block[257:262] == b"ustar", damaged(block[:160], chance) + block[160:]
        if is_header:  # With a wrong checksum, nothing else of a header is looked at.
            block = block[:148] + b"%06o\0 " % sum(block[:148] + b" " * 8 + block[156:]) + block[156:]
        return sample[:at] + block + sample[at + 512 :]

    archive, chance = io.BytesIO(), random.Random(0)
    tree = tree_of({"/a/b": b"text", f"/a/{'long' * 40}": b"", "/c": symlink(b"a"), "/d/.wh.e": b""})
    write_tar(tree, archive.write, Deadline())
    sample = archive.getvalue()
    survives(parse, sample, (mutated() for _ in range(3 * ROUNDS)))


def test_damaged_rpm_headers(tmp_path):
    def parse(blob):
        with contextlib.closing(sqlite3.connect(":memory:")) as database:
            database.execute("CREATE TABLE Packages AS SELECT ? AS blob", (blob,))
            tree = tree_of({"/db": database.serialize()})
        with rpm_database.opened_copy(tree, b"/db", tmp_path, ImaginatorError) as copy:
            return [header.version for header in rpm_database.headers(copy)]

    table = [(1003, 4, 0, 1), (1000, 6, 4, 1), (1001, 6, 6, 1), (1002, 6, 8, 1)]
    sample = struct.pack(">18I", 4, 10, *(n for row in table for n in row)) + b"\0\0\0\1a\x002\x003\0"
    assert parse(sample) == ["1:2-3"]
    chance = random.Random(0)
    survives(parse, sample, (damaged(sample, chance) for _ in range(ROUNDS)))
