"""The catalog's time, which a jump of the wall clock does not move.

Every commit stores it, so coordinators share it, and it goes on after a restart from where it was.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

# How fast the date may run, in seconds per second, to meet a wall clock that says otherwise.
FASTEST_DATE_RATE = 24.0
SLOWEST_DATE_RATE = 0.9


class Moment(NamedTuple):
    running: float
    """Seconds for which the cluster has run. For delays, which are thus never cut short."""
    date: float
    """Unix time, for what must also fall due over downtime. It never goes back, and follows the
    wall clock at a bounded rate: nothing tells a long downtime from a clock that jumped ahead."""
    wall: float
    """What the machine says. Use it beside one of the others, to err on the safe side."""

    @property
    def wall_ns(self) -> int:
        return int(self.wall * 1e9)

    @property
    def at_earliest(self) -> float:
        """Unix time for whether a period has ended: both clocks must say so."""
        return min(self.date, self.wall)

    @property
    def at_latest(self) -> float:
        """Unix time for the start of a period."""
        return max(self.date, self.wall)


class Clock:
    def __init__(
        self,
        wall: Callable[[], float] = lambda: time.time(),
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._wall = wall
        self._monotonic = monotonic
        # One value, because transactions may run on another thread.
        self._last: tuple[float, Moment] | None = None

    def now(self) -> Moment:
        return self._at(self._last, self._monotonic())

    def advance(self, stored_running: float, stored_date: float | None) -> Moment:
        """The present, for a commit. It is no earlier than that of any commit before."""
        instant = self._monotonic()
        own = self._at(self._last, instant)
        date = own.date
        if stored_date is not None:
            date = max(date, stored_date) if self._last else stored_date
        moment = Moment(max(own.running, stored_running), date, own.wall)
        self._last = instant, moment
        return moment

    def _at(self, last: tuple[float, Moment] | None, instant: float) -> Moment:
        wall = self._wall()
        if last is None:
            return Moment(0.0, wall, wall)
        elapsed, before = instant - last[0], last[1]
        earliest = before.date + SLOWEST_DATE_RATE * elapsed
        latest = before.date + FASTEST_DATE_RATE * elapsed
        return Moment(before.running + elapsed, min(max(wall, earliest), latest), wall)
