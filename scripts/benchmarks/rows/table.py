"""The rows and their targets. Any row can run alone; in this order, each leaves most for the next to use."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from scripts.benchmarks.figures import Comparison
from scripts.benchmarks.preparation import Bench
from scripts.benchmarks.rows import reuse
from scripts.benchmarks.rows.auditing import audit_memory, audit_time
from scripts.benchmarks.rows.contests import cold_base, nothing_changed, one_file_edit
from scripts.benchmarks.rows.exporting import export_memory, tar_lz4
from scripts.benchmarks.rows.footprint import peak_memory, store_size
from scripts.benchmarks.rows.freshness import stale_chain
from scripts.benchmarks.rows.imageserver import first_push_memory, push_after_edit
from scripts.benchmarks.rows.many_images import build_among_many, find_among_many, list_images, show_image
from scripts.benchmarks.rows.networking import network_edit, network_install
from scripts.benchmarks.rows.patching import second_check
from scripts.benchmarks.rows.scaling import large_parent, plan_many
from scripts.benchmarks.rows.serving import api_reads


class Row(NamedTuple):
    work: str
    measure: Callable[[Bench, int], Comparison]
    at_most: float | None
    """The target for the comparison's ratio, if it has one."""
    rounds: int


ROWS: Mapping[str, Row] = {
    "stale": Row("The whole chain past its age, nothing new", stale_chain, at_most=0.03, rounds=5),
    "base": Row("base, empty cache", cold_base, at_most=1.0, rounds=3),
    "edit": Row("app after a one-file edit", one_file_edit, at_most=1.0, rounds=6),
    "no-change": Row("app, nothing changed", nothing_changed, at_most=1.0, rounds=9),
    "network-edit": Row("What its own network adds to that edit", network_edit, at_most=1.0, rounds=15),
    "network-install": Row("base, on its own network", network_install, at_most=1.05, rounds=5),
    "chain": Row("The ordinary chain, uncached", reuse.uncached_chain, at_most=1.0, rounds=2),
    "chain-refresh": Row("Its refresh, with nothing new", reuse.refresh_chain, at_most=0.12, rounds=3),
    "chain-runner": Row("That refresh on a new runner", reuse.refresh_on_new_runner, at_most=0.35, rounds=2),
    "chain-app-edit": Row("An edit in its app's `files/`", reuse.edit_app, at_most=0.05, rounds=3),
    "chain-edit": Row("An edit in its base's `files/`", reuse.edit_base, at_most=0.08, rounds=2),
    "chain-edit-kit": Row(
        "That edit, beside BuildKit", reuse.edit_base_beside_buildkit, at_most=0.2, rounds=2
    ),
    "kernel": Row("Refresh of a kernel that a script installs", reuse.refresh_kernel, at_most=None, rounds=3),
    "venv": Row("Refresh of a venv", reuse.refresh_venv, at_most=None, rounds=3),
    "ten-apps": Row("An update in the base of ten apps", reuse.update_under_ten_apps, at_most=None, rounds=1),
    "watching": Row(
        "Peak memory as a script reads 200,000 files", reuse.watching_memory, at_most=1, rounds=1
    ),
    "large-parent": Row("The edit, on a parent ten times as large", large_parent, at_most=1.3, rounds=6),
    "plan": Row("`plan --all` for 2,000 streams", plan_many, at_most=12, rounds=3),
    "memory": Row("Peak memory with a 2 GB file", peak_memory, at_most=1.0, rounds=1),
    "store-size": Row("The store with bootstrap, base and app", store_size, at_most=0.45, rounds=1),
    "many-images": Row("`images STREAM` among 10,000 images", list_images, at_most=1.5, rounds=9),
    "many-show": Row("`show` among 10,000 images", show_image, at_most=1.5, rounds=9),
    "many-build": Row("Nothing changed, among 10,000 images", build_among_many, at_most=1.5, rounds=9),
    "many-find": Row("`find` among 10,000 images, for as many matches", find_among_many, at_most=2, rounds=9),
    "audit": Row("`audit` of 500 images against 60,000 advisories", audit_time, at_most=1.0, rounds=3),
    "audit-memory": Row("Peak memory of that audit", audit_memory, at_most=1.0, rounds=1),
    "api": Row("95th percentile of API reads, under load", api_reads, at_most=1.0, rounds=3),
    "export": Row("app as tar.lz4", tar_lz4, at_most=1.0, rounds=7),
    "export-memory": Row("Peak memory of that export", export_memory, at_most=1.0, rounds=1),
    "imageserver-edit": Row("A push to an imageserver after an edit", push_after_edit, at_most=1.0, rounds=5),
    "imageserver-memory": Row(
        "Peak memory of the first push there", first_push_memory, at_most=1.0, rounds=1
    ),
    "patch-check": Row("A second `patch --check` of 250 MB", second_check, at_most=1.5, rounds=15),
}
