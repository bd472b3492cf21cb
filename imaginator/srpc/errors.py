"""How a call fails. Messages say "it" of the other side, which whoever reports them names."""

from imaginator.errors import ImaginatorError

DENIED = "access to method denied"
"""The status line, which Go clients compare."""


class SrpcError(ImaginatorError):
    """The call did not succeed."""


class ProtocolError(SrpcError):
    """What arrived is malformed, or past a limit."""


class ConnectionCutError(SrpcError):
    """The connection ended, or fell silent."""

    def __init__(self, message: str, *, is_silence: bool = False) -> None:
        super().__init__(message)
        self.is_silence = is_silence


class CertificateRefusedError(SrpcError):
    """The server does not accept the client's certificate."""


class CallRefusedError(SrpcError):
    """The server answered with an error, whose text is the message. The connection is still usable."""
