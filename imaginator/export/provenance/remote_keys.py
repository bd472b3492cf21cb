"""The keys of provenance, as a remote's signed states use them."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from imaginator.export.provenance.envelope import (
    ProvenanceError,
    payload_of,
    read_public_key,
    read_signer,
    sealed,
)
from imaginator.store.journals.signatures import JournalSigner, Trust, TrustedKey

if TYPE_CHECKING:
    from securesystemslib.signer import Key

PAYLOAD_TYPE = "application/vnd.imaginator.stream+json"


def journal_signer(path: Path, passphrase: Callable[[], bytes]) -> JournalSigner:
    signer = read_signer(path, passphrase)
    return JournalSigner(
        _trusted(signer.public_key), lambda state: sealed(state, [signer], PAYLOAD_TYPE).decode()
    )


def trust_in(paths: Sequence[Path], memory: Path | None, *, remembers: bool = True) -> Trust:
    return Trust([_trusted(read_public_key(path)) for path in paths], memory, remembers=remembers)


def _trusted(key: "Key") -> TrustedKey:
    @functools.lru_cache(256)
    def opened(envelope: str) -> bytes | None:
        try:
            kind, payload = payload_of(envelope.encode(errors="replace"), key, "the journal")
        except ProvenanceError:
            return None
        return payload if kind == PAYLOAD_TYPE else None

    return TrustedKey(key.keyid, opened)
