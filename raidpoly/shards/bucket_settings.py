"""A bucket's settings, which its record carries to the disks."""

from typing import Literal

from msgspec import Struct


class BucketSettings(Struct, frozen=True, omit_defaults=True, kw_only=True):
    """One field for each subject. Its default is what a bucket of format 1 means."""

    versioning: Literal["Enabled", "Suspended"] | None = None
