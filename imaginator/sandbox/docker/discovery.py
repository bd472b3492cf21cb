"""Finds the daemon where the `docker` command would, and then where Podman listens."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from docker import APIClient
from docker.context.api import ContextAPI
from docker.context.config import get_current_context_name
from docker.errors import DockerException
from docker.tls import TLSConfig
from docker.utils import kwargs_from_env, version_lt

from imaginator.errors import SandboxError

OLDEST_API = "1.41"
_FIRST_ANSWER_SECONDS = 5
_ANY_ANSWER_SECONDS = 1800  # A commit is silent until it is done.
_START_HINT = "start Docker, or `systemctl --user start podman.socket`, or set DOCKER_HOST"


class DaemonAddress(NamedTuple):
    url: str
    tls: "TLSConfig | None" = None


def usual_sockets() -> list[str]:
    own = os.environ.get("XDG_RUNTIME_DIR")
    rootless = [f"{own}/docker.sock", f"{own}/podman/podman.sock"] if own else []
    return ["/var/run/docker.sock", *rootless, "/run/podman/podman.sock"]


def find_daemon(sockets: Sequence[str]) -> tuple[APIClient, str]:
    """Returns a client and a description. `sockets` are tried only if the user has named no daemon."""
    if named := _named_address():
        return _connect(named)
    faults = []
    for path in filter(os.path.exists, sockets):
        try:
            return _connect(DaemonAddress(f"unix://{path}"))
        except SandboxError as error:
            faults.append(error)
    raise faults[0] if faults else SandboxError(f"no daemon listens at {', '.join(sockets)}", _START_HINT)


def innermost_cause(error: BaseException) -> BaseException:
    """The SDK wraps what requests has wrapped of what urllib3 has wrapped."""
    inner = next((part for part in error.args if isinstance(part, BaseException)), None)
    inner = inner or error.__cause__ or getattr(error, "reason", None)
    return innermost_cause(inner) if isinstance(inner, BaseException) else error


def _named_address() -> DaemonAddress | None:
    if host := os.environ.get("DOCKER_HOST"):
        try:
            return DaemonAddress(host, None if host.startswith("unix:") else kwargs_from_env().get("tls"))
        except DockerException as error:
            raise SandboxError(
                f"cannot use TLS with {host}: {error}",
                "DOCKER_CERT_PATH must hold ca.pem, cert.pem and key.pem",
            ) from error
    name = os.environ.get("DOCKER_CONTEXT") or get_current_context_name()
    if name in ("", "default"):
        return None
    hint = "`docker context ls` lists the contexts"
    try:
        context = ContextAPI.get_context(name)
        address = context and context.Host and DaemonAddress(context.Host, context.TLSConfig)
    except Exception as error:  # The SDK raises nothing narrower.
        raise SandboxError(f"cannot read the Docker context {name}: {error}", hint) from error
    if not address:
        raise SandboxError(f"there is no Docker context {name}", hint)
    return address


def _connect(address: DaemonAddress) -> tuple[APIClient, str]:
    if address.url.startswith("ssh:"):
        raise SandboxError(
            "a daemon cannot be reached by an ssh:// address",
            "forward its socket with `ssh -N -L PATH:/var/run/docker.sock HOST`, and use unix://PATH",
        )
    try:
        with _client(address, OLDEST_API, _FIRST_ANSWER_SECONDS) as probe:
            about = probe.version(api_version=False)
        version, release = str(about["ApiVersion"]), about["Version"]
        too_old = version_lt(version, OLDEST_API)
    except (DockerException, OSError, ValueError, KeyError, TypeError) as error:
        raise _unreachable(address.url, innermost_cause(error)) from error
    name = "Podman" if "Podman" in str(about.get("Components")) else "Docker"
    description = f"{name} {release} at {address.url}"
    if too_old:
        raise SandboxError(f"{description} is too old", "use Docker 20.10, Podman 4, or later")
    if about.get("Os", "linux") != "linux":
        raise SandboxError(f"{description} does not run Linux containers", "switch it to Linux containers")
    return _client(address, version, _ANY_ANSWER_SECONDS), description


def _client(address: DaemonAddress, version: str, timeout: int) -> APIClient:
    client = APIClient(address.url, version, timeout, address.tls or False)
    # The proxy variables are for the steps, and REQUESTS_CA_BUNDLE would replace the daemon's authority.
    client.trust_env = False
    return client


def _unreachable(url: str, cause: BaseException) -> SandboxError:
    if isinstance(cause, PermissionError):
        hint = "`sudo usermod -aG docker $USER` and log in again, which gives all the powers of root"
        return SandboxError(f"you may not use the daemon at {url}", hint)
    if isinstance(cause, KeyError | TypeError):
        return SandboxError(f"what answers at {url} is not a container daemon", _START_HINT)
    reason = getattr(cause, "strerror", None) or str(cause)[:300]
    return SandboxError(f"cannot reach a daemon at {url}: {reason}", _START_HINT)
