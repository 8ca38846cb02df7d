"""Whether anyone still waits for the call that this thread is serving."""

from collections.abc import Callable
from contextvars import ContextVar

from raidpoly.protocol.messages import NodeError, Problem

is_waiting: ContextVar[Callable[[], bool]] = ContextVar("is_waiting", default=lambda: True)


def require_waiting() -> None:
    """For the moment before a write takes effect.

    A write that was given up, and that a stalled disk finished late, could land after its shard's
    delete or after the sweep that follows a crash. Nothing would know that it is there.
    """
    if not is_waiting.get()():
        raise NodeError(Problem.REFUSED, "the write was given up")
