"""How long versions must stay, and how long they may: locks and lifecycle rules, as stored."""

from typing import Literal

from msgspec import Struct

LockMode = Literal["GOVERNANCE", "COMPLIANCE"]

MAX_RETENTION_YEARS = 100
MAX_RETENTION_DAYS = 365 * MAX_RETENTION_YEARS
MAX_LIFECYCLE_DAYS = 365_000
MAX_RULES = 1000


class Retention(Struct, frozen=True, array_like=True):
    mode: LockMode
    until_ms: int
    """Unix time. Nanoseconds would not reach the dates that clients ask for."""


class Lock(Struct, frozen=True, omit_defaults=True):
    """On one version."""

    retention: Retention | None = None
    legal_hold: bool | None = None
    """None if one was never placed or lifted."""


class BucketLock(Struct, frozen=True, omit_defaults=True):
    """Says that a bucket's versions can be locked. With a mode, each new one is."""

    mode: LockMode | None = None
    days: int = 0
    years: int = 0


class LifecycleRule(Struct, frozen=True, omit_defaults=True, kw_only=True):
    id: str
    enabled: bool = True
    prefix: str = ""
    tags: dict[str, str] = {}
    larger_than: int | None = None
    smaller_than: int | None = None
    has_filter: bool = True
    """False for S3's older form, which has the prefix in the rule. It is only ever told back."""
    days: int | None = None
    date_ms: int | None = None
    """With `days`, when a current version expires."""
    removes_markers: bool | None = None
    """Whether a delete marker goes once it is all that is left of its key."""
    noncurrent_days: int | None = None
    newer_noncurrent: int | None = None
    """How many old versions of a key stay, whatever their age."""
    upload_days: int | None = None
