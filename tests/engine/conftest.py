import pytest

from tests.services import apt_repository


@pytest.fixture(scope="session")
def debian_root(shared_folder):
    return apt_repository.debian_root(shared_folder)


@pytest.fixture
def repository(tmp_path):
    with apt_repository.AptRepository(tmp_path / "repository").served() as served:
        served.release("core", "1.0")
        yield served


@pytest.fixture
def make_apt_site(make_site, repository, debian_root):
    """Its bootstrap/tiny is real Debian with the package `core`, and `repository` as its only source."""

    def make(name):
        site = make_site(name)
        command = ["sh", "-ec", apt_repository.BOOTSTRAP, "-", "$dir", str(debian_root), repository.url]
        site.bootstrap("tiny", PackagerType="deb", BootstrapCommand=command)
        return site

    return make


@pytest.fixture
def apt_site(make_apt_site):
    return make_apt_site("site")
