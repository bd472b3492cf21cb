"""The kinds of remote, by the scheme of their URLs."""

import importlib
import re
from collections.abc import Mapping

from imaginator.errors import UsageError
from imaginator.store.remotes.remote import Remote

# Each module has `open_backend(url)`, and is imported only when it is used.
_MODULES = {"file": "directory", "s3": "s3", "http": "http", "https": "http"}
_IMAGESERVER = "dominator"
_SCHEMES = (*_MODULES, _IMAGESERVER)


def is_imageserver_url(url: str) -> bool:
    return url.lower().startswith(f"{_IMAGESERVER}://")


def open_remote(url: str, dominator: Mapping[str, str] | None = None) -> Remote:
    """Makes no request. A URL without a scheme is a directory.

    Only a caller that can work with an imageserver gives `dominator`, the settings' table of that name.
    """
    if is_imageserver_url(url):
        if dominator is None:
            raise UsageError(
                "an imageserver only takes and gives whole images, so dominator:// cannot be used here",
                "it works with push, pull, --push, --pull-from and ParentRemotes; imagetool does the rest",
            )
        from imaginator.store.remotes.dominator.remote import open_imageserver

        return open_imageserver(url, dominator)
    match = re.match(r"([A-Za-z][A-Za-z0-9+.-]*)://", url)
    # A mistyped URL, or scp's host:/path, would make a folder of that name.
    if not match and (start := re.match(rf"(?:{'|'.join(_SCHEMES)}):|[\w.@+-]+:(?=/)", url, re.IGNORECASE)):
        raise UsageError(
            f'a remote cannot start with "{start[0]}" without "//"',
            hint='write s3://bucket/prefix or https://host, or put "./" before a directory of that name',
        )
    scheme = match[1].lower() if match else "file"
    if scheme not in _MODULES or not url or "\0" in url:
        # Not the whole URL, which may hold a password.
        fault = "that is not the URL of a remote" if scheme in _MODULES else f"a remote cannot be {scheme}://"
        raise UsageError(
            fault, hint=f"give a directory, or a URL with {' or '.join(f'{s}://' for s in _SCHEMES)}"
        )
    return Remote(importlib.import_module(f"{__package__}.{_MODULES[scheme]}").open_backend(url))
