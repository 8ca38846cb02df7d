"""The rules by which a bucket's versioning and object lock may change. No I/O."""

from msgspec.structs import replace

from coordinator.errors import BucketStateError
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.retention import BucketLock


def enabled(settings: BucketSettings, now_ns: int) -> BucketSettings:
    if settings.versioning == "Enabled":
        return settings
    history = replace(settings.history, since_ns=now_ns)
    return replace(settings, versioning="Enabled", history=history)


def suspended(settings: BucketSettings, now_ns: int) -> BucketSettings:
    if settings.lock:
        raise BucketStateError("The bucket has object lock, so its versioning stays on for good.")
    history = settings.history
    history = replace(history, first_suspended_ns=history.first_suspended_ns or now_ns)
    return replace(settings, versioning="Suspended", history=history)


def locked(settings: BucketSettings, lock: BucketLock) -> BucketSettings:
    if settings.versioning != "Enabled":
        raise BucketStateError("Object lock needs versioning. Turn that on first.")
    return replace(settings, lock=lock)
