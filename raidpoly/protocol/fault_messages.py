"""The calls that a node answers only when it was started with --allow-faults.

POST /v1/faults                     Empty -> Conditions
POST /v1/faults/condition           SetCondition -> Empty
POST /v1/faults/damage              Damage -> Empty
POST /v1/faults/wipe                Wipe -> Empty
POST /v1/faults/kill                Empty -> Empty
"""

from typing import Annotated

from msgspec import Meta, Struct

from raidpoly.protocol.messages import Count, Label, Name
from raidpoly.protocol.reports.simulate import ConditionKind, DamageKind

MAX_DELAY_SECONDS = 60.0
MAX_SPANS = 4096
Delay = Annotated[float, Meta(ge=0, le=MAX_DELAY_SECONDS)]


class Conditions(Struct, frozen=True):
    by_disk: dict[str, list[ConditionKind]]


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


class Wipe(Struct, frozen=True):
    disk: Label
