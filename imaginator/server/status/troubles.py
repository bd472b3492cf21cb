"""What is wrong at present, and the webhook that tells of each failure, recovery and new fix once."""

import contextlib
import html
import threading
from collections.abc import Mapping
from typing import Any

import requests

from imaginator.audit.severity import Severity
from imaginator.errors import ImaginatorError
from imaginator.server.history import History
from imaginator.server.status.checks import Checks, CheckSummary

_TIMEOUT_SECONDS = 10
_LINES_OF_TEXT = 20
_STREAMS_IN_TEXT = 5


class Troubles:
    """A subject is `stream NAME`, `project FILE`, or one of the server's periodic tasks."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._lock = threading.Lock()
        self._present: dict[str, str] = history.note("troubles", {})

    def present(self) -> Mapping[str, str]:
        return self._present

    def report(self, subject: str, message: str | None) -> bool:
        """None says that it is well. Returns whether that is news."""
        with self._lock:
            if self._present.get(subject) == message:
                return False
            others = {key: text for key, text in self._present.items() if key != subject}
            self._present = others if message is None else others | {subject: message}
            with contextlib.suppress(ImaginatorError):  # A full disk may be the very trouble.
                self._history.set_note("troubles", self._present)
            return True


class Alerts:
    def __init__(self, url: str, history: History) -> None:
        self._url, self._history = url, history
        self._announced = set(history.note("announced", []))
        self._last_check: CheckSummary | None = None

    def send(self, present: Mapping[str, str]) -> None:
        """Tells what has changed since the last alert that arrived, if anything has."""
        failed = {subject: present[subject] for subject in sorted(present.keys() - self._announced)}
        recovered = sorted(self._announced - present.keys())
        if failed or recovered:
            self._post(_body(failed, recovered))
            self._announced = set(present)
            with contextlib.suppress(ImaginatorError):  # A full disk may be the very trouble.
                self._history.set_note("announced", sorted(present))

    def send_findings(self, checks: Checks) -> None:
        """One that goes away and comes back is told again."""
        if (summary := checks.summary) is self._last_check:
            return
        told, present = set(self._history.note("announced findings", [])), set()
        news: dict[tuple[str, ...], dict[str, Any]] = {}
        for stream, finding in checks.fixable_findings():
            key = f"{finding['id']} {finding['source']} {stream}"
            if key not in told and key not in present:
                facts = {name: finding[name] for name in ("id", "severity", "source", "fixed")}
                news.setdefault(tuple(facts.values()), facts | {"streams": []})["streams"].append(stream)
            present.add(key)
        if news:
            findings = sorted(news.values(), key=lambda it: -Severity[it["severity"].upper()])
            lines = [
                f"{it['id']} ({it['severity']}) in {it['source']} is fixed in {it['fixed']}: "
                + ", ".join(it["streams"][:_STREAMS_IN_TEXT])
                + " and more" * (len(it["streams"]) > _STREAMS_IN_TEXT)
                for it in findings
            ]
            self._post({"text": _text(lines), "failed": [], "recovered": [], "findings": findings})
        if present != told:
            self._history.set_note("announced findings", sorted(present))
        self._last_check = summary

    def _post(self, body: Mapping[str, Any]) -> None:
        # The URL is often the secret, so no message quotes it.
        try:
            with requests.post(
                self._url, json=body, timeout=_TIMEOUT_SECONDS, allow_redirects=False, stream=True
            ) as answer:
                status = answer.status_code
        except (requests.RequestException, ValueError) as error:
            raise ImaginatorError(f"the alert webhook cannot be reached: {type(error).__name__}") from None
        if not 200 <= status < 300:
            raise ImaginatorError(f"the alert webhook answered with HTTP {status}")


def _body(failed: Mapping[str, str], recovered: list[str]) -> dict[str, Any]:
    lines = [f"{subject} failed: {message}" for subject, message in failed.items()]
    lines += [f"{subject} recovered" for subject in recovered]
    return {
        "text": _text(lines),
        "failed": [{"subject": subject, "message": message} for subject, message in failed.items()],
        "recovered": [{"subject": subject} for subject in recovered],
    }


def _text(lines: list[str]) -> str:
    more = [f"and {len(lines) - _LINES_OF_TEXT} more"] if len(lines) > _LINES_OF_TEXT else []
    # Chat services read <…> in this field as a link or a mention.
    return html.escape("\n".join([*lines[:_LINES_OF_TEXT], *more]), quote=False)
