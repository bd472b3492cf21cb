import random

import pytest

from imaginator.errors import UsageError
from imaginator.manifest.bootstrap.registry_names import (
    RegistryAddress,
    registry_address,
    repository_for,
    tag_for,
)


def test_any_name_becomes_a_valid_one_and_a_valid_one_stays():
    rng = random.Random(0)
    for _ in range(500):
        name = "/".join("".join(rng.choices("aZ9._-+ \u0130\u65e5", k=rng.randint(2, 6))) for _ in range(2))
        repository, tag = repository_for(name), tag_for(f"{name}1")

        assert registry_address(f"host/{repository}:{tag}") == ("host", repository, tag)
        assert repository.count("/") == 1
        assert (repository_for(repository), tag_for(tag)) == (repository, tag)


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("Registry.example", RegistryAddress("registry.example", "")),
        ("https://registry.example/team/", RegistryAddress("registry.example", "team")),
        ("docker://[::1]:5000/a__b/c--d:V.1", RegistryAddress("[::1]:5000", "a__b/c--d", "V.1")),
    ],
)
def test_addresses(url, address):
    assert registry_address(url) == address


@pytest.mark.parametrize(
    "url", ["", "/srv", "s3://bucket", "host:99999/a", "host/a/../b", "host/a?b", "user:secret@host/a"]
)
def test_bad_addresses(url):
    with pytest.raises(UsageError) as caught:
        registry_address(url)

    assert "secret" not in str(caught.value)
