"""Checks that what clients saw of one key is linearizable, as a register."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from raidpoly.protocol.reports.simulate import Violation, ViolationKind

Value = str | None
"""An ETag, or None for no object."""


class Operation(NamedTuple):
    is_write: bool
    value: Value
    started: float
    ended: float
    certain: bool = True
    """False for a write that failed: it took effect by its end, or never."""


_State = tuple[Value, frozenset[int]]
"""What the key holds, and which of the operations under way have taken effect."""


def check_history(key: str, history: list[Operation]) -> list[Violation]:
    """Exact: it finds nothing if and only if some order of the operations explains them all.

    It sweeps through time with the set of possible states, and lets operations take effect only
    when one ends (Lowe's just-in-time linearization). The cost is linear in the history's length,
    and exponential in the number of different writes under way at once.
    """
    # A failed write matters only if someone saw its value.
    seen = {op.value for op in history if not op.is_write}
    history = [op for op in history if op.certain or op.value in seen]
    events = [(op.started, False, number) for number, op in enumerate(history)]
    events += [(op.ended, True, number) for number, op in enumerate(history) if op.ended < math.inf]
    states: set[_State] = {(None, frozenset())}
    under_way: dict[int, Operation] = {}
    violations = []
    for _, is_end, number in sorted(events):
        operation = under_way[number] = history[number]
        if not is_end:
            continue
        reached = _advance(states, under_way, number)
        del under_way[number]
        if not operation.certain:
            reached |= states
        if not reached:
            violations.append(_violation(key, operation, {value for value, _ in states}))
            # Go on as if it had been written, so that one fault is not reported at every read.
            reached = states | {(operation.value, done) for _, done in states}
        states = {(value, done - {number}) for value, done in reached}
    return violations


def _advance(states: Iterable[_State], under_way: dict[int, Operation], goal: int) -> set[_State]:
    """The states in which `goal` has just taken effect, or had already."""
    reached, visited, frontier = set(), set(), list(states)
    last_first = [(n, op) for n, op in under_way.items() if op.is_write]
    last_first.sort(key=lambda write: (write[1].ended, write[0]), reverse=True)
    while frontier:
        value, done = frontier.pop()
        done |= {n for n, op in under_way.items() if not op.is_write and op.value == value}
        if (value, done) in visited:
            continue
        visited.add((value, done))
        if goal in done:
            reached.add((value, done))
        else:
            # Of like writes, such as failed deletes, the first to end may as well go first.
            writes = {(op.value, op.certain): n for n, op in last_first if n not in done}
            frontier += [(written, done | {n}) for (written, _), n in writes.items()]
    return reached


def _violation(key: str, read: Operation, possible: set[Value]) -> Violation:
    kind: ViolationKind = "stale-read"
    if read.value is None:
        kind = "lost-write"
    elif possible == {None}:
        kind = "resurrected"
    expected = " or ".join(sorted(value or "nothing" for value in possible))
    detail = f"a read at {read.started:.3f} s saw {read.value or 'nothing'}, not {expected}"
    return Violation(kind=kind, key=key, detail=detail)
