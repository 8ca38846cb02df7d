"""A bucket's versioning, lock and lifecycle, in the command's words. No I/O."""

from collections.abc import Iterator
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from coordinator.api.auth.rules import actions
from coordinator.api.auth.rules.actions import Action
from coordinator.catalog.namespace import versioning
from coordinator.errors import RefusedError
from raidpoly.protocol.reports.status import DefaultLock
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.retention import (
    MAX_RETENTION_DAYS,
    MAX_RETENTION_YEARS,
    MAX_RULES,
    BucketLock,
    LifecycleRule,
)

KEEP_RULE = "raidpoly-keep-versions"


class HistoryWishes(Struct, forbid_unknown_fields=True, kw_only=True):
    """What is None stays as it is."""

    versioning: Literal["on", "off"] | None = None
    keep_versions_days: (
        Annotated[int, Meta(ge=1, le=MAX_RETENTION_DAYS)] | Literal["forever"] | None
    ) = None
    lock: DefaultLock | Literal["off"] | None = None


def actions_of(wanted: HistoryWishes) -> Iterator[Action]:
    if wanted.versioning or wanted.keep_versions_days or wanted.lock:
        yield actions.PUT_VERSIONING
    if wanted.keep_versions_days:
        yield actions.PUT_LIFECYCLE
    if wanted.lock:
        yield actions.PUT_LOCK_CONFIGURATION


def edited(settings: BucketSettings, wanted: HistoryWishes, now_ns: int) -> BucketSettings:
    """A lock, or a first wish to keep versions, turns versioning on."""
    is_implied = isinstance(wanted.lock, DefaultLock) or (
        wanted.keep_versions_days and not settings.versioning
    )
    if wanted.versioning == "on" or (is_implied and not wanted.versioning):
        settings = versioning.enabled(settings, now_ns)
    elif wanted.versioning == "off" and settings.versioning:
        settings = versioning.suspended(settings, now_ns)
    if isinstance(wanted.lock, DefaultLock):
        settings = versioning.locked(settings, _as_stored(wanted.lock))
    elif wanted.lock and settings.lock:
        settings = versioning.locked(settings, BucketLock())
    if days := wanted.keep_versions_days:
        rules = [rule for rule in settings.lifecycle if rule.id != KEEP_RULE]
        if days != "forever":
            rules.append(LifecycleRule(id=KEEP_RULE, noncurrent_days=days, removes_markers=True))
        if len(rules) > MAX_RULES:
            raise RefusedError(f"The bucket has {MAX_RULES} lifecycle rules. Remove one first.")
        settings = replace(settings, lifecycle=tuple(rules))
    return settings


def keep_versions_days(settings: BucketSettings) -> int | None:
    rules = (rule for rule in settings.lifecycle if rule.id == KEEP_RULE and rule.enabled)
    return next((rule.noncurrent_days for rule in rules), None)


def describe_lock(lock: BucketLock | None) -> DefaultLock | None:
    if lock is None or lock.mode is None:
        return None if lock is None else DefaultLock()
    mode: Literal["governance", "compliance"] = (
        "governance" if lock.mode == "GOVERNANCE" else "compliance"
    )
    return DefaultLock(mode=mode, days=lock.days, years=lock.years)


def _as_stored(lock: DefaultLock) -> BucketLock:
    if lock == DefaultLock():
        return BucketLock()
    is_days = not lock.years and 0 < lock.days <= MAX_RETENTION_DAYS
    is_years = not lock.days and 0 < lock.years <= MAX_RETENTION_YEARS
    if not (lock.mode and (is_days or is_years)):
        raise RefusedError(f"A lock has a mode, and lasts 1 day to {MAX_RETENTION_YEARS} years.")
    return BucketLock(
        "GOVERNANCE" if lock.mode == "governance" else "COMPLIANCE", lock.days, lock.years
    )
