"""moto's servers on loopback, in place of AWS."""

import contextlib
import functools
import os
import threading
import types

from tests.services.servers import serving


@functools.cache
def moto_application(service):
    from moto.server import create_backend_app

    return create_backend_app(service)


@functools.cache
def _api_loader():
    """Each session would parse the descriptions of the APIs anew, which takes longer than most tests."""
    from botocore.loaders import create_loader

    return create_loader()


def point_aws_at(port, monkeypatch, folder):
    """The machine's own keys and settings are never read. Returns the endpoint."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(folder / "none"))
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "test")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint := f"http://127.0.0.1:{port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("botocore.session.create_loader", lambda _: _api_loader())
    return endpoint


@contextlib.contextmanager
def s3_server(monkeypatch, tmp_path):
    """Has a bucket `images`, notes the `requests`, and counts the bytes `received` in their bodies.

    `fault(method, path)` may give an error's status and code, "lost answer" or "cut short".
    `if_match` may change that header before moto sees it.
    """
    import boto3
    from moto.s3.models import s3_backends
    from werkzeug.serving import make_server

    state, moto = (
        types.SimpleNamespace(requests=[], received=0, fault=lambda *_: None, if_match=lambda tag: tag),
        moto_application("s3"),
    )
    one_at_a_time = threading.Lock()  # S3 checks a condition and writes in one step, and moto does not.

    def application(environment, respond):
        method, path = environment["REQUEST_METHOD"], environment["PATH_INFO"]
        state.requests.append(
            (method, path, environment["QUERY_STRING"], environment.get("HTTP_IF_NONE_MATCH"))
        )
        fault = state.fault(method, path)
        if tag := environment.get("HTTP_IF_MATCH"):
            environment["HTTP_IF_MATCH"] = state.if_match(tag)
        with one_at_a_time:
            state.received += int(environment.get("CONTENT_LENGTH") or 0)
            if fault is None:
                return list(moto(environment, respond))
            if fault == "cut short":
                body = b"".join(moto(environment, respond))
                return [body[: len(body) // 2]]
            if fault == "lost answer":
                list(moto(environment, lambda *_: None))
                fault = 503, "SlowDown"
        respond(f"{fault[0]} Error", [])
        return [f"<Error><Code>{fault[1]}</Code><Message>no</Message></Error>".encode()]

    with serving(make_server("127.0.0.1", 0, application, threaded=True)) as port:
        state.endpoint = point_aws_at(port, monkeypatch, tmp_path)
        monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        monkeypatch.setattr("imaginator.store.remotes.backends.files.PAUSES", (0, 0, 0))
        state.client = boto3.Session().client("s3")
        state.client.create_bucket(Bucket="images")
        try:
            yield state
        finally:
            s3_backends.reset()
