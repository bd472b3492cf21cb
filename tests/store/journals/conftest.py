import pytest

from tests.export.provenance.conftest import keys  # noqa: F401
from tests.store.commands import Commands


@pytest.fixture
def machine(tmp_path):
    """Makes a store with commands of its own."""
    made = []

    def machine(name):
        (tmp_path / name).mkdir()
        made.append(Commands(tmp_path / name))
        return made[-1]

    yield machine
    for each in made:
        each.store.close()


@pytest.fixture
def ci(machine):
    return machine("ci")


@pytest.fixture
def url(tmp_path):
    return str(tmp_path / "remote")
