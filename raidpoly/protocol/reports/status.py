"""The state of a cluster and of one object."""

from typing import Literal

from msgspec import Struct

from raidpoly.protocol.reports.encryption import Progress
from raidpoly.protocol.reports.jobs import Job, RepairReport
from raidpoly.protocol.reports.members import Change
from raidpoly.protocol.reports.simulate import Fault


class Disk(Struct, frozen=True, kw_only=True):
    id: str
    node: str
    zone: str
    path: str
    membership: str
    """active, draining or removed."""
    state: Literal["online", "lagging", "full", "offline"]
    problem: str | None
    stored_bytes: int
    free_bytes: int
    total_bytes: int
    """Disks on one file system each show an equal part of it, as they do for `free_bytes`."""
    condition: Literal["working", "read-only", "full", "failing", "gone"] = "working"
    cause: str | None = None
    next_step: str | None = None
    behind: bool = False
    """It came back with less than it had acknowledged, and counts for nothing until checked."""
    device: str | None = None
    """Equal for disks that one failing drive would take together."""
    errors: int = 0
    """Failed reads and writes, ever."""
    last_error: str | None = None
    damaged_shards: int = 0
    """Found missing or damaged on it, ever."""
    verified_ns: int | None = None
    """When the latest audit or scrub that read all of it began."""


class Node(Struct, frozen=True, kw_only=True):
    name: str
    url: str
    zone: str
    online: bool
    kernel: str | None
    has_own_secret: bool = False
    """If not, it holds the cluster's."""


class DefaultLock(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What each new version gets. With no mode, only those that a client locks are locked."""

    mode: Literal["governance", "compliance"] | None = None
    days: int = 0
    years: int = 0


class Bucket(Struct, frozen=True, kw_only=True):
    name: str
    profile: str
    objects: int
    size_bytes: int
    public: bool = False
    """Whether a policy or an ACL may open some of it to everyone."""
    quota_bytes: int | None = None
    quota_used_bytes: int | None = None
    """With old versions and unfinished uploads. None if there is no quota."""
    cors_origins: list[str] = []
    versioning: Literal["on", "suspended"] | None = None
    old_versions: int = 0
    """Versions that are not current, and delete markers. `objects` counts neither."""
    old_size_bytes: int = 0
    keep_versions_days: int | None = None
    lifecycle_rules: int = 0
    """Those that are enabled, with the one behind `keep_versions_days`."""
    lock: DefaultLock | None = None


class Survives(Struct, frozen=True, kw_only=True):
    """How many more failures the weakest object survives. None when no data is stored."""

    disks: int | None
    nodes: int | None
    zones: int | None
    devices: int | None = None


class Status(Struct, frozen=True, kw_only=True):
    cluster: str
    health: Literal["healthy", "degraded", "critical"]
    summary: str
    """A sentence or two."""
    warnings: list[str]
    profile: str
    """For new buckets."""
    kernel: str
    survives: Survives
    segments_by_margin: dict[int, int]
    """Data segments by how many more disks they can lose; -1 for fewer than k good shards."""
    degraded_segments: int
    degraded_records: int
    unreadable_segments: int
    buckets: list[Bucket]
    nodes: list[Node]
    disks: list[Disk]
    repair: RepairReport | None
    """The background repair, while this coordinator is running it."""
    jobs: list[Job]
    """Those that are running."""
    changes: list[Change] = []
    """The drains, rebalance and recodes under way."""
    faults: list[Fault] = []
    """The simulated ones that are active."""
    catalog: Literal["sound", "damaged", "outdated"] = "sound"
    """Unless it is sound, nothing is served or deleted until `raidpoly recover` has run."""
    accepts_writes: bool = True
    """In every bucket."""
    verified_ns: int | None = None
    """Everything that is older has been read and checked since. None until it all has been."""
    encryption: Progress = "off"
    narrowed_profiles: dict[str, str] = {}
    """For each profile that too few disks work for, the one that writes take in its place."""


class Shard(Struct, frozen=True, kw_only=True):
    index: int
    role: Literal["data", "parity"]
    state: Literal["good", "owed", "offline"]
    """`owed` is missing or damaged, and queued for repair."""
    disk: str | None
    node: str | None
    path: str | None
    being_checked: bool = False
    """Its disk is `behind`, so it does not count, whatever its state."""


class Segment(Struct, frozen=True, kw_only=True):
    id: str
    offset: int
    size_bytes: int
    profile: str
    margin: int
    shards: list[Shard]


class ObjectMap(Struct, frozen=True, kw_only=True):
    bucket: str
    key: str
    size_bytes: int
    etag: str
    modified_ns: int
    headers: dict[str, str]
    tags: dict[str, str]
    segment_count: int
    segments: list[Segment]
    """One page of them."""
    version: str | None = None
    """None for the null version."""
    lock_mode: str | None = None
    locked_until_ms: int | None = None
    legal_hold: bool = False
