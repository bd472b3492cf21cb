import contextlib

import pytest

from imaginator.server.workers.broker import Broker
from imaginator.server.workers.tickets import MAX_BATCHES, Lease, LeaseLostError, Ticket
from tests.server.servers import eventually

pytestmark = pytest.mark.extended


@pytest.fixture
def client(broker):
    with contextlib.closing(Broker(broker.url)) as client:
        yield client


def posted(client, lease=600):
    ticket = Ticket(client, "amd64", lease)
    ticket.post("the task")
    return ticket


def test_a_ticket_is_claimed_once_even_after_its_lease_has_ended(client):
    ticket = posted(client)
    first = Lease(client, ticket.name, "one")

    assert first.claim() == b"the task"
    assert Lease(client, ticket.name, "one").claim() is None
    assert not ticket.read().is_lost
    first.renew(b"last words\n")
    first.release()

    assert Lease(client, ticket.name, "two").claim() is None
    assert ticket.read()[:3] == ([b"last words"], "one", True)


def test_a_worker_is_held_back_until_the_server_reads(client):
    ticket = posted(client)
    lease = Lease(client, ticket.name, "one")
    lease.claim()

    assert all(lease.renew(b"same\n") for _ in range(MAX_BATCHES))
    assert not lease.renew(b"more\n")
    assert ticket.read().lines == [b"same"] * MAX_BATCHES
    assert ticket.read().lines == []
    assert lease.renew(b"more\n")
    assert ticket.read().lines == [b"more"]


def test_a_gap_in_the_messages_ends_the_attempt(client, broker):
    ticket = posted(client)
    lease = Lease(client, ticket.name, "one")
    lease.claim()
    for line in (b"1\n", b"2\n", b"3\n"):
        lease.renew(line)
    broker.client.zremrangebyscore(f"imaginator:messages:{ticket.name}", 2, 2)

    assert ticket.read()[:3] == ([b"1"], "one", True)


def test_a_worker_stops_when_the_ticket_of_a_dead_server_expires(client, broker):
    ticket = posted(client)
    lease, key = Lease(client, ticket.name, "one"), f"imaginator:ticket:{ticket.name}"
    lease.claim()

    assert broker.client.pexpire(key, 1, xx=True), "it would never expire"
    eventually(lambda: not broker.client.exists(key))

    with pytest.raises(LeaseLostError):
        lease.renew()
