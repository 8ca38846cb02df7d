"""Puts right what nodes told an empty catalog, once the disks have shown the cluster's record."""

from coordinator.catalog.storage import members
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.objects.store import Store
from coordinator.pool.copies import may_take_disks
from coordinator.pool.pool import Pool
from raidpoly.shards.records import ClusterRecord, Member


async def refuse_false_claims(store: Store, recorded: ClusterRecord | None) -> bool:
    """Drop the nodes whose tokens had ended, and give contested disks to their recorded nodes.

    Returns whether the disks must be read again.
    """
    if recorded is None:
        return False
    pool = store.pool
    contested = [member for member in _claimed(pool, recorded) if _is_offered(pool, member)]
    ended = await store.catalog.write(members.end_older_tokens, recorded.node_tokens)
    if ended or contested:
        await _give_back(store, contested)
    return bool(ended or contested)


async def undo_unapproved_moves(store: Store, recorded: ClusterRecord | None) -> list[str]:
    """After the rebuild, which needs these disks if they did move. Returns a warning for each."""
    claimed = _claimed(store.pool, recorded) if recorded else []
    rows = [(member, store.pool.disks[member.disk].row) for member in claimed]
    if claimed:
        await _give_back(store, claimed)
    # A disk whose node was dropped is not asked again. One that returns is compared anew.
    store.pool.outdated_by &= {disk for disk, link in store.pool.disks.items() if link.online}
    return [
        f"Disk {member.disk} was on node {member.node}, so it is not used where it is now. "
        f"If you moved it, run: raidpoly disk add {row.path} --node {row.node}"
        for member, row in rows
    ]


def _claimed(pool: Pool, recorded: ClusterRecord) -> list[Member]:
    """Those that another node has taken, although its word is not enough for that."""
    return [
        member
        for member in recorded.members
        if (link := pool.disks.get(member.disk))
        and link.node
        and link.node.name != member.node
        and not may_take_disks(link.node, pool.nodes.get(member.node))
    ]


def _is_offered(pool: Pool, member: Member) -> bool:
    status = node.status if (node := pool.nodes.get(member.node)) else None
    return bool(status and any(report.id == member.disk for report in status.disks))


async def _give_back(store: Store, disks: list[Member]) -> None:
    def give_back(tx: Transaction) -> None:
        for member in disks:
            members.put_disk(tx, member.disk, member.node, member.path, added=False)

    await store.catalog.write(give_back)
    await store.pool.sync()
    for member in disks:
        link = store.pool.disks[member.disk]
        # Nothing that the other node said of it counts.
        link.seen = None
        link.go_offline("another node had claimed it")
    await store.pool.refresh()
