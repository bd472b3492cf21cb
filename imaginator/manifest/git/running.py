"""Runs git so that it never prompts, hangs, or gets a password as an argument."""

import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

from imaginator.errors import UnreachableError, UsageError
from imaginator.image.record import NOTHING
from imaginator.manifest.git.addresses import SCHEMES, GitAddress
from imaginator.programs import run_program
from imaginator.quoting import printable

ANSWER_SECONDS = 15
"""How long a server may take to list its branches."""
SILENCE_SECONDS = 300
_ENVIRONMENT = {
    "LANGUAGE": "C",
    "LC_ALL": "C",
    "GIT_ALLOW_PROTOCOL": ":".join(SCHEMES),
    "GIT_ASKPASS": "",
    "GIT_TERMINAL_PROMPT": "0",
    "GCM_INTERACTIVE": "never",
    "SSH_ASKPASS_REQUIRE": "never",
}
_UNCONFIGURED = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1", "GIT_ATTR_NOSYSTEM": "1"}
_OPTIONS = (
    *("core.hooksPath=/dev/null", "core.attributesFile=/dev/null", "core.fsmonitor=", "safe.directory=*"),
    *("gc.autoDetach=false", "maintenance.autoDetach=false"),
)
# Others say which repository to use, or trace requests along with their credentials.
_FOR_SERVERS = ("GIT_CONFIG_", "GIT_SSH", "GIT_SSL_", "GIT_PROXY_", "GIT_HTTP_")
_HELPER = """!f() { printf 'username=%s\\npassword=%s\\n' "$IMAGINATOR_USER" "$IMAGINATOR_PASSWORD"; }; f"""

_CHECK_URL = "check ManifestUrl"
_FAULTS = (
    ("Host key verification failed", "the host key of {url} is unknown or has changed", "check known_hosts"),
    (
        r"Permission denied \(",
        "{url} accepted no SSH key",
        "give ssh a key that needs no passphrase, or an agent",
    ),
    ("error: 403", "{url} denied access", "check that the account may read this repository"),
    (
        "not found|error: 404|does not appear to be a git|not exported|is this a git repo|not be found",
        "there is no git repository at {url}",
        f"{_CHECK_URL}; some servers also say so of a repository that the account may not read",
    ),
    ("certificate", "the certificate of {url} is not trusted", "name its authority in GIT_SSL_CAINFO"),
)
_OUTAGES = (
    ("Could not resolve (host|proxy)|unable to look up", "the host of {url} is unknown"),
    (
        "Failed to connect|unable to connect|Connection refused|No route to host|is unreachable|timed out",
        "the server of {url} cannot be reached",
    ),
    ("(error:|HTTP|response) (5[0-9][0-9]|429|408)", "the server of {url} is out of service"),
    (
        "Empty reply|Connection (reset|closed)|transfer closed|early EOF|unexpected disconnect|non-properly",
        "the server of {url} broke off",
    ),
)


class GitError(UsageError):
    """git ended with an error that has no better explanation. `said` is its stderr."""

    def __init__(self, said: str, what: str = "git failed", hint: str = "try `git clone` on it") -> None:
        self.said = said
        lines = [line.strip() for line in said.splitlines() if line.strip()]
        cause = next((line for line in lines if line.startswith(("fatal:", "error:"))), "".join(lines[-1:]))
        super().__init__(f"{what}: {printable(cause[:300])}", hint)


def run_locally(repository: Path, *arguments: str, environment: Mapping[str, str] = NOTHING) -> str:
    """Ignores the user's configuration, whose filters and line ends would change the files."""
    try:
        return _run(repository, arguments, {**_UNCONFIGURED, **environment}, (), SILENCE_SECONDS)
    except TimeoutError:
        raise UsageError(f"git {arguments[0]} did not finish", "check the cache directory's disk") from None


def run_against(address: GitAddress, repository: Path, verb: str, *arguments: str) -> str:
    """Runs `ls-remote` or `fetch`, in whose arguments `origin` is the address."""
    options = ["-c", f"remote.origin.url={address.url}", "-c", "fetch.unpackLimit=1"]
    environment = {"IMAGINATOR_USER": address.user, "IMAGINATOR_PASSWORD": address.password or ""}
    if address.password is not None:
        options += ["-c", "credential.helper="]  # The user's helpers would save the password.
    elif address.user:
        options += ["--config-env=credential.username=IMAGINATOR_USER"]
    if address.user or address.password:
        options += ["-c", f"credential.{address.server}.helper={_HELPER}"]  # Not where a redirect leads.
    if not address.server:
        options += ["-c", "remote.origin.uploadpack=git -c 'safe.directory=*' upload-pack"]
    patience = ANSWER_SECONDS if verb == "ls-remote" else SILENCE_SECONDS
    try:
        return _run(repository, (*options, verb, *arguments), environment, _FOR_SERVERS, patience)
    except TimeoutError:
        message = f"{address.url} did not answer for {patience} seconds"
        raise UnreachableError(message, f"{_CHECK_URL} and the network") from None
    except GitError as error:
        raise _explained(error, address) from None


def _explained(error: GitError, address: GitAddress) -> UsageError:
    unset = address.unset and f"{', '.join(address.unset)} had no value: see --variables-file"
    if re.search("Authentication failed|could not read (Username|Password)|error: 401", error.said):
        if address.user or address.password or "could not read" not in error.said:
            hint = "check them in ManifestUrl, the variables file or git's credential helper"
            return UsageError(f"{address.url} refused the user name or password", unset or hint)
        hint = "write https://$USER:$PASSWORD@host/path, and give both in --variables-file"
        return UsageError(f"{address.url} needs a user name and password", unset or hint)
    for pattern, message, hint in _FAULTS:
        if re.search(pattern, error.said.replace(address.url, "")):
            return UsageError(message.format(url=address.url), unset or hint)
    for pattern, message in _OUTAGES:
        if re.search(pattern, error.said.replace(address.url, "")):
            # A variable without a value is the project's fault, whatever the address has become.
            kind = UsageError if unset else UnreachableError
            return kind(message.format(url=address.url), unset or f"{_CHECK_URL} and the network")
    return GitError(error.said, f"{address.url} cannot be fetched", unset or _CHECK_URL)


def _run(
    repository: Path,
    arguments: tuple[str, ...],
    environment: Mapping[str, str],
    inherited: tuple[str, ...],
    patience: float,
) -> str:
    if not shutil.which("git"):
        raise UsageError("git is not installed", "install it")
    kept = {k: v for k, v in os.environ.items() if not k.startswith("GIT_") or k.startswith(inherited)}
    command = [
        # git must not go on writing to a mirror whose lock died with the builder.
        *(["setpriv", "--pdeathsig", "TERM"] if shutil.which("setpriv") else []),
        *("git", f"--git-dir={repository}", *(word for option in _OPTIONS for word in ("-c", option))),
        *arguments,
    ]
    done = run_program(
        command,
        silence=patience,
        cwd=repository.parent if os.access(repository.parent, os.X_OK) else None,
        env={**kept, **_ENVIRONMENT, **environment},
        start_new_session=True,  # ssh then has no terminal to ask at.
        umask=0o022,
    )
    if done.returncode:
        raise GitError(done.stderr.decode(errors="replace"))
    return os.fsdecode(done.stdout)
