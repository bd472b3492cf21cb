"""Reads pages as a browser would, without one."""

import re
from html import unescape
from html.parser import HTMLParser

MARKUP = "<img src=x onerror=alert(1)>\"'&amp;?#%41{{7}}"
"""Fit for the name of a stream or a file."""


class Document(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self._pieces = [], []
        self.feed(html)
        self.text = " ".join(" ".join(self._pieces).split())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self._pieces.append(data)

    def values(self, tag, attribute):
        return [found[attribute] for name, found in self.elements if name == tag and attribute in found]


def document_of(answer):
    """No page may have an inline script or style, or load anything but the server's own static files."""
    assert answer.headers["Content-Type"] == "text/html; charset=utf-8"
    document = Document(answer.content.decode())
    for tag, attributes in document.elements:
        assert not [name for name in attributes if name == "style" or name.startswith("on")]
        if tag in ("script", "style", "img", "link"):
            assert attributes.get("src", attributes.get("href", "")).startswith("/static/")
    return document


def visit(api, path, status=200, /, **query):
    return document_of(api.ask("GET", path, status, {"Accept": "text/html"}, params=query))


def commands_on(api, path, headers=None):
    """What the Copy buttons would copy."""
    found = re.findall(r"<code>(<span>.*?)</code>", api.ask("GET", path, 200, headers).text)
    return [unescape(re.sub("</?span>", "", it)) for it in found]


def press(api, path, status=303, headers=None, **form):
    return api.ask("POST", path, status, headers, data=form, allow_redirects=False)
