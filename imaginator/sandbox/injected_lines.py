"""Lines that the builder lends inside a file, between two comments, so that no edit makes them ship."""

import re

_FIRST = b"imaginator lends the next lines for one step"
_LAST = b"imaginator's lines end here"


def marked(lines: bytes) -> bytes:
    return b"# %b\n%b\n# %b\n" % (_FIRST, lines.rstrip(b"\n"), _LAST)


def split_lent(content: bytes) -> tuple[bytes, bytes]:
    """The lent lines, whatever was done to them, and all the others."""
    match = _FIRST in content and re.search(
        rb"(?ms)^[^\n]*%b[^\n]*\n(.*?)^[^\n]*%b[^\n]*\n?" % (_FIRST, _LAST), content
    )
    return (match[1], content[: match.start()] + content[match.end() :]) if match else (b"", content)
