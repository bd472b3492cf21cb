"""Pages, their addresses and their forms. Whatever a template prints is made legible and escaped here."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple
from urllib.parse import parse_qsl, quote, urlencode

import jinja2
from fastapi import Depends, Request
from fastapi.responses import HTMLResponse, RedirectResponse
from markupsafe import Markup

from imaginator import __version__
from imaginator.image.paths import shown
from imaginator.server.api import PREFIX
from imaginator.server.pages import text
from imaginator.units import format_duration, format_size

ROWS_A_PAGE = 1000


def address(section: str, name: object = "", /, **query: object) -> str:
    """Empty values are left out of the query. Bytes stay the bytes that they are."""
    path = quote("/".join(filter(None, (section, str(name)))), safe="/:", errors="replace")
    given = urlencode({key: value for key, value in query.items() if value}, safe="/:", errors="replace")
    return f"/{path}?{given}" if given else f"/{path}"


def see(location: str) -> RedirectResponse:
    return RedirectResponse(location, 303)


def local(target: str) -> str:
    """Browsers read a backslash as a slash and drop tabs, so either could lead to another host."""
    is_plain = all("!" <= character <= "~" and character != "\\" for character in target)
    return target if is_plain and target.startswith("/") and not target.startswith("//") else "/"


def is_web_address(url: str) -> bool:
    """A link of another scheme, such as javascript:, must not be offered."""
    return url.lower().startswith(("http://", "https://", "/", "?"))


async def _form(request: Request) -> dict[str, str]:
    return dict(parse_qsl((await request.body()).decode(errors="replace")))


async def _path_in_image(request: Request) -> bytes:
    # Starlette would decode it as UTF-8, which a file's name need not be.
    text: str = request.scope["query_string"].decode("latin-1")
    query = dict(parse_qsl(text, encoding="latin-1"))
    return b"/" + query.get("path", "").encode("latin-1").lstrip(b"/")


Form = Annotated[dict[str, str], Depends(_form)]
PathInImage = Annotated[bytes, Depends(_path_in_image)]


class Rows(NamedTuple):
    """One page of a long table."""

    items: Sequence[Any]
    number: int
    last: int
    total: int


def paged(items: Sequence[Any], number: int) -> Rows:
    last = max(1, -(-len(items) // ROWS_A_PAGE))
    number = max(1, min(number, last))
    return Rows(items[(number - 1) * ROWS_A_PAGE : number * ROWS_A_PAGE], number, last, len(items))


def _printed(value: object) -> object:
    if isinstance(value, bytes):
        return shown(value)
    return value if isinstance(value, Markup | int | float) else text.legible(str(value))


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    finalize=_printed,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.globals.update(address=address, api=PREFIX.lstrip("/"), version=__version__)
_TEMPLATES.filters.update(
    counted=text.counted, duration=format_duration, relative=text.relative, size=format_size, utc=text.utc
)


def render(request: Request, template: str, /, code: int = 200, **values: object) -> HTMLResponse:
    visitor = getattr(request.state, "visitor", None)
    return HTMLResponse(_TEMPLATES.get_template(f"{template}.html").render(values, visitor=visitor), code)
