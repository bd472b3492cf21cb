import base64
import json
from urllib.parse import quote, quote_plus

import pytest

from imaginator.manifest.project.secrets import Secrets

VALUE = 'p@ss w/"rd'


@pytest.mark.parametrize(
    "form",
    [VALUE, quote(VALUE, safe=""), quote(VALUE, safe="").lower(), quote_plus(VALUE), json.dumps(VALUE)[1:-1]],
)
def test_encoded_forms_are_masked_and_forbidden(form):
    secrets = Secrets({"A": VALUE})
    assert secrets.mask(f"<{form}>") == "<***>"
    assert form.encode() in secrets.forbidden()


@pytest.mark.parametrize("user", ["u", "us", "use"])
def test_a_password_inside_basic_authentication_is_masked(user):
    header = base64.b64encode(f"{user}:hunter2secret!".encode()).decode()
    masked = Secrets({"A": "hunter2secret"}).mask(header)
    assert len(masked.replace("***", "")) <= len(header) - 16


def test_overlaps_lines_base64_and_urls():
    secrets = Secrets({"A": "abcdef", "B": "defghi", "KEY": "-----BEGIN KEY-----\r\nfirst-line\r\n}\n"})
    assert secrets.mask("abcdefghi, first-line }") == "***, *** }"
    assert secrets.mask(base64.b64encode(b"abcdef").decode()) == "***"
    assert secrets.mask("http://me:word@host:80/a@b") == "http://***@host:80/a@b"
    assert b"first-line" in secrets.forbidden()
    assert b"-----BEGIN KEY-----" not in secrets.forbidden()
