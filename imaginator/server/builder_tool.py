"""Answers the Dominator's `builder-tool build-image`, on a listener of its own."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping

from pydantic import ValidationError

from imaginator.deadline import Deadline
from imaginator.engine.request import DEFAULT_MAX_SOURCE_AGE
from imaginator.errors import BuildError, CancelledError, ImaginatorError, UsageError
from imaginator.progress import Advanced, Notice
from imaginator.quoting import quoted
from imaginator.server.access.listening import open_socket
from imaginator.server.access.rights import Caller
from imaginator.server.api.builds import sentence_of
from imaginator.server.builds import Build, BuildRequest, BuildState
from imaginator.server.options import ServerOptions
from imaginator.server.service import Service
from imaginator.srpc.credentials import CA_VARIABLE, Credentials, find_credentials
from imaginator.srpc.errors import DENIED, ProtocolError, SrpcError
from imaginator.srpc.gob_types import Fields
from imaginator.srpc.methods import BUILD_IMAGE
from imaginator.srpc.server import Peer, ServerTls, serving
from imaginator.srpc.transport import Transport
from imaginator.store.journals.following import revoked_because
from imaginator.store.journals.journal import Candidate
from imaginator.store.remotes.backends.kinds import is_imageserver_url, open_remote
from imaginator.store.remotes.push.pushing import push

_SHORTEST_LIFE = 15 * 60
"""As in the Go imaginator."""
_NANOSECONDS = 1e9
Log = Callable[[str], None]


@contextlib.contextmanager
def serving_builder_tool(service: Service) -> Iterator[int]:
    """Yields the port."""
    options, settings = service.options, service.loader.survey.project.settings.dominator
    assert options.builder_tool_listen
    urls = [url for url in options.push if is_imageserver_url(url)]
    if not urls:
        hint = "name the site's with --push dominator://HOST"
        raise UsageError("--builder-tool-listen needs an imageserver to deliver to", hint)
    tls = _tls_of(find_credentials(settings), options)
    with (
        open_socket(options.builder_tool_listen) as listening,
        serving(listening, tls, _Answers(service, urls, settings).answer),
    ):
        yield listening.getsockname()[1]


def _tls_of(credentials: Credentials, options: ServerOptions) -> ServerTls:
    if not (ca := options.builder_tool_ca or credentials.ca):
        hint = f"give --builder-tool-ca, or set {CA_VARIABLE} to a file"
        raise UsageError("--builder-tool-listen needs the CA that signs its clients' certificates", hint)
    return ServerTls(credentials.certificates[0], ca, options.builder_tool_identity_ca)


class _Answers:
    def __init__(self, service: Service, urls: list[str], settings: Mapping[str, str]) -> None:
        self._service, self._urls, self._settings = service, urls, settings

    def answer(self, method: str, transport: Transport, peer: Peer) -> None:
        if method != BUILD_IMAGE.name:
            transport.write_line(
                f"this imaginator answers only {BUILD_IMAGE.name}, not {quoted(method)}: use its HTTP API"
            )
        elif not peer.user and not peer.has_access_to(method):
            transport.write_line(DENIED)
        else:
            transport.write_line()
            self._build_image(transport, peer)

    def _build_image(self, transport: Transport, peer: Peer) -> None:
        try:
            request = transport.receive(BUILD_IMAGE.request)
        except ProtocolError as error:
            transport.write_line(f"the request is refused: {error.message}")
            transport.flush()
            raise
        transport.write_line()
        kept = bytearray()

        def log(text: str) -> None:
            kept.extend(text.encode(errors="replace"))
            if request["StreamBuildLog"] and kept:
                transport.send(BUILD_IMAGE.reply, {"BuildLog": kept})
                kept.clear()

        try:
            last = {"ImageName": self._image_for(request, peer, log, transport)}
        except (SrpcError, CancelledError):
            raise
        except ImaginatorError as error:
            last = {"ErrorString": self._service.loader.secrets.mask(str(error))}
        transport.send(BUILD_IMAGE.reply, {"BuildLog": kept, **last})

    def _image_for(self, request: Fields, peer: Peer, log: Log, transport: Transport) -> str:
        # A certificate that lists the method may build any stream, and is no administrator for that.
        caller = Caller(peer.user or "anonymous", peer.groups, is_open=peer.has_access_to(BUILD_IMAGE.name))
        build, _ = self._service.request(caller, _request_of(request))
        try:
            log(f"Building: {request['StreamName']} for: {caller.user}, as build {build.id}\n")
            build = self._follow(build.id, log, transport)
        except SrpcError:
            self._service.queue.withdraw(build.id, caller.user)  # Hanging up is the only way to cancel.
            raise
        name = self._image_of(build)
        self._deliver(name, log, transport.deadline)
        return name

    def _follow(self, number: int, log: Log, transport: Transport) -> Build:
        offset = 0
        while True:
            # In this order, since a build is over only after its last line.
            build, lines = self._service.queue.build(number), self._service.logs.read(number, offset)
            if lines:
                offset += len(lines)
                texts = (sentence_of(json.loads(line)) for line in lines.splitlines())
                log("".join(f"{text}\n" for text in texts if text))
            elif build.is_over:
                return build
            else:
                transport.linger()

    def _image_of(self, build: Build) -> str:
        outcomes = self._service.queue.outcomes(build.id)
        images = [it.image for it in outcomes if it.requested and it.image and not it.error]
        if build.state is BuildState.SUCCEEDED and images:
            return images[0]
        faults = [f"{it.stream}: {it.error}" for it in outcomes if it.error]
        faults += [str(build.error)] if build.error else []
        raise BuildError("; ".join(faults) or f"build {build.id} is {build.state}")

    def _deliver(self, name: str, log: Log, deadline: Deadline) -> None:
        """The build has pushed what it would push anyway. This caller has asked for a trial too."""
        store, notices = self._service.store, list[str]()
        record = store.find(name)
        if revocation := store.journal(record.stream).revocation_of(Candidate.of(record)):
            raise BuildError(f"the build gives {name}, {revoked_because(name, revocation)}")

        def note(event: Advanced | Notice) -> None:
            notices.extend([event.message] if isinstance(event, Notice) else [])

        remotes = [open_remote(url, self._settings) for url in self._urls]
        for transfer in push(store, remotes, [record], note, deadline, named=[name]):
            notices += [f"pushed {name} to {transfer.remote}, as asked"] * (name in transfer.copied)
        log("".join(f"notice: {text}\n" for text in notices))


def _request_of(request: Fields) -> BuildRequest:
    for field in ("ReturnImage", "DisableRecursiveBuild"):
        if request[field]:
            raise UsageError(f"this imaginator does not support {field}", "leave out the flag that sets it")
    expires_in, source_age, timeout = (
        request[field] / _NANOSECONDS for field in ("ExpiresIn", "MaxSourceAge", "MaximumBuildDuration")
    )
    if expires_in < _SHORTEST_LIFE:
        raise UsageError("an image must live for at least 15 minutes", "give a longer -expiresIn")
    try:
        return BuildRequest(
            streams=(request["StreamName"],),
            variables=request["Variables"],
            ref=request["GitBranch"],
            expires_in=expires_in,
            # 0 allows a source of any age. Here the age covers the stream's own packages too.
            max_source_age=source_age or DEFAULT_MAX_SOURCE_AGE,
            timeout=timeout or None,
        )
    except ValidationError as error:
        fault = error.errors()[0]
        raise UsageError(f"the request is invalid: {fault['loc'][0]}: {fault['msg']}") from error
