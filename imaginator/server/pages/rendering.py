"""Pages, their addresses and their forms. Whatever a template prints is made legible and escaped here."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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


def own_url(request: Request) -> str:
    """As the visitor reaches the server. The guard has checked the name, and a proxy may speak the TLS."""
    is_secure = "https" in (request.scope["scheme"], request.headers.get("x-forwarded-proto"))
    return f"{'https' if is_secure else 'http'}://{request.headers.get('host', '')}"


def is_web_address(url: str) -> bool:
    """A link of another scheme, such as javascript:, must not be offered."""
    return url.lower().startswith(("http://", "https://", "/", "?"))


async def read_form(request: Request) -> dict[str, str]:
    return dict(parse_qsl((await request.body()).decode(errors="replace")))


async def _path_in_image(request: Request) -> bytes:
    # Starlette would decode it as UTF-8, which a file's name need not be.
    text: str = request.scope["query_string"].decode("latin-1")
    query = dict(parse_qsl(text, encoding="latin-1"))
    return b"/" + query.get("path", "").encode("latin-1").lstrip(b"/")


Form = Annotated[dict[str, str], Depends(read_form)]
PathInImage = Annotated[bytes, Depends(_path_in_image)]


@dataclass
class RefusedForm:
    fields: Mapping[str, str]
    message: str
    hint: str | None
    is_shown: bool = False
    """If its form is no longer on the page, the error stands at the top."""

    def claim(self, form: str) -> bool:
        is_its_own = self.fields.get("form") == form
        self.is_shown |= is_its_own
        return is_its_own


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
    counted=text.counted,
    shell=shlex.quote,
    duration=format_duration,
    relative=text.relative,
    size=format_size,
    utc=text.utc,
)


def render(request: Request, template: str, /, code: int = 200, **values: object) -> HTMLResponse:
    scope = request.scope
    query = quote(scope["query_string"], safe="%&=+/:@")
    common = {
        "visitor": getattr(request.state, "visitor", None),
        "refused": getattr(request.state, "refused", None),
        "here": quote(scope["path"], safe="/:", errors="replace") + (f"?{query}" if query else ""),
        "own_url": own_url(request),
        "without_paths": request.app.state.site.without_paths,
    }
    return HTMLResponse(_TEMPLATES.get_template(f"{template}.html").render(common | values), code)
