"""Counts as they are written in messages."""

import time

# Its shards may be the last good ones of something that has been damaged since.
HOLDS_A_REMOVED_DISK = (
    "holds a removed disk. Give another, empty directory, and keep these files until "
    "`raidpoly audit --deep` is clean and no object is missing: `raidpoly rescue` can read them."
)


def inflect(count: int, noun: str, plural: str = "") -> str:
    return noun if count == 1 else plural or f"{noun}s"


def count_text(count: int, noun: str) -> str:
    """As in "1 disk" and "2,000 disks"."""
    return f"{count:,} {inflect(count, noun)}"


def moment_text(nanoseconds: int) -> str:
    """In UTC, since a server does not know its reader's zone."""
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(nanoseconds // 10**9))
