"""The report of an audit or a scrub."""

from typing import Literal

from msgspec import Struct

from raidpoly.protocol.reports.jobs import RepairReport

Kind = Literal[
    "missing", "stray", "misplaced", "truncated", "rotted", "unreadable", "footer", "tampered"
]
Method = Literal[
    "inventory",
    "ben-or-tiwari",
    "listing",
    "blaser-engels",
    "fingerprint",
    "berlekamp-welch",
    "mixed-data",
    "digests",
]


class Affected(Struct, frozen=True, kw_only=True):
    bucket: str
    key: str
    version: str | None
    """None for the null version, the only one in an unversioned bucket."""


class Finding(Struct, kw_only=True):
    """One shard that is not as it should be."""

    kind: Kind
    method: Method
    bucket: str | None
    key: str | None
    """Both are None for a stray. A bucket's record has an empty key; the cluster's, both empty."""
    record: bool
    """Whether the shard is a copy of a record rather than part of an object's bytes."""
    segment: str
    index: int
    node: str | None
    disk: str | None
    path: str | None
    """Of the disk. All three are None for a shard that no disk was free to take."""
    detail: str
    mended: bool = False
    objects: list[Affected] = []
    """The first twenty of the versions and copies that share the segment."""
    more_objects: int = 0


class Group(Struct, frozen=True, kw_only=True):
    """Shards whose fingerprints lie on one polynomial."""

    indices: list[int]
    nodes: list[str]
    disks: list[str]
    true: bool
    """Whether these are the bytes that were uploaded."""


class MixedSegment(Struct, frozen=True, kw_only=True):
    bucket: str
    key: str
    segment: str
    groups: list[Group]


class Unreachable(Struct, frozen=True, kw_only=True):
    node: str
    disk: str
    path: str
    problem: str


class Disagreement(Struct, frozen=True, kw_only=True):
    """An object, or with an empty key a bucket, of which the catalog and the disks differ."""

    bucket: str
    key: str
    detail: str


class Inventory(Struct, kw_only=True):
    """How one disk's list of shards compared with the catalog's."""

    node: str
    disk: str
    method: Method = "inventory"
    shards: int = 0
    moved_bytes: int = 0
    exact: Literal["zero", "explained", "nonzero"] | None = None
    """The difference over ℤ. `explained`: it has the terms that were recovered, and no others."""


class AuditReport(Struct, kw_only=True):
    bucket: str | None = None
    prefix: str = ""
    deep: bool = False
    exact: bool = False
    verdict: Literal["running", "clean", "repaired", "damaged", "incomplete"] = "running"
    summary: str = ""
    """One sentence."""
    next_steps: list[str] = []
    complete: bool = False
    """Whether the audit has ended, and every disk answered."""
    phase: Literal["inventory", "shards", "repair", "recheck", "done"] = "inventory"
    total_bytes: int = 0
    done_bytes: int = 0
    """With `total_bytes`, the progress through the content."""
    methods: list[Method] = []
    """In the order of their first use."""
    checked_segments: int = 0
    checked_records: int = 0
    checked_bytes: int = 0
    """Of shards, so parity counts."""
    moved_bytes: int = 0
    """Between the coordinator and the nodes, in both directions, repair aside."""
    miss_probability: float = 0.0
    """A bound on the chance that a given damaged shard went unseen."""
    counts: dict[Kind, int] = {}
    findings: list[Finding] = []
    """The first thousand. `counts` has them all."""
    unmended_shards: int = 0
    mixed: list[MixedSegment] = []
    unreachable: list[Unreachable] = []
    disk_errors: list[Unreachable] = []
    """Disks that answered, but could not list all that they hold."""
    inventories: list[Inventory] = []
    leftover_shards: int = 0
    """Left by a crash and due to be swept up. They are not findings."""
    kept_shards: int = 0
    """Strays that were set aside because nothing proves them dead."""
    repair: RepairReport | None = None
    catalog_compared: bool = False
    """Whether the catalog was held against the records on the disks, as a deep audit does."""
    catalog_is_behind: bool = False
    """Whether the disks hold records that it knows nothing of. Nothing is repaired then."""
    disagreeing_records: int = 0
    disagreements: list[Disagreement] = []
    """The first thousand."""

    @property
    def ok(self) -> bool:
        """Complete, and with no damage left."""
        return self.verdict in ("clean", "repaired")
