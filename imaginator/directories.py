"""Where things are kept when nobody says."""

import contextlib
import os
from pathlib import Path

PASSPHRASE = "IMAGINATOR_KEY_PASSPHRASE"
"""The variable that holds the passphrase of a signing key."""


def default_project() -> str:
    """The current directory, unless that is below a project's manifests/ or bootstrap/."""
    with contextlib.suppress(OSError):
        here = Path.cwd()
        for folder in (here, *here.parents):
            settings = folder.parent / "imaginator.yaml"
            if (folder / settings.name).exists():
                break
            if folder.name in ("manifests", "bootstrap") and settings.exists():
                # Settings name commands to run, and anybody can leave some in a folder such as /tmp.
                return str(folder.parent) if settings.lstat().st_uid == folder.stat().st_uid else "."
    return "."


def default_store() -> Path:
    return _chosen("IMAGINATOR_STORE") or _xdg("XDG_DATA_HOME", ".local/share") / "store"


def default_cache() -> Path:
    return _chosen("IMAGINATOR_CACHE_DIR") or _xdg("XDG_CACHE_HOME", ".cache")


def default_state() -> Path:
    return _chosen("IMAGINATOR_STATE_DIR") or _xdg("XDG_STATE_HOME", ".local/state")


def skopeo_login_files() -> list[Path]:
    """Those that can be read, in the order in which skopeo, podman and buildah look at them."""
    paths = [_chosen("REGISTRY_AUTH_FILE"), skopeo_runtime_logins()]
    paths.append(_xdg("XDG_CONFIG_HOME", ".config").parent / "containers/auth.json")
    return [path for path in paths if path and os.access(path, os.R_OK)]


def skopeo_runtime_logins() -> Path | None:
    """Where `skopeo login` writes, unless it is told a file."""
    if folder := _chosen("XDG_RUNTIME_DIR"):
        return folder / "containers/auth.json"
    users = [str(os.getuid())]
    with contextlib.suppress(OSError, ValueError):
        inside, outside, *_ = Path("/proc/self/uid_map").read_text().split()
        users += [outside] if inside in users else []  # Whoever builds as root of a user namespace.
    paths = (Path(f"/run/containers/{user}/auth.json") for user in users)
    return next((path for path in paths if os.access(path, os.R_OK)), None)


def _chosen(variable: str) -> Path | None:
    return Path(value) if (value := os.environ.get(variable)) else None


def _xdg(variable: str, default: str) -> Path:
    # The specification says to ignore a relative path.
    base = os.environ.get(variable, "")
    return (Path(base) if os.path.isabs(base) else Path.home() / default) / "imaginator"
