"""What the pure decisions (placement, health, repair) know about a disk."""

from collections.abc import Mapping
from enum import StrEnum

from msgspec import Struct


class Membership(StrEnum):
    ACTIVE = "active"
    DRAINING = "draining"
    REMOVED = "removed"


# Looking a member up on its class costs more than all the rest of the properties below.
_ACTIVE, _REMOVED = Membership.ACTIVE, Membership.REMOVED


class DiskView(Struct, frozen=True, gc=False):
    id: str
    node: str
    zone: str = ""
    membership: Membership = Membership.ACTIVE
    online: bool = True
    offline_seconds: float = 0.0
    lagging: bool = False
    failing_writes: bool = False
    full: bool = False
    stored_bytes: int = 0
    """Payload that the catalog places here."""
    free_bytes: int = 0
    """Disks on one file system share its free space equally."""
    read_only: bool = False
    failing: bool = False
    """Offline because its I/O fails, which says more than being away does."""
    behind: bool = False
    """It has lost some of what it acknowledged, and which shards is not known yet."""
    device: str = ""
    """Empty if its node does not say."""

    @property
    def failure_unit(self) -> str:
        return self.device or self.id

    @property
    def capacity_bytes(self) -> int:
        """The room that is ours: other users of the file system take theirs out of it."""
        return max(1, self.stored_bytes + self.free_bytes)

    @property
    def fill(self) -> float:
        return self.stored_bytes / self.capacity_bytes

    @property
    def counts(self) -> bool:
        """Whether its shards count towards protection."""
        return self.online and self.membership is not _REMOVED

    @property
    def writable(self) -> bool:
        return self.counts and not self.read_only and not self.full

    @property
    def takes_records(self) -> bool:
        return self.counts and not self.read_only

    @property
    def eager(self) -> bool:
        """Whether it is a good home for a new shard."""
        sound = self.writable and not self.lagging and not self.failing_writes
        return sound and self.membership is _ACTIVE


Disks = Mapping[str, DiskView]
