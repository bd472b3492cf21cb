"""A server whose users have one right each."""

import contextlib

from imaginator.deadline import Deadline
from imaginator.image.record import Owners
from imaginator.store.remotes.backends.connection import ServerConnection
from imaginator.store.remotes.backends.http import Server
from imaginator.store.remotes.remote import Remote
from tests.server.servers import serving_site, tokens_of
from tests.trees import draft_of

BUILDERS = {"BuilderUsers": ["builder"], "BuilderGroups": ["building"]}
OWNERS = Owners(("owner",), ("owning",))
_GROUPS = {
    "admin": [],
    "builder": [],
    "in building": ["staff", "building"],
    "owner": [],
    "in owning": ["owning"],
    # A user and a group of the same name have nothing in common.
    "building": ["builder", "owner"],
    "reader": ["staff"],
}
USERS = tuple(_GROUPS)


@contextlib.contextmanager
def serving_team(site, **options):
    """`BUILDERS` may build `app`, and only the administrator `base`. Yields each user's `Api`."""
    site.stream("base")
    site.stream("app", {"owners.json": {"Users": OWNERS.users, "Groups": OWNERS.groups}})
    site.settings(Streams={"app": BUILDERS})
    tokens = tokens_of(site)
    secrets = {user: tokens.create(user, groups, user == "admin") for user, groups in _GROUPS.items()}
    with serving_site(site, **options) as api:
        team = {user: api.holding(secret) for user, secret in secrets.items()}
        team["admin"].service = api.service
        yield team


def remote_of(api):
    return Remote(Server(ServerConnection(api.url, api.token or "")))


def commit(store, tree, stream="app", expires=None, **fields):
    """An image of `OWNERS`, without a build."""
    log = store.path.with_name("build.log")
    log.write_bytes(b"the log\n")
    return store.commit(draft_of(tree, stream, owners=OWNERS, **fields), tree, log, Deadline(), expires)
