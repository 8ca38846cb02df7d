"""Decides, from one status after another, what is worth a message. It does no I/O."""

import itertools
import secrets
from typing import Literal, NamedTuple

from msgspec import Struct

from raidpoly.protocol.messages import RELEASED
from raidpoly.protocol.reports.alerts import AffectedDisk, Kind, Message
from raidpoly.protocol.reports.status import Disk, Status

# A trouble is told of once it has lasted this long in all, so a restart makes no noise.
PATIENCE_SECONDS = 10.0
# It is over after this long without it. Each time that it comes back, that grows by the factor.
QUIET_SECONDS, QUIET_FACTOR, LONGEST_QUIET_SECONDS = 15.0, 6, 3600.0
# Short spells add up unless this much lies between them. One that was told of is kept for longer.
FORGET_SPELL_SECONDS, FORGET_SECONDS = 120.0, 6 * 3600.0
LOW_SPACE_SHARE = 0.15
OVERDUE_PERIODS = 2
MAX_NAMED = 8


class Trouble(Struct):
    """One kind of trouble, with one disk or with the whole cluster."""

    kind: Kind
    disk: AffectedDisk | None
    lasted_seconds: float = 0.0
    quiet_seconds: float = 0.0
    is_told: bool = False
    times_told: int = 0


class Watch(Struct):
    """What must be remembered from one status to the next."""

    troubles: dict[str, Trouble] = {}
    damaged_shards: dict[str, int] = {}
    """Each disk's count, as last seen."""
    unverified_since_ns: dict[str, int] = {}
    """When each disk that has never been verified was first seen to hold data."""


class Sign(NamedTuple):
    kind: Kind
    disk: Disk | None
    sentence: str
    command: str
    is_urgent: bool = False


def signs_in(status: Status, watch: Watch, now_ns: int, scrub_period_seconds: float) -> list[Sign]:
    signs = []
    has_data = status.survives.disks is not None
    if not status.accepts_writes and (has_data or status.buckets or status.catalog != "sound"):
        is_sound = status.catalog == "sound"
        why = next(iter(status.warnings), "") if is_sound else ""
        command = "raidpoly status" if is_sound else "raidpoly recover"
        signs.append(Sign("writes", None, f"Writes are refused. {why}".strip(), command))
    if status.unreadable_segments:
        sentence = "Some objects cannot be read in full."
        signs.append(Sign("damage", None, sentence, "raidpoly repair", is_urgent=True))
    for disk in status.disks:
        signs += _signs_of_condition(disk)
        signs += _signs_of_damage(disk, status, watch)
        if disk.stored_bytes and disk.state != "offline":
            since_ns = disk.verified_ns or watch.unverified_since_ns.setdefault(disk.id, now_ns)
            if now_ns - since_ns > OVERDUE_PERIODS * scrub_period_seconds * 1e9:
                sentence = f"{_name(disk)} is overdue for its scrub, so damage may go unseen."
                signs.append(Sign("scrub", disk, sentence, "raidpoly audit"))
    return signs


def _signs_of_condition(disk: Disk) -> list[Sign]:
    if disk.condition in ("failing", "gone", "read-only"):
        sentence = (
            f"{_name(disk)} is {disk.condition}: {(disk.cause or 'no cause is known').rstrip('.')}."
        )
        command = f"raidpoly disk replace {disk.id} NEW_DIR"
        if disk.cause == RELEASED:
            command = f"raidpoly disk release {disk.id} --cancel"
        return [Sign("disk", disk, sentence, command)]
    if disk.membership == "active" and disk.free_bytes < LOW_SPACE_SHARE * disk.total_bytes:
        used = 1 - disk.free_bytes / disk.total_bytes
        return [Sign("space", disk, f"{_name(disk)} is {used:.0%} full.", "raidpoly disk add DIR")]
    if disk.condition == "full":
        return [Sign("space", disk, f"{_name(disk)} is full.", "raidpoly disk add DIR")]
    return []


def _signs_of_damage(disk: Disk, status: Status, watch: Watch) -> list[Sign]:
    """Repair may mend it between two looks, so it goes by the count of what was ever found."""
    found = disk.damaged_shards - watch.damaged_shards.get(disk.id, disk.damaged_shards)
    watch.damaged_shards[disk.id] = disk.damaged_shards
    earlier = watch.troubles.get(f"damage {disk.id}")
    is_unmended = bool(status.degraded_segments or status.degraded_records)
    if found > 0 or (earlier and earlier.is_told and not earlier.quiet_seconds and is_unmended):
        sentence = f"{_name(disk)} had shards that were missing or damaged."
        return [Sign("damage", disk, sentence, "raidpoly audit --repair", is_urgent=True)]
    return []


def advance(
    watch: Watch, signs: list[Sign], seconds: float, *, is_partial: bool = False
) -> tuple[list[Sign], list[Trouble]]:
    """The troubles to tell of now, and those that are over. A partial look ends none."""
    present = {f"{sign.kind} {sign.disk.id if sign.disk else ''}": sign for sign in signs}
    begun, ended = [], []
    for name, sign in present.items():
        if trouble := watch.troubles.get(name):
            trouble.lasted_seconds += 0 if trouble.is_told else seconds
        else:
            trouble = watch.troubles[name] = Trouble(
                sign.kind, _affected(sign.disk) if sign.disk else None
            )
        trouble.quiet_seconds = 0.0
        if not trouble.is_told and (sign.is_urgent or trouble.lasted_seconds >= PATIENCE_SECONDS):
            trouble.is_told = True
            trouble.times_told += 1
            begun.append(sign)
    for name in [] if is_partial else sorted(watch.troubles.keys() - present.keys()):
        trouble = watch.troubles[name]
        trouble.quiet_seconds += seconds
        growth = QUIET_FACTOR ** min(max(trouble.times_told - 1, 0), 8)
        needed_seconds = min(QUIET_SECONDS * growth, LONGEST_QUIET_SECONDS)
        if trouble.is_told and trouble.quiet_seconds >= needed_seconds:
            ended.append(trouble)
            trouble.is_told, trouble.lasted_seconds = False, 0.0
        if trouble.quiet_seconds > (FORGET_SECONDS if trouble.times_told else FORGET_SPELL_SECONDS):
            del watch.troubles[name]
    return begun, ended


_TITLES: dict[Kind, tuple[str, str]] = {
    "disk": ("a disk has failed", "a disk's failure is over"),
    "damage": ("damage was found", "the damage is mended"),
    "space": ("space is running low", "there is enough space again"),
    "writes": ("writes are refused", "writes are accepted again"),
    "scrub": ("the scrub is overdue", "the scrub has caught up"),
    "test": ("this is a test", ""),
}


def messages_about(
    begun: list[Sign], ended: list[Trouble], cluster: str, status: Status | None, now_ns: int
) -> list[Message]:
    """One for each kind, however many disks a node takes with it."""
    members = {disk.id for disk in status.disks} if status else set()

    def compose(
        kind: Kind,
        state: Literal["firing", "resolved"],
        disks: list[AffectedDisk],
        sentences: list[str],
        command: str | None,
    ) -> Message:
        title = f"raidpoly: {_TITLES[kind][state == 'resolved']}"
        others = [f"The same goes for {len(sentences) - MAX_NAMED} more disks."]
        lines = [*sentences[:MAX_NAMED], *others * (len(sentences) > MAX_NAMED)]
        lines += [status.summary if status else "", f"Run: {command}" if command else ""]
        return Message(
            id=secrets.token_hex(8),
            cluster=cluster,
            kind=kind,
            state=state,
            time_ns=now_ns,
            title=title,
            text="\n".join(filter(None, [f"{title} in cluster {cluster}.", *lines])),
            disks=disks,
            survives_disks=status.survives.disks if status else None,
            command=command,
        )

    messages = []
    for kind, found in itertools.groupby(sorted(begun, key=_kind), _kind):
        signs = list(found)
        disks = [_affected(sign.disk) for sign in signs if sign.disk]
        messages.append(
            compose(kind, "firing", disks, [s.sentence for s in signs], signs[0].command)
        )
    for kind, troubles in itertools.groupby(sorted(ended, key=_kind), _kind):
        disks = [trouble.disk for trouble in troubles if trouble.disk]
        fates = ("is in order again" if d.id in members else "has left the cluster" for d in disks)
        sentences = [f"{_name(disk)} {fate}." for disk, fate in zip(disks, fates, strict=True)]
        messages.append(compose(kind, "resolved", disks, sentences, None))
    return messages


def _kind(item: Sign | Trouble) -> Kind:
    return item.kind


def _name(disk: Disk | AffectedDisk) -> str:
    return f"The disk at {disk.path} on {disk.node} ({disk.id})"


def _affected(disk: Disk) -> AffectedDisk:
    return AffectedDisk(id=disk.id, node=disk.node, path=disk.path)
