"""Runs a standard-library server on loopback for the length of a test."""

import contextlib
import threading


@contextlib.contextmanager
def serving(server):
    """Yields the port."""
    thread = threading.Thread(target=server.serve_forever, args=(0.02,))
    with server:
        thread.start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
            thread.join()
