"""token create, list and revoke."""

import json

import pytest

from imaginator.server.access.rights import Caller
from imaginator.server.access.tokens import Tokens, id_of
from tests.store.commands import Commands


@pytest.fixture
def token(tmp_path, monkeypatch):
    monkeypatch.setenv("IMAGINATOR_STATE_DIR", str(tmp_path / "state"))
    with Commands(tmp_path) as commands:
        yield lambda *arguments, **options: commands.run("token", *arguments, **options)


def test_a_token_is_shown_once_listed_and_revoked(token, tmp_path):
    tokens = Tokens(tmp_path / "state")
    assert "is open, on loopback only" in token("list").stderr
    secret = token("create", "ann", "--group", "web", "--group", "db").stdout.removesuffix("\n")
    made = json.loads(token("create", "root", "--admin", "--expires-in", "90d", "--json").stdout)
    assert tokens.caller_for(secret) == Caller("ann", ("web", "db"))
    assert tokens.caller_for(made["token"]) == Caller("root", is_admin=True)
    assert round((tokens.list()[1].expires - tokens.list()[1].created) / 60) == 90 * 24 * 60

    table, listed = token("list").stdout, token("list", "--json").stdout
    assert table.splitlines()[1].split()[:4] == [id_of(secret), "ann", "web,db", "no"]
    assert [(it["id"], it["admin"], it["expires"]) for it in json.loads(listed)] == [
        (id_of(secret), False, None),
        (made["id"], True, made["expires"]),
    ]
    assert secret[-64:] not in table + listed

    assert token("revoke", id_of(secret)).stdout == f"revoked {id_of(secret)} of ann\n"
    token("create", "root")
    assert token("revoke", "--user", "root").stdout.count("revoked") == 2
    assert "lets nobody in" in token("list").stderr


def test_mistakes_change_nothing(token, tmp_path):
    secret = token("create", "ann").stdout.strip()
    for arguments, status, message in [
        (("create", "bob", "--expires-in", "0"), 2, "would have expired already"),
        (("create", ""), 2, "cannot name a user"),
        (("revoke",), 2, "give the ids"),
        (("revoke", "--user", "bob"), 1, '"bob" has no token'),
        (("revoke", id_of(secret), "0123"), 1, 'there is no token "0123"'),
        (("create", "bob", "--state-dir", tmp_path / "state/tokens.json"), 1, "cannot change the tokens"),
    ]:
        assert message in token(*arguments, status=status).stderr
    assert [it.user for it in Tokens(tmp_path / "state").list()] == ["ann"]
