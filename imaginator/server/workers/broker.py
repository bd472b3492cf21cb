"""Redis, both as Celery's broker and as the place where workers say that they are there."""

import contextlib
import re
import ssl
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from imaginator.errors import ImaginatorError, UsageError
from imaginator.extras import importing_extra
from imaginator.manifest.project.secrets import Secrets

with importing_extra("workers", "building on workers"):
    import celery
    import redis
    from kombu.exceptions import KombuError
    from redis.backoff import NoBackoff
    from redis.retry import Retry

TASK = "imaginator.build"
CONNECTION_ERRORS = (redis.RedisError, KombuError, ConnectionError, TimeoutError)
_TIMEOUT = 5.0
_TLS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_URL_HINT = "write redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], with the password percent-encoded"

# Times are Redis's own, so the machines' clocks need not agree.
_NOW = "local time = redis.call('TIME'); local now = time[1] * 1000 + math.floor(time[2] / 1000)\n"
_ANNOUNCE = (
    _NOW
    + """
for _, key in ipairs(KEYS) do
    redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
    redis.call('ZADD', key, now + ARGV[2], ARGV[1])
    redis.call('PEXPIRE', key, 60000)
end"""
)
_COUNT = _NOW + "return redis.call('ZCOUNT', KEYS[1], now + 1, '+inf')"


class BrokerError(ImaginatorError):
    """The broker cannot be reached or used."""


class LoginError(BrokerError):
    """Waiting will not help."""


def queue_of(arch: str) -> str:
    return f"imaginator:queue:{arch}"


def _workers_of(arch: str) -> str:
    return f"imaginator:workers:{arch}"


class Broker:
    """Makes no request until it is used. Threads may share one."""

    def __init__(self, url: str) -> None:
        # No error quotes the URL, which may hold a password.
        try:
            parts = urlsplit(url)
            port, options = parts.port or 6379, dict(parse_qsl(parts.query, strict_parsing=True))
        except ValueError:
            raise UsageError("that is not the URL of a broker", _URL_HINT) from None
        database = re.fullmatch(r"/?([0-9]{0,9})", parts.path)
        if parts.scheme not in ("redis", "rediss") or not parts.hostname or not database or parts.fragment:
            raise UsageError("that is not the URL of a broker", _URL_HINT)
        secure, number = parts.scheme == "rediss", int(database[1] or 0)
        if options.keys() - set(_TLS_OPTIONS if secure else ()):
            hint = f"only rediss:// takes any: {', '.join(_TLS_OPTIONS)}"
            raise UsageError("the broker's URL has an unknown option", hint)
        user, password = unquote(parts.username or ""), unquote(parts.password or "")
        host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
        self._name = f"{parts.scheme}://{host}:{port}/{number}"
        self.mask = Secrets({"password": password}).mask
        # Left to itself, Celery would accept any certificate.
        tls: dict[str, Any] = {**options, "ssl_cert_reqs": ssl.CERT_REQUIRED, "ssl_check_hostname": True}
        self._redis = redis.Redis(
            parts.hostname,
            port,
            number,
            username=user or None,
            password=password or None,
            socket_timeout=_TIMEOUT,
            socket_connect_timeout=_TIMEOUT,
            retry=Retry(NoBackoff(), 1),  # For a connection from before a restart.
            protocol=2,
            ssl=secure,
            **(tls if secure else {}),
        )
        login = f"{quote(user, safe='')}:{quote(password, safe='')}@" if user or password else ""
        self.app = _celery_app(self._name.replace("://", f"://{login}"), tls if secure else None)

    def __str__(self) -> str:
        return self._name

    def close(self) -> None:
        self.app.close()
        self._redis.close()

    def check(self) -> None:
        with self._reaching():
            self._redis.ping()

    def run(self, script: str, keys: Sequence[str], *arguments: str | bytes | int) -> Any:
        """Atomically. A script may be run twice, if its answer was lost."""
        with self._reaching():
            return self._redis.register_script(script)(keys, arguments)

    def send(self, arch: str, ticket: str) -> None:
        with self._reaching(), self.app.connection_for_write() as connection:
            connection.ensure_connection(max_retries=0)
            self.app.send_task(TASK, [ticket], queue=queue_of(arch), connection=connection, retry=False)

    def announce(self, worker: str, arches: Sequence[str], seconds: float) -> None:
        """The worker counts as present for that long."""
        self.run(_ANNOUNCE, [*map(_workers_of, arches)], worker, int(seconds * 1000))

    def workers(self, arch: str) -> int:
        return int(self.run(_COUNT, [_workers_of(arch)]))

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except redis.AuthenticationError:
            message = f"the broker {self} refuses the login"
            raise LoginError(message, "check the user and password in its URL") from None
        except (redis.RedisError, KombuError, OSError) as error:
            message = self.mask(f"the broker {self} cannot be used: {str(error).rstrip('.')}")
            raise BrokerError(message, "check that Redis runs there") from None


def _celery_app(url: str, tls: dict[str, Any] | None) -> "celery.Celery[Any]":
    app: celery.Celery[Any] = celery.Celery("imaginator", set_as_current=False, fixups=[])
    app.conf.update(
        # Unlike `broker_url`, these two do not give way to another program's CELERY_BROKER_URL.
        broker_read_url=url,
        broker_write_url=url,
        broker_use_ssl=tls,
        broker_transport_options={
            "socket_timeout": _TIMEOUT,
            "socket_connect_timeout": _TIMEOUT,
            "socket_keepalive": True,
            "unacked_key": "imaginator:unacked",
            "unacked_index_key": "imaginator:unacked-index",
            "unacked_mutex_key": "imaginator:unacked-mutex",
        },
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        task_serializer="json",
        accept_content=["json"],
        task_ignore_result=True,
        # Together: a busy worker takes no message that an idle one could have.
        task_acks_late=True,
        worker_prefetch_multiplier=1,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_enable_remote_control=False,
    )
    return app
