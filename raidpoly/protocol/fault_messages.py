"""The calls that a node answers only when it was started with --allow-faults.

POST /v1/faults                     Empty -> Conditions
POST /v1/faults/condition           SetCondition -> Empty
POST /v1/faults/damage              Damage -> Empty
POST /v1/faults/corrupt             Corrupt -> Corrupted
POST /v1/faults/copy                OnDisk -> Empty
POST /v1/faults/discard-copy        OnDisk -> Empty
POST /v1/faults/rollback            OnDisk -> Empty
POST /v1/faults/wipe                OnDisk -> Empty
POST /v1/faults/kill                Empty -> Empty
"""

from typing import Annotated

from msgspec import Meta, Struct

from raidpoly.protocol.messages import Count, Label, Name
from raidpoly.protocol.reports.simulate import ConditionKind, DamageKind, Harm

MAX_DELAY_SECONDS = 60.0
MAX_SPANS = 4096
Delay = Annotated[float, Meta(ge=0, le=MAX_DELAY_SECONDS)]


class Conditions(Struct, frozen=True):
    by_disk: dict[str, list[ConditionKind]]
    copied: list[str] = []
    """The disks that have a copy to be rolled back to."""


class SetCondition(Struct, frozen=True):
    disk: Label
    kind: ConditionKind
    active: bool = True
    delay_seconds: Delay = 0.0


class Damage(Struct, frozen=True):
    disk: Label
    name: Name
    kind: DamageKind
    spans: Annotated[list[tuple[Count, Count]], Meta(min_length=1, max_length=MAX_SPANS)]
    """The payload's bytes [start, end) to alter. A truncation cuts at the first start."""
    seed: Count


class Corrupt(Struct, frozen=True):
    disk: Label
    file: str | None
    """None for one at random."""
    harm: Harm
    seed: Count


class Corrupted(Struct, frozen=True):
    file: str
    damaged_bytes: int


class OnDisk(Struct, frozen=True):
    disk: Label
