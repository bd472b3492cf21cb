import contextlib
import socket
import time

import pytest

from imaginator.deadline import Deadline
from imaginator.errors import UsageError
from imaginator.srpc import client
from imaginator.srpc.credentials import Credentials
from imaginator.srpc.errors import CallRefusedError, CertificateRefusedError
from imaginator.srpc.gob_types import INT, Struct
from imaginator.srpc.methods import BUILD_IMAGE, CHECK_IMAGE
from tests.server.servers import eventually, serve_command, serving_site
from tests.services.imageserver import imageserver_for_test
from tests.services.site_certificates import Authority
from tests.sites import sh

HOUR = 3600 * 10**9
USUAL = {"ExpiresIn": HOUR, "MaxSourceAge": HOUR, "MaximumBuildDuration": 24 * HOUR, "StreamBuildLog": True}


class BuilderTool:
    def __init__(self, port, certificate, ca):
        self.transport = client.connect("127.0.0.1", port, Credentials((certificate,), ca), Deadline())

    def replies(self, stream, **fields):
        client.begin(self.transport, BUILD_IMAGE)
        self.transport.send(BUILD_IMAGE.request, {"StreamName": stream, **USUAL, **fields})
        client.check_status(self.transport)
        while True:
            yield (reply := self.transport.receive(BUILD_IMAGE.reply))
            if reply["ImageName"] or reply["ErrorString"]:
                return

    def build(self, stream, **fields):
        replies = list(self.replies(stream, **fields))
        return replies[-1] | {
            "BuildLog": b"".join(it["BuildLog"] for it in replies).decode(),
            "count": len(replies),
        }


@pytest.fixture
def imageserver(tmp_path, monkeypatch):
    with imageserver_for_test(tmp_path, monkeypatch) as server:
        yield server


@pytest.fixture
def tool_of(site, gate, imageserver, tmp_path):
    """The real command, with the streams `app`, `bad` and `slow`. Ann and ops may build the first."""
    site.stream("app", {"scripts/10-hi": sh('echo "hello $WHO" | tee /greeting')})
    site.stream("bad", {"scripts/10-no": sh("echo about to fail", "exit 3")})
    app = {"ManifestDirectory": "manifests/app", "BuilderUsers": ["ann"], "BuilderGroups": ["ops"]}
    site.settings(BindMounts=gate.mounts, Streams={"app": app})
    identities = Authority(tmp_path / "identities", "identities")
    options = ["--interval", "0", "--push", imageserver.url, "--builder-tool-listen", "127.0.0.1:0"]
    with (
        serve_command(site, *options, "--builder-tool-identity-ca", identities.pem) as api,
        contextlib.ExitStack() as opened,
    ):

        def tool_of(user, methods=(), groups=(), authority=imageserver.authority):
            tool = BuilderTool(
                tool_of.port, authority.issue(user, methods, groups), imageserver.authority.pem
            )
            opened.callback(tool.transport.close)
            return tool

        tool_of.port = int(api.output.read_text().partition("builder-tool on port ")[2].split()[0])
        tool_of.api, tool_of.identities = api, identities
        yield tool_of


@pytest.mark.extended
def test_an_image_is_built_and_delivered_and_so_is_a_trial(tool_of, imageserver):
    tool = tool_of("ann")
    reply = tool.build("app")
    assert (reply["ErrorString"], reply["ImageName"]) == ("", imageserver.latest("app"))
    assert "| hello" in reply["BuildLog"]
    assert 3000 < imageserver.images[reply["ImageName"]]["ExpiresAt"] - time.time() <= 3600
    trial = tool.build("app", Variables={"WHO": "ann"}, StreamBuildLog=False, MaxSourceAge=0)
    assert reply["ImageName"] != trial["ImageName"] == imageserver.latest("app")
    assert (trial["count"], "| hello ann" in trial["BuildLog"]) == (1, True)


@pytest.mark.extended
def test_the_log_comes_as_the_build_runs_and_hanging_up_cancels(tool_of):
    tool = tool_of("root", ["Imaginator.*"])
    assert any(b"| waiting" in reply["BuildLog"] for reply in tool.replies("slow"))
    tool.transport.close()
    eventually(lambda: tool_of.api.get("builds")[0]["state"] == "cancelled")


@pytest.mark.extended
def test_a_failed_build_or_delivery_is_an_error(tool_of, imageserver):
    tool = tool_of("root", ["*.*"])
    reply = tool.build("bad")
    assert "about to fail" in reply["BuildLog"]
    assert (reply["ImageName"], "10-no" in reply["ErrorString"]) == ("", True)
    imageserver.master = "master.example.org:6971"
    reply = tool.build("app")
    assert (reply["ImageName"], "is a replica" in reply["ErrorString"]) == ("", True)


def test_who_may_build_and_what_is_refused(tool_of, tmp_path):
    def refusal(tool, stream="app", **fields):
        return tool.build(stream, **fields)["ErrorString"]

    ann = tool_of("ann")
    assert "bob may not build or push app" in refusal(tool_of("bob", ["ImageServer.*"], ["guests"]))
    assert "may not build or push bad" in refusal(ann, "bad")
    assert "may not build" in refusal(tool_of("eve", ["*.*"], authority=tool_of.identities))
    assert 'did you mean "app"' in refusal(ann, "apq")
    assert "at least 15 minutes" in refusal(ann, ExpiresIn=10**9)
    assert "does not support ReturnImage" in refusal(ann, ReturnImage=True)
    assert "the request is invalid: ref" in refusal(ann, GitBranch="--upload-pack=x")
    assert "the request is invalid: streams" in refusal(ann, "\udcff")
    for name in (".LocalUpgradeToUnix", "Imaginator.GetDirectedGraph"):
        with pytest.raises(CallRefusedError, match=r"answers only Imaginator\.BuildImage"):
            client.begin(ann.transport, CHECK_IMAGE._replace(name=name))
    with pytest.raises(CallRefusedError, match="a field has the wrong type"):
        client.ask(ann.transport, BUILD_IMAGE._replace(request=Struct("", StreamName=INT)), {"StreamName": 1})
    for user, methods, authority in [
        ("ann", [], Authority(tmp_path / "x", "x")),
        ("ann", ["*"], tool_of.identities),
    ]:
        with pytest.raises(CertificateRefusedError):
            tool_of(user, methods, authority=authority)
    for request, status in [("GET /", b" 400 "), ("CONNECT /_goSRPC_/", b" 405 "), ("CONNECT /x", b" 404 ")]:
        with socket.create_connection(("127.0.0.1", tool_of.port)) as plain:
            plain.sendall(f"{request} HTTP/1.0\n\n".encode())
            assert status in plain.recv(99)
    assert tool_of.api.get("builds") == []
    assert refusal(tool_of("eve", groups=["ops"], authority=tool_of.identities)) == ""


def test_it_needs_an_imageserver_and_a_ca(site, imageserver, monkeypatch):
    monkeypatch.setenv("IMAGINATOR_DOMINATOR_CA", "unverified")
    for push, fault in [((), "needs an imageserver"), ((imageserver.url,), "needs the CA")]:
        with (
            pytest.raises(UsageError, match=fault),
            serving_site(site, push=push, builder_tool_listen="127.0.0.1:0"),
        ):
            pass
