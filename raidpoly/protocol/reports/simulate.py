"""Simulated faults, what-if, durability forecasts and drills."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from raidpoly.protocol.reports.jobs import Job
from raidpoly.shards.profile import DEFAULT_PROFILE
from raidpoly.wording import count_text

ConditionKind = Literal["fail", "read-only", "fill", "slow", "hang"]
"""How a disk behaves, until it is restored or its node restarts."""
DamageKind = Literal["rot", "truncate", "misdirect", "lie"]
"""A change to a stored shard. Only repair undoes it."""
Harm = Literal["flip", "zero", "cut"]
"""What `corrupt` does to a file: a byte is flipped, a sector zeroed, or its tail cut off."""
FaultKind = Literal[ConditionKind, DamageKind, "wipe", "kill", "copy", "rollback", "corrupt"]


ViolationKind = Literal[
    "wrong-bytes", "lost-write", "resurrected", "stale-read", "not-healed", "leak", "crash"
]


class Fault(Struct, frozen=True, kw_only=True):
    kind: FaultKind
    node: str
    disk: str | None = None
    """None for a kill."""
    started_ns: int
    delay_seconds: float | None = None
    bucket: str | None = None
    """This and the next four are for damage to a shard."""
    key: str | None = None
    segment: str | None = None
    shard: int | None = None
    damaged_bytes: int | None = None
    file: str | None = None
    """For `corrupt`, with `harm` and `damaged_bytes`: the path within the disk."""
    harm: Harm | None = None

    def describe(self) -> str:
        """Holds users' text."""
        if self.disk is None:
            return f"{self.kind}: node {self.node}"
        place = f"disk {self.disk} on node {self.node}"
        if self.segment:
            shard = f"shard {self.shard} of {self.bucket}/{self.key}"
            return f"{self.kind}: {self.damaged_bytes:,} bytes in {shard}, {place}"
        if self.file:
            hit = f"{self.harm} of {count_text(self.damaged_bytes or 0, 'byte')}"
            return f"{self.kind}: {hit} in {self.file}, {place}"
        delay = f", by {self.delay_seconds * 1000:g} ms" if self.delay_seconds else ""
        return f"{self.kind}: {place}{delay}"


class Restoration(Struct, frozen=True, kw_only=True):
    restored: list[Fault]
    """Ended, or handed to repair."""
    remaining: list[Fault]
    """Those whose node is down. The coordinator cannot start it."""
    jobs: list[Job]
    """The replacements of wiped disks, and the audit of rolled-back and corrupted ones."""


class Casualty(Struct, frozen=True, kw_only=True):
    bucket: str
    key: str
    size_bytes: int
    fate: Literal["degraded", "lost"]
    margin: int
    """How many more disks its weakest segment could lose; negative if it is lost."""
    version: str | None = None


class WhatIf(Struct, frozen=True, kw_only=True):
    disks: list[str]
    """Those taken to fail, on top of any that are down now."""
    unaffected_segments: int
    degraded_segments: int
    lost_segments: int
    lost_bytes: int
    rebuild_bytes: int
    """The shards to be written anew."""
    read_bytes: int
    """What must be read to rebuild them."""
    homeless_bytes: int
    """The part of `rebuild_bytes` that no remaining disk could take."""
    survives_disks: int | None
    unwritable_buckets: list[str]
    objects: list[Casualty]
    """One page, the worst first."""
    cursor: str | None
    """For the next page; None after the last."""
    survives_devices: int | None = None


class Scenario(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What a forecast is made for."""

    profiles: Annotated[list[str], Meta(min_length=1, max_length=16)] = field(
        default_factory=lambda: [str(DEFAULT_PROFILE)]
    )
    disks: Annotated[int, Meta(ge=1, le=10**9)] = 12
    disk_bytes: Annotated[int, Meta(ge=1, le=10**18)] = 8 * 10**12
    annual_failure_rate: Annotated[float, Meta(ge=1e-9, le=100)] = 0.02
    """Failures per disk and year."""
    unreadable_rate: Annotated[float, Meta(ge=0, le=1e-3)] = 1e-14
    """Sectors that become unreadable, per stored bit and year."""
    rebuild_bytes_per_second: Annotated[float, Meta(ge=1, le=1e15)] = 100e6
    scrub_seconds: Annotated[float, Meta(gt=0, le=1e10)] = 7 * 86400.0


class Forecast(Struct, frozen=True, kw_only=True):
    scheme: str
    profile: str
    overhead: float
    """Bytes on the disks per byte stored."""
    usable_bytes: int
    annual_loss_probability: float
    """Of any loss at all. No less than 1e-300, as `mttdl_years` is no more than 1e300."""
    mttdl_years: float
    nines: float
    curve: list[tuple[float, float]]
    """Annual failure rates, each with its annual loss probability."""
    groups: int | None = None
    """How many different sets of k+m disks hold the data."""


class Durability(Struct, frozen=True, kw_only=True):
    scenario: Scenario
    forecasts: list[Forecast]
    assumptions: list[str]


class Violation(Struct, frozen=True, kw_only=True):
    kind: ViolationKind
    key: str | None = None
    detail: str


class DrillReport(Struct, kw_only=True):
    seed: int
    profile: str
    disks: int
    seconds: float
    operations: dict[str, int] = {}
    """Those that succeeded, by kind."""
    errors: dict[str, int] = {}
    """Those that failed, as they may while a fault lasts."""
    verified_bytes: int = 0
    faults: dict[str, int] = {}
    withheld_faults: int = 0
    """Scheduled, but they would have destroyed data or found nothing to act on."""
    violations: list[Violation] = []
    directory: str | None = None
    """Where the logs were kept, after a violation."""
