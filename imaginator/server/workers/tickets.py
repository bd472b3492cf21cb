"""A ticket is one attempt at a build. Celery's message holds only its name.

imaginator:ticket:<name>    the task (`order`), and who claimed it; it expires unless the server renews it
imaginator:lease:<name>     expires unless the worker renews it
imaginator:messages:<name>  what the worker has sent and the server has not read, in numbered batches

A ticket can be claimed once. So a message that Redis delivers again, as it does after its visibility timeout,
starts nothing. To run a build again, the server writes a new ticket.
"""

import os
from typing import NamedTuple

from imaginator.server.workers.broker import Broker, queue_of

MAX_BATCHES = 32
TICKET_LEASES = 3
"""A ticket outlives its server by this many leases."""

_POST = """
redis.call('HSET', KEYS[1], 'order', ARGV[1], 'lease', ARGV[2])
redis.call('PEXPIRE', KEYS[1], ARGV[3])"""
_RENEW = "for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, ARGV[1]) end"
_READ = """
redis.call('ZREMRANGEBYSCORE', KEYS[3], '-inf', ARGV[1])
return {redis.call('EXISTS', KEYS[1]), redis.call('HGET', KEYS[1], 'claim'), redis.call('EXISTS', KEYS[2]),
        redis.call('LLEN', KEYS[4]), redis.call('ZRANGE', KEYS[3], 0, -1)}"""
_WITHDRAW = "redis.call('DEL', unpack(KEYS))"
_CLAIM = """
local order, lease, claim = unpack(redis.call('HMGET', KEYS[1], 'order', 'lease', 'claim'))
if not order or (claim and claim ~= ARGV[1]) then return false end
redis.call('HSET', KEYS[1], 'claim', ARGV[1])
redis.call('SET', KEYS[2], ARGV[1], 'PX', lease)
return {order, lease}"""
_BEAT = """
if redis.call('EXISTS', KEYS[1]) == 0 or redis.call('GET', KEYS[2]) ~= ARGV[1] then return 'lost' end
redis.call('PEXPIRE', KEYS[2], ARGV[2])
if ARGV[4] == '' then return 'sent' end
if redis.call('ZCARD', KEYS[3]) >= tonumber(ARGV[5]) then return 'full' end
redis.call('ZADD', KEYS[3], ARGV[3], ARGV[3] .. ' ' .. ARGV[4])
redis.call('PEXPIRE', KEYS[3], redis.call('PTTL', KEYS[1]))
return 'sent'"""
_RELEASE = "if redis.call('GET', KEYS[2]) == ARGV[1] then redis.call('DEL', KEYS[2]) end"


def _keys(name: str) -> list[str]:
    return [f"imaginator:{kind}:{name}" for kind in ("ticket", "lease", "messages")]


class Reading(NamedTuple):
    lines: list[bytes]
    worker: str | None
    """Who has claimed the ticket."""
    is_lost: bool
    """Nothing more will come."""
    queued: int
    """The messages in the architecture's queue."""
    is_forgotten: bool = False
    """It is lost since Redis has lost data, and its worker is not to blame."""


class Ticket:
    """The server's side."""

    def __init__(self, broker: Broker, arch: str, lease: float) -> None:
        self.name = os.urandom(16).hex()
        self._broker, self._arch, self._lease = broker, arch, int(lease * 1000)
        self._keys = [*_keys(self.name), queue_of(arch)]
        self._claim: bytes | None = None
        self._read = 0

    def post(self, task: str) -> None:
        self._broker.run(_POST, self._keys, task, self._lease, self._lease * TICKET_LEASES)

    def send(self) -> None:
        self._broker.send(self._arch, self.name)
        self.renew()

    def renew(self) -> None:
        ticket, _, messages, queue = self._keys
        self._broker.run(_RENEW, [ticket, messages, queue], self._lease * TICKET_LEASES)

    def read(self) -> Reading:
        exists, claim, is_leased, queued, batches = self._broker.run(_READ, self._keys, self._read)
        self._claim = self._claim or claim
        worker = self._claim.decode(errors="replace").partition(" ")[2] if self._claim else None
        lines: list[bytes] = []
        for batch in batches:
            number, _, text = batch.partition(b" ")
            # Redis may have restarted from an older snapshot.
            if claim != self._claim or int(number) != self._read + 1:
                return Reading(lines, worker, True, queued, is_forgotten=True)
            self._read += 1
            lines += text.splitlines()
        is_forgotten = not exists or claim != self._claim
        is_lost = is_forgotten or (self._claim is not None and not is_leased)
        return Reading(lines, worker, is_lost, queued, is_forgotten)

    def withdraw(self) -> None:
        """Its worker stops at the next heartbeat."""
        self._broker.run(_WITHDRAW, self._keys[:3])


class LeaseLostError(Exception):
    """The ticket is withdrawn, or the lease ran out."""


class Lease:
    """The worker's side."""

    def __init__(self, broker: Broker, ticket: str, worker: str) -> None:
        self.seconds = 0.0
        self._broker, self._keys = broker, _keys(ticket)
        self._claim = f"{os.urandom(8).hex()} {worker}"
        self._sent = 0

    def claim(self) -> bytes | None:
        """The task, unless the ticket is gone or has been claimed before."""
        if not (answer := self._broker.run(_CLAIM, self._keys, self._claim)):
            return None
        self.seconds = int(answer[1]) / 1000
        return bytes(answer[0])

    def renew(self, batch: bytes = b"") -> bool:
        """Also sends whole lines. After False or a `BrokerError`, the same batch must be given again."""
        answer = self._broker.run(
            _BEAT, self._keys, self._claim, int(self.seconds * 1000), self._sent + 1, batch, MAX_BATCHES
        )
        if answer == b"lost":
            raise LeaseLostError
        if answer == b"full":
            return False
        self._sent += bool(batch)
        return True

    def release(self) -> None:
        self._broker.run(_RELEASE, self._keys, self._claim)
