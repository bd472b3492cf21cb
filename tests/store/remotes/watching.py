"""A remote whose requests a test can count, fail, or interleave with other work."""

from imaginator.store.remotes.backends.directory import open_backend
from imaginator.store.remotes.remote import Remote


class _Watched:
    def __init__(self, backend, before):
        self.url = backend.url
        self._backend, self._before = backend, before

    def __getattr__(self, method):
        def request(*arguments, **options):
            self._before(method, *arguments[:1])
            return getattr(self._backend, method)(*arguments, **options)

        return request


def watched(url, before):
    """`before(method, name)` runs ahead of each request."""
    return Remote(_Watched(open_backend(str(url)), lambda method, name="": before(method, str(name))))
