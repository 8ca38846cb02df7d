"""For which keys and moments a bucket's versions still tell what was there. No I/O.

A removed version leaves no record, so the bucket's record notes a gap in its place. There is room
for a few gaps. Beyond that, neighbours merge into one that covers both, which errs on the side of
calling the history incomplete.
"""

import itertools
from os.path import commonprefix
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from raidpoly.wording import moment_text

MAX_GAPS = 32
MAX_NAME_LENGTH = 200

Cause = Literal["deleted", "expired"]


class Gap(Struct, frozen=True, array_like=True):
    """What was current from `start_ns` until `end_ns` has been removed."""

    cause: Cause
    name: str
    is_prefix: bool
    """Whether it stands for every key that begins with `name`."""
    start_ns: int
    end_ns: int

    def has_key(self, key: str) -> bool:
        return key.startswith(self.name) if self.is_prefix else key == self.name

    def covers(self, other: "Gap") -> bool:
        return (
            self.start_ns <= other.start_ns
            and other.end_ns <= self.end_ns
            and self.has_key(other.name)
            and self.is_prefix >= other.is_prefix
        )

    def explain(self) -> str:
        what = f"a version of {self.name!r}"
        if self.is_prefix:
            what = f"versions under {self.name!r}" if self.name else "versions"
        how = "lifecycle rules have expired" if self.cause == "expired" else "someone has deleted"
        return (
            f"{how} {what} from between {moment_text(self.start_ns)} and {moment_text(self.end_ns)}"
        )


class Subtree(Struct, frozen=True):
    """What a user means by a name: the object of that name, and the folder of that name."""

    name: str

    @property
    def key(self) -> str | None:
        return None if self.name == self.prefix else self.name

    @property
    def prefix(self) -> str:
        return self.name if self.name[-1:] in ("", "/") else f"{self.name}/"

    def meets(self, gap: Gap) -> bool:
        return (
            gap.name.startswith(self.prefix) or gap.has_key(self.prefix) or gap.has_key(self.name)
        )


class History(Struct, frozen=True, omit_defaults=True):
    since_ns: int = 0
    """When versioning was last turned on."""
    first_suspended_ns: int | None = None
    gaps: tuple[Gap, ...] = ()

    def with_gap(self, gap: Gap) -> "History":
        """Itself, if the gap is no news."""
        if len(gap.name) > MAX_NAME_LENGTH:
            gap = replace(gap, name=gap.name[:MAX_NAME_LENGTH], is_prefix=True)
        if gap.start_ns >= gap.end_ns or any(known.covers(gap) for known in self.gaps):
            return self
        gaps = _adding(self.gaps, gap)
        if len(gaps) > MAX_GAPS:
            pairs = (pair for pair in itertools.pairwise(gaps) if pair[0].cause == pair[1].cause)
            gaps = _adding(gaps, min(map(_merged, pairs), key=lambda merged: merged[0])[1])
        return replace(self, gaps=gaps)

    def gap_in(self, subtree: Subtree, at_ns: int) -> Gap | None:
        return next((gap for gap in self._gaps_at(at_ns) if subtree.meets(gap)), None)

    def gap_of(self, key: str, at_ns: int) -> Gap | None:
        return next((gap for gap in self._gaps_at(at_ns) if gap.has_key(key)), None)

    def _gaps_at(self, at_ns: int) -> list[Gap]:
        return [gap for gap in self.gaps if gap.start_ns <= at_ns < gap.end_ns]


def _adding(gaps: tuple[Gap, ...], new: Gap) -> tuple[Gap, ...]:
    others = (gap for gap in gaps if not new.covers(gap))
    return tuple(sorted([new, *others], key=lambda gap: (gap.cause, gap.name, gap.start_ns)))


def _merged(pair: tuple[Gap, Gap]) -> tuple[float, Gap]:
    """With a measure of what merging gives away: little, if they are close in time and in name."""
    one, other = pair
    name = commonprefix([one.name, other.name])  # noqa: RUF071 (Keys are not paths.)
    merged = Gap(
        cause=one.cause,
        name=name,
        is_prefix=one.is_prefix or other.is_prefix or one.name != other.name,
        start_ns=min(one.start_ns, other.start_ns),
        end_ns=max(one.end_ns, other.end_ns),
    )
    return (10**9 + abs(one.end_ns - other.end_ns)) / (1 + len(name)) ** 2, merged
