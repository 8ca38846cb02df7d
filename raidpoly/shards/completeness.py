"""Whether a bucket's versions can be believed about some moment. No I/O."""

from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.history import Subtree
from raidpoly.shards.records import NULL_VERSION
from raidpoly.wording import moment_text


def why_incomplete(settings: BucketSettings, subtree: Subtree, at_ns: int) -> str | None:
    """Why something that was there at that moment may have left no version."""
    if reason := _why_unrecorded(settings, at_ns):
        return reason
    gap = settings.history.gap_in(subtree, at_ns)
    return gap.explain() if gap else None


def why_doubtful(settings: BucketSettings, key: str, version: str, at_ns: int) -> str | None:
    """Why the newest version that is left from before that moment may not have been current."""
    history = settings.history
    if gap := history.gap_of(key, at_ns):
        return gap.explain()
    # Only a null version is replaced without a trace, and only under suspension can one follow
    # a version that has an id.
    if version == NULL_VERSION or at_ns < (history.first_suspended_ns or at_ns + 1):
        return None
    return _why_unrecorded(settings, at_ns)


def _why_unrecorded(settings: BucketSettings, at_ns: int) -> str | None:
    if settings.versioning != "Enabled":
        return f"versioning is {'suspended' if settings.versioning else 'off'}"
    if at_ns < settings.history.since_ns:
        return f"versioning has only been on since {moment_text(settings.history.since_ns + 10**9)}"
    return None
