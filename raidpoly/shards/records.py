"""Records: what the disks must say for the catalog to be rebuilt from them.

A record is the content of a small replicated segment. Of the records about one subject, the one
with the highest sequence is true. Each version of a key is a subject of its own.
"""

import re
import secrets

from msgspec import Struct

from raidpoly.codec import Buffer
from raidpoly.errors import NewerFormatError
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.packing import pack, unpack
from raidpoly.shards.retention import Lock

FORMAT = 1
NULL_VERSION = ""
"""The id of what is written while versioning is off or suspended. S3 calls it `null`."""

_VERSION_ID = re.compile("[0-7][0-9a-f]{31}")


class Extent(Struct, frozen=True, array_like=True, omit_defaults=True):
    """One segment of an object."""

    segment: bytes
    size: int
    digest: bytes
    """Of what is stored, so of the ciphertext if it is encrypted."""
    root: bytes | None = None
    """Given if it is encrypted: that of its table of digests, in the profile of its upload."""

    @property
    def is_encrypted(self) -> bool:
        return self.root is not None


class Checksum(Struct, frozen=True, array_like=True):
    """An S3 checksum, in the words of its headers."""

    algorithm: str
    value: str
    type: str = "FULL_OBJECT"


class Part(Struct, frozen=True, array_like=True):
    number: int
    size: int
    checksum: str | None = None


class Attributes(Struct, frozen=True, omit_defaults=True):
    """What a client says about an object."""

    headers: dict[str, str] = {}
    """Content headers and x-amz-meta-*, by lower-case name."""
    tags: dict[str, str] = {}
    acl: str = ""
    """A canned ACL. Empty for private."""


class ObjectRecord(Struct, frozen=True, omit_defaults=True, tag="object"):
    bucket: str
    key: str
    size: int
    etag: str
    """Without quotes."""
    modified_ns: int
    extents: list[Extent]
    attributes: Attributes
    checksum: Checksum | None = None
    parts: list[Part] = []
    """Empty unless the object came from a multipart upload."""
    upload: bytes | None = None
    """The id of that upload, so that completing it again gets the same answer."""
    version: str = NULL_VERSION
    order: int = 0
    """Its place in the key's history, which a new record keeps. 0 in an unversioned bucket."""
    date_ns: int = 0
    """The catalog's date, if the wall clock was behind it. Ages count from the later of the two."""
    lock: Lock | None = None


class DeleteMarker(Struct, frozen=True, omit_defaults=True, tag="marker"):
    """A version that says that the key holds nothing."""

    bucket: str
    key: str
    modified_ns: int
    version: str = NULL_VERSION
    order: int = 0
    date_ns: int = 0


class BucketRecord(Struct, frozen=True, omit_defaults=True, tag="bucket"):
    bucket: str
    profile: str
    created_ns: int
    location: str = ""
    """The region that its creator named. It is only ever told back."""
    settings: BucketSettings = BucketSettings()


class Tombstone(Struct, frozen=True, omit_defaults=True, tag="tombstone"):
    bucket: str
    key: str
    """Empty when the bucket itself was deleted."""
    version: str = NULL_VERSION


class Member(Struct, frozen=True, array_like=True):
    disk: str
    node: str
    zone: str
    path: str
    state: str


class RecordedKey(Struct, frozen=True):
    access_key: str
    secret_key: str
    role: int
    buckets: list[str] | None
    name: str
    created_ns: int

    def __repr__(self) -> str:
        return f"RecordedKey({self.access_key!r})"


class ClusterRecord(Struct, frozen=True, omit_defaults=True, tag="cluster"):
    profile: str
    """The default for new buckets."""
    members: list[Member]
    added_directories: list[tuple[str, str]] = []
    """Node and path of those that are not in their node's settings."""
    access_keys: list[RecordedKey] = []
    """None on a plain cluster, and no admin key unless it is under a key file."""
    revoked_keys: list[str] = []
    alerts: dict[str, str] = {}
    """The URLs that they go to, by id. None on a plain cluster."""
    node_tokens: dict[str, int] = {}
    """By node, the oldest generation of token that is still good."""


VersionRecord = ObjectRecord | DeleteMarker
Record = ObjectRecord | DeleteMarker | BucketRecord | Tombstone | ClusterRecord


class _Version(Struct, array_like=True):
    format: int


class _Envelope(Struct, array_like=True):
    format: int
    sequence: int
    record: Record


def encode_record(sequence: int, record: Record) -> bytes:
    return pack(_Envelope(FORMAT, sequence, record))


def decode_record(content: Buffer) -> tuple[int, Record]:
    """The sequence and the record."""
    # A small format number is the one byte after the array's header.
    if len(content) > 1 and content[1] != FORMAT:
        version = unpack(content, _Version).format
        if version > FORMAT:
            raise NewerFormatError("A record", version, FORMAT)
    envelope = unpack(content, _Envelope)
    return envelope.sequence, envelope.record


def subject(record: Record) -> tuple[str, str]:
    """The bucket and key that a record speaks of. A bucket has no key; the cluster has neither."""
    if isinstance(record, ClusterRecord):
        return "", ""
    return record.bucket, "" if isinstance(record, BucketRecord) else record.key


def extents_of(record: Record) -> list[Extent]:
    return record.extents if isinstance(record, ObjectRecord) else []


def version_of(record: Record) -> str:
    return NULL_VERSION if isinstance(record, BucketRecord | ClusterRecord) else record.version


def new_version_id(order: int) -> str:
    """It begins with its order, so it names a place in history even once its version is gone."""
    return f"{order:016x}{secrets.token_hex(8)}"


def is_version_id(text: str) -> bool:
    return _VERSION_ID.fullmatch(text) is not None


def order_of(version: str) -> int:
    return int(version[:16], 16)


def version_text(version: str) -> str:
    return version or "null"
