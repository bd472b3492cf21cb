"""Puts a user's text into a message, so that it can neither break the line nor drive a terminal."""

_MAX_QUOTED = 120


def printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(text: str) -> str:
    return f'"{printable(text[:_MAX_QUOTED])}{"..." if len(text) > _MAX_QUOTED else ""}"'
