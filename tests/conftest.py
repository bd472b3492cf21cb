import fcntl
import os
import shutil
from pathlib import Path

import pytest

from tests.sites import Site

CHECKOUT = Path(__file__).parent.parent
# No test may fetch OSV's public archive, which is what an audit does by default.
os.environ["IMAGINATOR_OSV_ARCHIVE"] = "/nonexistent/osv"


@pytest.fixture
def make_site(tmp_path):
    sites = []

    def make(name):
        sites.append(Site(tmp_path / name))
        return sites[-1]

    yield make
    for site in sites:
        site.store.close()


@pytest.fixture
def site(make_site):
    return make_site("site")


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """One folder for all the processes of a test run."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


def site_of_examples(path):
    site = Site(path)
    shutil.rmtree(site.project)
    for name in ("bootstrap", "manifests"):
        shutil.copytree(CHECKOUT / name, site.project / name)
    shutil.copy(CHECKOUT / "imaginator.yaml", site.project)
    return site


@pytest.fixture(scope="module")
def examples(shared_folder, tmp_path_factory):
    """The repository's own project, with app/web built on real Debian. Each module gets a copy."""
    built = shared_folder / "examples"
    with open(shared_folder / "examples.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (built / "done").exists():
            site = site_of_examples(built)
            site.cli("build", "app/web")
            site.store.close()
            (built / "done").touch()
    path = tmp_path_factory.mktemp("examples")
    shutil.copytree(built / "store", path / "store")
    site = site_of_examples(path)
    site.cache = built / "cache"
    yield site
    site.store.close()


def pytest_collection_modifyitems(items):
    """A guest takes minutes, so it should not be what the other processes end up waiting for."""
    items.sort(key=lambda item: not hasattr(item.module, "Guest"))


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nIn CI, a skipped test is a failure.")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
