"""moto's server, with every request noted, since moto itself checks and keeps little of them."""

import contextlib
import io
import json
import re
import threading
import urllib.parse
from typing import NamedTuple

from tests.services.aws import moto_application, point_aws_at
from tests.services.servers import serving

OWN_ACCOUNT = "123456789012"
_EBS_ACTIONS = (
    ("/blocks/", "PutSnapshotBlock"),
    ("/completion/", "CompleteSnapshot"),
    ("/", "StartSnapshot"),
)


class Request(NamedTuple):
    service: str
    region: str
    action: str
    path: str
    fields: dict
    headers: dict
    body: bytes


class Refusal(NamedTuple):
    code: str
    status: int = 400
    message: str = "refused"
    is_carried_out: bool = False
    """The request takes effect, and only its answer is lost."""


class Aws:
    """`fault(request)` may return a `Refusal`. `edit(request, body)` may change an answer.

    `blocked` has the kinds, `Image` and `Snapshot`, that the account does not let turn public.
    """

    def __init__(self):
        from moto.server import DomainDispatcherApplication

        self.requests, self.fault, self.edit = [], lambda request: None, lambda request, body: body
        self.blocked = set()
        self._moto, self._lock = DomainDispatcherApplication(moto_application), threading.Lock()

    def __call__(self, environment, respond):
        body = environment["wsgi.input"].read(int(environment.get("CONTENT_LENGTH") or 0))
        environment["wsgi.input"] = io.BytesIO(body)
        request = _request(environment, body)
        self.requests.append(request)
        refusal, head = self.fault(request) or self._block_on(request), []
        if not refusal and (asked := re.fullmatch(r"Get(\w+)BlockPublicAccessState", request.action)):
            key = {"Image": "imageBlockPublicAccessState", "Snapshot": "state"}[asked[1]]
            state = "block-new-sharing" if asked[1] in self.blocked else "unblocked"
            respond("200 OK", [])
            return [f"<Response><{key}>{state}</{key}></Response>".encode()]
        if not refusal or refusal.is_carried_out:
            with self._lock:  # moto's models are not made for threads.
                answer = b"".join(self._moto(environment, lambda *given: head.extend(given)))
        if refusal:
            respond(f"{refusal.status} No", [("x-amzn-ErrorType", refusal.code)])
            return [_error(request.service, refusal).encode()]
        edited = self.edit(request, _as_aws_answers(request, answer))
        respond(
            head[0], [pair for pair in head[1] if edited == answer or pair[0].lower() != "content-length"]
        )
        return [edited]

    def _block_on(self, request):
        for kind in self.blocked:
            is_adding = re.search(r"(?i)\badd\b", str(request.fields))
            if request.action == f"Modify{kind}Attribute" and is_adding:
                return Refusal("OperationNotPermitted")
        return None

    def made(self, action, region=None):
        return [r for r in self.requests if r.action == action and region in (None, r.region)]

    def refuse(self, action, refusal, times=10**9, region=None):
        turns = iter(range(times))
        self.fault = lambda request: (
            action in (None, request.action)
            and region in (None, request.region)
            and next(turns, None) is not None
            and refusal
        )

    def recover(self):
        self.fault = lambda request: None

    def client(self, service, region="us-east-1"):
        import boto3

        return boto3.Session().client(service, region)

    def amis(self, region="us-east-1", account=OWN_ACCOUNT):
        from moto.ec2.models import ec2_backends

        return list(ec2_backends[account][region].amis.values())

    def snapshots(self, region="us-east-1", account=OWN_ACCOUNT):
        """But for the one that moto makes up for each AMI."""
        from moto.ec2.models import ec2_backends

        snapshots = ec2_backends[account][region].snapshots
        return sorted(id for id, snapshot in snapshots.items() if not snapshot.from_ami)

    def public_snapshots(self):
        from moto.ec2.models import ec2_backends

        snapshots = ec2_backends[OWN_ACCOUNT]["us-east-1"].snapshots
        return sorted(id for id, each in snapshots.items() if "all" in each.create_volume_permission_groups)


@contextlib.contextmanager
def running_aws(monkeypatch, folder):
    from moto.core.base_backend import BackendDict
    from werkzeug.serving import make_server

    aws = Aws()
    with serving(make_server("127.0.0.1", 0, aws, threaded=True)) as port:
        point_aws_at(port, monkeypatch, folder)
        monkeypatch.setenv("MOTO_EC2_LOAD_DEFAULT_AMIS", "false")
        try:
            yield aws
        finally:
            BackendDict.reset()


def _request(environment, body):
    region, service = re.search(r"/([^/]+)/(\w+)/aws4_request", environment["HTTP_AUTHORIZATION"]).groups()
    path, action, fields = environment["PATH_INFO"], environment["REQUEST_METHOD"], {}
    if service == "ebs" and action != "GET":
        action = next(action for part, action in _EBS_ACTIONS if part in path)
        fields = json.loads(body) if action == "StartSnapshot" else {}
    elif service not in ("ebs", "s3"):
        fields = dict(urllib.parse.parse_qsl(body.decode(), keep_blank_values=True))
        action = fields["Action"]
    headers = {key.removeprefix("HTTP_"): value for key, value in environment.items() if key[:5] == "HTTP_"}
    return Request(service, region, action, path, fields, headers, body)


def _as_aws_answers(request, answer):
    """moto lists disabled AMIs unasked, and gives each AMI a snapshot of its own making."""
    if request.action != "DescribeImages":
        return answer
    if b">disabled<" in answer and request.fields.get("IncludeDisabled") != "true":
        return b"<Response><imagesSet/></Response>"
    registered = re.search(rb" in (snap-\w+)<", answer)
    return re.sub(rb"(?<=<snapshotId>)snap-\w+", registered[1], answer) if registered else answer


def _error(service, refusal):
    error = f"<Error><Code>{refusal.code}</Code><Message>{refusal.message}</Message></Error>"
    return {
        "ebs": json.dumps({"Message": refusal.message}),
        "ec2": f"<Response><Errors>{error}</Errors></Response>",
        "sts": f"<ErrorResponse>{error}</ErrorResponse>",
        "s3": error,
    }[service]
