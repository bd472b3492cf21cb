"""The bodies of the remote's requests and answers."""

from typing import Annotated, Any

from pydantic import BaseModel, Field

from imaginator.store.expiry import LATEST_TIME
from imaginator.store.records import MAX_RECORD_SIZE
from imaginator.store.remotes.backends.http import MAX_DIGESTS

HEX_DIGEST = "^[0-9a-f]{64}$"
MAX_STREAM_LENGTH = 255

HexDigest = Annotated[str, Field(pattern=HEX_DIGEST)]
UnixTime = Annotated[
    float, Field(ge=0, le=LATEST_TIME, allow_inf_nan=False, description="In seconds since 1970.")
]
ImageName = Annotated[str, Field(min_length=1, max_length=300, examples=["app/web/2025-01-31:09:00:00"])]
RecordId = Annotated[str, Field(pattern="^[0-9a-f]{16}$", description="The record's first 8 bytes.")]


class RemoteFormat(BaseModel):
    format: int = Field(description="The version of the packs and records.")


class StoredPack(BaseModel):
    digest: str
    size: int = Field(description="In bytes.")


class ExpiryNote(BaseModel):
    expires: UnixTime | None = Field(description="In seconds since 1970. `null` is never.")
    decided: int = Field(ge=0, lt=1 << 53, description="Microseconds of Unix time, or 0 if none was set.")


class ConfirmationNote(BaseModel):
    inputs: str = Field(max_length=256)
    confirmed: UnixTime
    evidence: str = Field("", max_length=1 << 19, description="What it takes to confirm it without a cache.")


class StoredRecord(BaseModel):
    key: str
    stamp: str
    id: str
    size: int = Field(description="Of the record, in bytes.")
    expiry: ExpiryNote
    confirmation: ConfirmationNote | None


class ObjectQuestion(BaseModel):
    digests: list[HexDigest] = Field(max_length=MAX_DIGESTS)
    stream: str | None = Field(
        None, min_length=1, max_length=MAX_STREAM_LENGTH, description="Refuse me now if I may not push this."
    )


class MissingObjects(BaseModel):
    missing: list[str]
    partial: list[str] = Field(description="Present, but perhaps without all that is below them.")


class OfferedImage(BaseModel):
    name: ImageName
    record: str = Field(
        max_length=(MAX_RECORD_SIZE + 2) // 3 * 4, description="The record's file, in base64."
    )
    expiry: ExpiryNote
    confirmation: ConfirmationNote


class NewExpiry(ExpiryNote):
    name: ImageName
    id: RecordId


class NewConfirmation(ConfirmationNote):
    name: ImageName
    id: RecordId


class StoredJournal(BaseModel):
    key: str
    journal: int = Field(description="It changes whenever the journal does.")


class JournalAdditions(BaseModel):
    stream: str = Field(min_length=1, max_length=MAX_STREAM_LENGTH)
    number: int = Field(ge=0, description="As listed, or 0 if the stream has no journal.")
    decisions: list[dict[str, Any]] = Field(max_length=100_000)
    signatures: dict[HexDigest, str] = Field(max_length=16, description="DSSE envelopes, by the key's id.")
