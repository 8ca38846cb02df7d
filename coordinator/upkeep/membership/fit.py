"""Whether the disks can honour the profiles in use: as they are, and without some of them."""

from collections.abc import Callable, Collection, Iterable

from coordinator.topology.disks import Disks, DiskView, Membership
from coordinator.topology.health import domains_survived, good_disks
from coordinator.topology.layout import Layout, LayoutCount, stored_bytes
from coordinator.topology.placement import choose_disks
from raidpoly.shards.profile import Profile

_DOMAINS: dict[str, Callable[[DiskView], str]] = {
    "node": lambda disk: disk.node,
    "zone": lambda disk: disk.zone,
}


def layout_warnings(profiles: Iterable[Profile], disks: Disks) -> list[str]:
    """Zones are spoken of only if some node names one."""
    active = [disk for disk in disks.values() if disk.membership is Membership.ACTIVE]
    warnings = []
    for profile in sorted(set(profiles)):
        if len(active) < profile.n:
            warnings.append(
                f"Profile {profile} needs {profile.n} disks, and the cluster has {len(active)}, "
                "so it cannot protect in full. Add disks, or choose another profile with: "
                "raidpoly bucket set"
            )
            continue
        chosen = {disk.id: disk for disk in choose_disks(active, profile.n, fill=None)}
        best = Layout.on(profile.k, chosen)
        working = {id_: DiskView(id_, disk.node, disk.zone) for id_, disk in chosen.items()}
        for word, domain in _DOMAINS.items():
            if any(map(domain, active)) and not domains_survived(best, working, domain):
                warnings.append(
                    f"Profile {profile} does not survive the loss of a {word} here, because some "
                    f"{word} must hold more than {profile.m} of its {profile.n} shards. Put "
                    f"enough disks in {-(-profile.n // profile.m)} or more {word}s."
                )
    return warnings


def why_writes_are_refused(
    profiles: Iterable[Profile], disks: Disks, disks_needed: Callable[[Profile], int]
) -> str | None:
    profile = max(profiles, key=disks_needed)
    writable = sum(disk.writable for disk in disks.values())
    if writable >= disks_needed(profile):
        return None
    return (
        f"Writes are refused: profile {profile} needs {disks_needed(profile)} working disks "
        f"with free space, and there are {writable}. Free space, bring disks back, or add some."
    )


def narrowed(
    profiles: Iterable[Profile], disks: Disks, disks_needed: Callable[[Profile], int]
) -> dict[str, str]:
    """For each profile that the disks are too few for, the one that writes take in its place."""
    writable = sum(disk.writable for disk in disks.values())
    short = (p for p in sorted(profiles) if disks_needed(p) <= writable < p.write_quorum)
    return {str(profile): str(profile.narrow) for profile in short}


def cannot_hold(profile: Profile, disks: Disks, extra_bytes: int = 0) -> str | None:
    """Why the disks cannot take this profile and that many more bytes, if they cannot."""
    usable = [d for d in disks.values() if d.writable and d.membership is Membership.ACTIVE]
    if len(usable) < profile.n:
        return (
            f"Profile {profile} needs {profile.n} working disks with free space, "
            f"and there are {len(usable)}."
        )
    # No disk can take more than one shard of each segment.
    share = extra_bytes / profile.n
    if sum(min(disk.free_bytes, share) for disk in usable) + 1 < extra_bytes:
        return f"Profile {profile} needs {extra_bytes:,} more bytes than the disks have room for."
    return None


def held_bytes(census: Iterable[LayoutCount], leaving: Collection[str]) -> int:
    """The data that is placed on these disks, good or owed."""
    return sum(
        shard_bytes * sum(disk in leaving for disk in layout.disks)
        for layout, _, shard_bytes in census
        if not layout.record
    )


def segments_lost(census: Iterable[LayoutCount], disks: Disks, leaving: Collection[str]) -> int:
    """How many segments need these disks. A shard that is out of reach is not counted on."""
    return sum(
        segments
        for layout, segments, _ in census
        if not layout.record
        and any(disk in leaving and index not in layout.owed for index, disk in layout.slots)
        and sum(disk.id not in leaving for disk in good_disks(layout, disks)) < layout.k
    )


def cannot_spare(
    census: Collection[LayoutCount],
    disks: Disks,
    leaving: Collection[str],
    profiles: Iterable[Profile],
) -> str | None:
    """Why protection would be lower without these disks even after a drain, if it would."""
    staying = {
        id_: disk
        for id_, disk in disks.items()
        if disk.membership is Membership.ACTIVE and id_ not in leaving
    }
    widest = max(profiles, key=lambda profile: profile.n)
    if len(staying) < widest.n:
        return f"Profile {widest} needs {widest.n} disks, and {len(staying)} would be left."
    spares = {id_ for id_, disk in staying.items() if disk.writable}
    for layout, _, _ in census:
        homeless = sum(disk in leaving for disk in layout.disks)
        if not layout.record and homeless > len(spares) - len(spares.intersection(layout.disks)):
            return f"Some shards of profile {layout.profile} have no other working disk to go to."
    # A disk can take no shard of a segment that it holds one of already.
    moving = [count for count in census if held_bytes([count], leaving)]
    total, shared = held_bytes(moving, leaving), stored_bytes(moving)
    most = sum(count.shard_bytes for count in moving)
    if total > sum(min(staying[disk].free_bytes, most - shared[disk]) for disk in spares):
        return "The other disks have too little free space."
    return None
