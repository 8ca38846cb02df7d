"""Profiles: how many data and parity shards a segment has."""

import re
from typing import NamedTuple

from raidpoly.codec.reed_solomon import MAX_SHARDS
from raidpoly.errors import RaidpolyError

# A group is a set of k+m disks that hold segments together. Placement puts each disk in at least
# this many, so that many disks share its rebuild, and then in as few more as it can.
GROUPS_PER_DISK = 16


class ProfileError(RaidpolyError, ValueError):
    """Text that is not a usable profile."""


class Profile(NamedTuple):
    k: int
    m: int

    @classmethod
    def parse(cls, text: str) -> "Profile":
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*\+\s*([0-9]{1,9})\s*", text)
        if not match:
            raise ProfileError(f"{text[:40]!r} is not a profile. Write it as k+m, such as 4+2.")
        profile = cls(int(match[1]), int(match[2]))
        if not profile.valid:
            raise ProfileError(
                f"Profile {profile} is out of range. k and m must each be at least 1, "
                f"and k+m at most {MAX_SHARDS}."
            )
        return profile

    @property
    def n(self) -> int:
        return self.k + self.m

    @property
    def valid(self) -> bool:
        return self.k >= 1 and self.m >= 1 and self.n <= MAX_SHARDS

    @property
    def write_quorum(self) -> int:
        """The fewest shards a write settles for: it still survives one more failure."""
        return self.k + 1

    @property
    def record_quorum(self) -> int:
        """The fewest copies of a record: enough to outlive the weakest write it can describe."""
        return min(self.m + 1, self.write_quorum)

    @property
    def fewest_disks(self) -> int:
        """With which writes go on, at the `narrow` profile. No write settles for one copy."""
        return max(2, self.k)

    @property
    def fewest_copies(self) -> int:
        """Of any record that was acknowledged, also while writes were narrow."""
        return min(self.record_quorum, self.fewest_disks)

    @property
    def narrow(self) -> "Profile":
        """For `fewest_disks`. It keeps as much of the parity as fits."""
        m = min(self.m, self.fewest_disks - 1)
        return Profile(self.fewest_disks - m, m)

    @property
    def for_records(self) -> "Profile":
        """With k = 1 the code is replication: one copy on each of the object's n disks."""
        return Profile(1, self.n - 1)

    def __str__(self) -> str:
        return f"{self.k}+{self.m}"


DEFAULT_PROFILE = Profile(4, 2)
