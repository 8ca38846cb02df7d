"""A disk as the admin API shows it: its condition, the cause, and what to do."""

from typing import Literal

from coordinator.pool.link import DiskLink
from coordinator.topology.disks import DiskView, Membership
from raidpoly.protocol.messages import RELEASED, Condition
from raidpoly.protocol.reports import status

# None of these steps erases anything: a replacement goes into another directory.
_REPLACE = "raidpoly disk replace {id} NEW_DIR, and keep the old drive until that has succeeded"
_AFTER_RELEASE = (
    "Once it is mounted again, it comes back by itself or with: raidpoly disk release {id} --cancel"
)
_NEXT_STEPS = {
    Condition.FULL: (
        "Free space outside the disk's directory, or delete objects that you no longer need, or "
        "run: raidpoly disk add"
    ),
    Condition.READ_ONLY: (
        "It still serves reads. See the kernel's log for why, and mount it for writing again; to "
        "unmount it, run `raidpoly disk release {id}` first. To move off it, run: " + _REPLACE
    ),
    Condition.FAILING: f"See the kernel's log, and check the cable. If it is dead, run: {_REPLACE}",
    Condition.GONE: f"Mount it, and see that its node runs. If it is dead, run: {_REPLACE}",
}


def describe_disk(link: DiskLink, view: DiskView | None = None) -> status.Disk:
    view, condition, history = view or link.view(), link.condition, link.history
    state: Literal["online", "lagging", "full", "offline"] = "online"
    if not view.online:
        state = "offline"
    elif condition is Condition.FULL or view.lagging:
        state = "full" if condition is Condition.FULL else "lagging"
    cause = link.cause
    next_step = _AFTER_RELEASE if cause == RELEASED else _NEXT_STEPS.get(condition)
    if view.membership is Membership.REMOVED:
        next_step = None
    return status.Disk(
        id=link.id,
        node=view.node,
        zone=view.zone,
        path=link.row.path,
        membership=view.membership.value,
        state=state,
        problem=link.problem,
        stored_bytes=view.stored_bytes,
        free_bytes=view.free_bytes,
        total_bytes=link.total_bytes,
        condition=condition.value,
        cause=cause,
        next_step=next_step and next_step.format(id=link.id),
        behind=view.behind,
        device=view.device or None,
        errors=link.errors,
        last_error=link.report.last_error or None if link.report else None,
        damaged_shards=history.damaged_shards,
        verified_ns=history.verified_ns,
    )
