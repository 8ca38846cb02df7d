"""What a disk's own I/O says of it: a probe that reaches the medium, and the errors of calls."""

import contextlib
import errno
import time
from collections.abc import Iterator
from typing import NamedTuple

from raidpoly.filesystem.ballast import is_shortage
from raidpoly.protocol.messages import Condition

# While a disk is in trouble it is probed this often, so that a passing error soon heals.
RETRY_SECONDS = 1.0
# So many calls in a row must fail before a disk is failing although its probe passes. It is then
# given another chance after a while.
FAILED_WRITES, FAILED_READS = 3, 32
SECOND_CHANCE_SECONDS = 30.0
# A probe may queue behind large writes, so it shows a hang only if those stand still too.
HUNG_SECONDS = 15.0
NO_ANSWER = "the disk does not answer"
_NOT_THE_MEDIUM = (errno.ENOENT, errno.ENODEV, errno.EBUSY, errno.EBADMSG)
_NOT_WRITABLE = (errno.EROFS, errno.EACCES, errno.EPERM)


class Verdict(NamedTuple):
    condition: Condition
    cause: str = ""


WORKING = Verdict(Condition.WORKING)


def verdict_on(error: OSError, *, writing: bool) -> Verdict:
    reason = error.strerror or "I/O error"
    if writing and is_shortage(error):
        return Verdict(Condition.FULL, reason)
    if writing and error.errno in _NOT_WRITABLE:
        return Verdict(Condition.READ_ONLY, reason)
    return Verdict(Condition.FAILING, f"{'writes' if writing else 'reads'} fail: {reason}")


class Evidence:
    """Any thread may report to it. Its counts need not be exact."""

    def __init__(self) -> None:
        self.errors = 0
        self.last_error = ""
        self.is_suspect = True
        """Whether something has happened that the latest probe does not account for."""
        self._probed, self._probed_at = WORKING, 0.0
        self._probing_since: float | None = None
        self._written_at = 0.0
        self._failures = {True: 0, False: 0}
        self._failed_calls, self._failed_at = WORKING, 0.0

    @property
    def verdict(self) -> Verdict:
        now, since = time.monotonic(), self._probing_since
        if since is not None and now - max(since, self._written_at) > HUNG_SECONDS:
            return Verdict(Condition.FAILING, NO_ANSWER)
        if self._probed == WORKING and now - self._failed_at < SECOND_CHANCE_SECONDS:
            return self._failed_calls
        return self._probed

    @contextlib.contextmanager
    def watching(self, *, writing: bool) -> Iterator[None]:
        """Around a call. One that reads has several items, and tells of their success itself."""
        try:
            yield
        except OSError as error:
            self.failed(error, writing=writing)
            raise
        if writing:
            self.succeeded(writing=True)

    def succeeded(self, *, writing: bool) -> None:
        self._failures[writing] = 0
        if writing:
            self._written_at = time.monotonic()

    def failed(self, error: OSError, *, writing: bool) -> None:
        if error.errno in _NOT_THE_MEDIUM or isinstance(error, ConnectionError | TimeoutError):
            return
        self.is_suspect = True
        if is_shortage(error):
            return
        self._count(error)
        self._failures[writing] += 1
        if self._failures[writing] >= (FAILED_WRITES if writing else FAILED_READS):
            self._failed_calls = verdict_on(error, writing=writing)
            self._failed_at = time.monotonic()

    def is_probe_due(self, period_seconds: float) -> bool:
        if self._probed.condition in (Condition.FAILING, Condition.READ_ONLY):
            period_seconds = min(period_seconds, RETRY_SECONDS)
        return self.is_suspect or time.monotonic() - self._probed_at >= period_seconds

    def probe_began(self) -> None:
        self.is_suspect, self._probing_since = False, time.monotonic()

    def probe_ended(self, verdict: Verdict, error: OSError | None) -> None:
        if error and verdict.condition is Condition.FAILING and verdict != self._probed:
            self._count(error)
        if verdict == WORKING and self._probed != WORKING:  # That explains the failed calls.
            self._failures, self._failed_calls = {True: 0, False: 0}, WORKING
        self._probed, self._probed_at, self._probing_since = verdict, time.monotonic(), None

    def _count(self, error: OSError) -> None:
        self.errors += 1
        place = f" ({error.filename})" if error.filename else ""
        self.last_error = f"{error.strerror or 'I/O error'}{place}"
