"""The logins that docker, skopeo, podman and buildah have left for a registry."""

import json
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from docker.auth import AuthConfig, resolve_index_name
from docker.errors import DockerException

from imaginator.directories import skopeo_login_files
from imaginator.publish.request import PublishError


class Login(NamedTuple):
    user: str
    secret: str
    is_token: bool = False
    """The secret is an OAuth refresh token, which Docker calls an identity token."""


def docker_config_path() -> Path:
    return Path(os.environ.get("DOCKER_CONFIG") or os.path.expanduser("~/.docker")) / "config.json"


def login_for(host: str, repository: str) -> tuple[Path, Login] | None:
    """With the file that gives it."""
    for path in (docker_config_path(), *skopeo_login_files()):
        if (config := _config_in(path)) is None:
            continue
        if path != docker_config_path():
            config["auths"] = _nearest(config["auths"], host, repository)
        if login := _login_in(config, host, path):
            return path, login
    return None


def _config_in(path: Path) -> dict[str, Any] | None:
    # Docker's library would pass over a damaged file in silence, and read files beside the chosen one.
    try:
        config: dict[str, Any] = json.loads(path.read_bytes())
        config["auths"] = {key: _parsed(key, entry) for key, entry in (config.get("auths") or {}).items()}
        config["credHelpers"] = config.get("credHelpers") or {}
    except FileNotFoundError:
        return None
    except OSError as error:
        hint = "check DOCKER_CONFIG and REGISTRY_AUTH_FILE"
        raise PublishError(f"cannot read {path}: {error.strerror}", hint) from None
    except (ValueError, TypeError, AttributeError, DockerException):
        raise PublishError(f"{path} is not a valid Docker configuration", "mend it, or remove it") from None
    return config


def _parsed(key: str, entry: dict[str, str]) -> object:
    """Kubernetes and CI systems also write a plain `username` and `password`."""
    given = {name: value for name, value in entry.items() if value}
    return AuthConfig.parse_auth({key: given}, raise_on_error=True)[key] or given


def _nearest(auths: dict[str, object], host: str, repository: str) -> dict[str, object]:
    """skopeo also keeps logins for a part of a registry, which Docker's library would use for all of it."""
    fitting = {}
    for key, entry in auths.items():
        part = "" if "://" in key else key.partition("/")[2]
        if resolve_index_name(key) == host and (not part or f"{repository}/".startswith(f"{part}/")):
            fitting[part] = entry
    return {host: fitting[max(fitting, key=len)]} if fitting else {}


def _login_in(config: dict[str, Any], host: str, path: Path) -> Login | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            found = AuthConfig(config).resolve_authconfig(host) or {}
    except (ValueError, TypeError, KeyError, AttributeError, DockerException) as error:
        reason = error.__cause__ if isinstance(error, DockerException) else "its answer is malformed"
        raise PublishError(
            f"the credential helper for {host} failed: {reason}",
            f"check credHelpers and credsStore in {path}",
        ) from None
    fields = {key.lower(): str(value) for key, value in found.items() if value}
    if "identitytoken" in fields:
        return Login("", fields["identitytoken"], is_token=True)
    return Login(fields.get("username", ""), fields["password"]) if "password" in fields else None
