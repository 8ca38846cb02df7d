"""What a lock forbids, and until when. No I/O."""

import datetime
from typing import NamedTuple

from msgspec.structs import replace

from coordinator.catalog.namespace.buckets import Bucket
from coordinator.catalog.transactions.clock import Moment
from coordinator.errors import ForbiddenError, LockedError, RefusedError
from raidpoly.shards.records import DeleteMarker, VersionRecord
from raidpoly.shards.retention import BucketLock, Lock, Retention
from raidpoly.wording import moment_text


class Authority(NamedTuple):
    """What the author of a change may do to history."""

    is_admin: bool = False
    bypasses_governance: bool = False

    def require_admin(self, doing: str) -> None:
        if not self.is_admin:
            raise ForbiddenError(f"{doing} needs an admin key, which may be limited to the bucket.")


WRITER = Authority()


def why_locked(record: VersionRecord, now: Moment, authority: Authority) -> str | None:
    """Why the version cannot be removed."""
    if isinstance(record, DeleteMarker) or not record.lock:
        return None
    if record.lock.legal_hold:
        return "The version is under a legal hold. An admin key can lift it."
    return _why_retained(record.lock.retention, now, authority)


def for_new_version(bucket: Bucket, asked: Lock | None, now: Moment) -> Lock | None:
    if asked:
        require_enabled(bucket)
    default = bucket.settings.lock
    if not (default and default.mode) or (asked and asked.retention):
        return asked
    retention = Retention(default.mode, _end_ms(default, now.at_latest))
    return replace(asked or Lock(), retention=retention)


def with_retention(
    lock: Lock | None, new: Retention | None, now: Moment, authority: Authority
) -> Lock:
    """Whoever may write may lengthen a retention. Any other change must be free to end it."""
    old = lock.retention if lock else None
    is_longer = old and new and new.mode == old.mode and new.until_ms >= old.until_ms
    if not is_longer and (reason := _why_retained(old, now, authority)):
        raise LockedError(reason)
    return replace(lock or Lock(), retention=new)


def with_legal_hold(lock: Lock | None, is_on: bool, authority: Authority) -> Lock:
    if lock and lock.legal_hold and not is_on:
        authority.require_admin("Lifting a legal hold")
    return replace(lock or Lock(), legal_hold=is_on)


def require_enabled(bucket: Bucket) -> None:
    if bucket.settings.lock is None:
        raise RefusedError(
            f"The bucket {bucket.name} has no object lock configuration. "
            f"Turn it on with: raidpoly bucket set {bucket.name} --lock on"
        )


def _why_retained(retention: Retention | None, now: Moment, authority: Authority) -> str | None:
    if retention is None or retention.until_ms <= now.at_earliest * 1000:
        return None
    until = moment_text(retention.until_ms * 10**6)
    if retention.mode == "COMPLIANCE":
        return f"The version is under a compliance lock until {until}. No key can end that sooner."
    if authority.is_admin and authority.bypasses_governance:
        return None
    return (
        f"The version is under a governance lock until {until}. "
        "An admin key can override it with x-amz-bypass-governance-retention: true."
    )


def _end_ms(default: BucketLock, start_seconds: float) -> int:
    start = datetime.datetime.fromtimestamp(start_seconds, datetime.UTC)
    # Counted from the month's first day, because not every year has a 29th of February.
    month = start.replace(year=start.year + default.years, day=1)
    end = month + datetime.timedelta(days=start.day - 1 + default.days)
    return int(end.timestamp() * 1000)
