"""A bucket's settings, which its record carries to the disks."""

from typing import Literal

from msgspec import Struct

from raidpoly.shards.history import History
from raidpoly.shards.retention import BucketLock, LifecycleRule


class PublicAccessBlock(Struct, frozen=True, omit_defaults=True, kw_only=True):
    refuse_acls: bool = False
    ignore_acls: bool = False
    refuse_policy: bool = False
    restrict_policy: bool = False
    """Whether a public policy's grants to everyone are ignored."""


class CorsRule(Struct, frozen=True, omit_defaults=True, kw_only=True):
    origins: list[str]
    methods: list[str]
    headers: list[str] = []
    exposed_headers: list[str] = []
    max_age_seconds: int | None = None
    id: str | None = None


class BucketSettings(Struct, frozen=True, omit_defaults=True, kw_only=True):
    """One field for each subject. Its default is what a bucket of format 1 means."""

    policy: str = ""
    """The JSON, as it was sent."""
    acl: str = ""
    """A canned ACL. Empty for private."""
    has_had_public_objects: bool = False
    """Set before the first object gets an ACL, and never cleared. Until then no such ACL counts."""
    public_access_block: PublicAccessBlock | None = None
    ownership: str = ""
    """S3's ObjectOwnership."""
    cors: list[CorsRule] = []
    tags: dict[str, str] = {}
    quota_bytes: int | None = None
    versioning: Literal["Enabled", "Suspended"] | None = None
    history: History = History()
    lock: BucketLock | None = None
    lifecycle: tuple[LifecycleRule, ...] = ()
