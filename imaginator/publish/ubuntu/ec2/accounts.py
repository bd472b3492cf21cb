"""Reaches AWS accounts, directly or through a role, and turns what goes wrong into plain messages."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

from imaginator.deadline import Deadline
from imaginator.extras import importing_extra
from imaginator.publish.request import PublishError
from imaginator.publish.ubuntu.options import Role
from imaginator.retry import jittered, retry

with importing_extra("aws", "making AMIs"):
    import botocore.session
    from botocore import credentials, exceptions
    from botocore.config import Config
    from botocore.parsers import ResponseParserError

RETRY_WAITS: tuple[float, ...] = (0.5, 1, 2, 4, 8, 16)
FURTHER_WAITS: tuple[float, ...] = (30,) * 4
"""For something new to become visible, which can take minutes."""
CONNECTIONS = 8
_Result = TypeVar("_Result")
_TRANSIENT_CODES = (
    *("RequestLimitExceeded", "RequestThrottledException", "Throttling", "ThrottlingException"),
    *("ConcurrentLimitExceededException", "RequestTimeout", "RequestTimeoutException"),
)
_DENIED_CODES = ("AccessDenied", "AccessDeniedException", "UnauthorizedOperation")
_TRANSIENT_ERRORS = (exceptions.ConnectionError, exceptions.HTTPClientError)
_SETTINGS = "check the keys, the region and AWS_ENDPOINT_URL, as for the aws command"
# botocore's own retries cannot be interrupted, and know nothing of what is merely not visible yet.
_CONFIG = Config(
    retries={"total_max_attempts": 1, "mode": "standard"},
    connect_timeout=10,
    max_pool_connections=CONNECTIONS,
)


class AwsError(PublishError):
    def __init__(self, message: str, hint: str | None, code: str = "", *, is_transient: bool = False) -> None:
        super().__init__(message, hint)
        self.code, self.is_transient = code, is_transient
        self.is_denial = code in _DENIED_CODES


class Account:
    """Nothing is asked of AWS before the first call."""

    def __init__(self, role: Role | None, home_region: str) -> None:
        self.role, self._home_region = role, home_region
        self._session: botocore.session.Session | None = None
        self._clients: dict[tuple[str, str], Any] = {}
        self._id = role.account if role else ""
        # Clients may be shared between threads, but a session may not.
        self._lock = threading.Lock()

    def id(self, region: str, deadline: Deadline) -> str:
        if not self._id:
            ask = self.client("sts", region).get_caller_identity
            self._id = retrying("tell which AWS account this is", ask, deadline)["Account"]
        return self._id

    def client(self, service: str, region: str) -> Any:
        with self._lock, _trying_to("reach AWS"):
            if (service, region) not in self._clients:
                self._session = self._session or self._new_session()
                try:
                    self._clients[service, region] = self._session.create_client(
                        service, region, config=_CONFIG
                    )
                except ValueError as error:
                    raise AwsError(f"cannot reach AWS: {error}", _SETTINGS) from error
            return self._clients[service, region]

    def _new_session(self) -> botocore.session.Session:
        own = botocore.session.Session()
        if self.role is None:
            return own
        own.set_config_variable("region", own.get_config_variable("region") or self._home_region)
        own.set_default_client_config(_CONFIG)
        assumed = botocore.session.Session()
        assumed.register_component(
            "credential_provider", credentials.CredentialResolver([_RoleProvider(own, self.role)])
        )
        return assumed


class _RoleProvider(credentials.CredentialProvider):
    """Its keys renew themselves, since an upload may outlast the hour that they are good for."""

    def __init__(self, own: botocore.session.Session, role: Role) -> None:
        self._own, self._role = own, role

    def load(self) -> Any:
        keys = self._own.get_credentials()
        if keys is None:
            raise exceptions.NoCredentialsError
        arguments = {"RoleSessionName": "imaginator"}
        if self._role.external_id:
            arguments["ExternalId"] = self._role.external_id
        create: Any = self._own.create_client
        fetcher = credentials.AssumeRoleCredentialFetcher(create, keys, self._role.arn, arguments)
        return credentials.DeferredRefreshableCredentials(fetcher.fetch_credentials, "assume-role")


def retrying(
    action: str, request: Callable[[], _Result], deadline: Deadline, also: Collection[str] = ()
) -> _Result:
    """`also` are the codes by which AWS says that it has not yet heard of something new."""
    failures = itertools.count()

    def is_transient(error: Exception) -> bool:
        is_early = next(failures) < len(RETRY_WAITS)
        return isinstance(error, AwsError) and (error.code in also or (error.is_transient and is_early))

    pauses = jittered(RETRY_WAITS + FURTHER_WAITS)
    return retry(_trying_to(action)(request), pauses, deadline, is_transient=is_transient)


@contextlib.contextmanager
def _trying_to(action: str) -> Iterator[None]:
    try:
        yield
    except exceptions.ClientError as error:
        raise _refusal(action, error) from error
    except exceptions.NoCredentialsError as error:
        hint = "set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        raise AwsError(f"cannot {action}: there are no AWS credentials", hint) from error
    except exceptions.BotoCoreError as error:
        is_transient = isinstance(error, _TRANSIENT_ERRORS)
        raise AwsError(f"cannot {action}: {error}", _SETTINGS, is_transient=is_transient) from error
    except ResponseParserError as error:
        raise AwsError(
            f"cannot {action}: the answer is not one of AWS", _SETTINGS, is_transient=True
        ) from error


def _refusal(action: str, error: exceptions.ClientError) -> AwsError:
    details = error.response.get("Error", {})
    code, status = (
        details.get("Code", ""),
        error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0),
    )
    # A denial ends in a page of encoded text.
    reason = (details.get("Message") or "").partition(" Encoded authorization")[0][:500]
    is_role = error.operation_name == "AssumeRole"
    message = f"cannot {'assume the role' if is_role else action}: {reason} ({code or status})"
    if code in _TRANSIENT_CODES or status == 429 or status >= 500:
        return AwsError(
            message, "AWS is busy or throttles this account: try again later", code, is_transient=True
        )
    if code in _DENIED_CODES:
        trust = ", and check the role's trust policy and the ExternalId" if is_role else ""
        return AwsError(message, f"allow the action {error.operation_name} in IAM{trust}", code)
    return AwsError(message, _SETTINGS if status in (401, 403) else None, code)
