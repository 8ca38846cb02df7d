"""The cluster's nodes and disks."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from coordinator.catalog.access import alerts, encryption, keys
from coordinator.catalog.storage import node_tokens, records, segments
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.keyring import Phase
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import NodeRefusedError, RefusedError
from coordinator.topology.disks import Membership
from coordinator.topology.layout import stored_bytes
from raidpoly.protocol.messages import Announcement, Welcome
from raidpoly.protocol.node_secret import LAUNCHED, is_issued
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import ClusterRecord, Member


class DiskRow(NamedTuple):
    id: str
    node: str
    path: str
    membership: Membership


class Members(NamedTuple):
    nodes: list[Announcement]
    disks: list[DiskRow]


def load(sql: Sql) -> Members:
    nodes = sql.all("SELECT name, url, zone, generation FROM nodes ORDER BY name")
    disks = sql.all("SELECT id, node, path, membership FROM disks ORDER BY node, path, id")
    return Members(
        [Announcement(*row) for row in nodes],
        [DiskRow(id_, node, path, Membership(state)) for id_, node, path, state in disks],
    )


def welcome(sql: Sql, address: Announcement) -> Welcome:
    """Raises if the node has been removed."""
    node = address.node
    if sql.one("SELECT 1 FROM removed_nodes WHERE name = ?", node):
        raise NodeRefusedError(
            f"Node {node} was removed from the cluster. Give it another --name, or let it "
            f"back in with: raidpoly node add {node}"
        )
    if node_tokens.has_ended(sql, address):
        raise NodeRefusedError(
            f"This token ended when node {node} was removed. "
            f"Get a new one with: raidpoly node add {node}"
        )
    directories = sql.all("SELECT path, added FROM bays WHERE node = ? ORDER BY path", node)
    query = "SELECT 1 FROM disks WHERE node = ? AND membership <> 'removed' LIMIT 1"
    return Welcome(
        not directories and not sql.one(query, node), [path for path, added in directories if added]
    )


def admit_node(tx: Transaction, node: Announcement, old_url: str | None) -> None:
    """Does nothing if another has taken the name since it was found free, or at `old_url`."""
    welcome(tx.sql, node)
    if is_issued(node.generation):
        # After the loss of a catalog, this is the first news that older tokens have ended.
        end_older_tokens(tx, {node.node: node.generation or 0})
    row = tx.sql.one("SELECT url FROM nodes WHERE name = ?", node.node)
    if row is None or row[0] in (old_url, node.url):
        put_node(tx, node)


def remove_node(tx: Transaction, node: str) -> None:
    if tx.sql.one("SELECT 1 FROM disks WHERE node = ? AND membership <> 'removed'", node):
        raise RefusedError(f"Node {node} has gained a disk meanwhile. Remove it again.")
    tx.sql.run("DELETE FROM nodes WHERE name = ?", node)
    tx.sql.run("DELETE FROM bays WHERE node = ?", node)
    tx.sql.run("INSERT INTO removed_nodes VALUES (?) ON CONFLICT DO NOTHING", node)
    node_tokens.end(tx, node)


def end_older_tokens(tx: Transaction, generations: Mapping[str, int]) -> list[str]:
    """Returns the nodes that had come in with one, and are forgotten."""
    node_tokens.advance(tx, generations)
    named = (address for address in load(tx.sql).nodes if address.node in generations)
    ended = [address.node for address in named if node_tokens.has_ended(tx.sql, address)]
    tx.sql.many("DELETE FROM nodes WHERE name = ?", [(node,) for node in ended])
    return ended


def is_invited(sql: Sql, node: str) -> bool:
    """Whether it may hold a good token, even if it has never joined."""
    was_removed = sql.one("SELECT 1 FROM removed_nodes WHERE name = ?", node)
    return node in node_tokens.load(sql) and not was_removed


def readmit_node(tx: Transaction, node: str) -> None:
    tx.sql.run("DELETE FROM removed_nodes WHERE name = ?", node)


def put_node(tx: Transaction, node: Announcement) -> None:
    tx.sql.run(
        "INSERT INTO nodes VALUES (?, ?, ?, ?) ON CONFLICT (name) DO UPDATE "
        "SET url = excluded.url, zone = excluded.zone, generation = excluded.generation",
        node.node,
        node.url,
        node.zone,
        node.generation,
    )


def put_disk(tx: Transaction, disk: str, node: str, path: str, added: bool) -> None:
    """Enter a new disk, or note where a known one is now."""
    # The nodes of one `raidpoly up` share a machine, and would contend for the directory.
    left = tx.sql.one(
        "SELECT node, path FROM disks WHERE id = ? AND node <> ? "
        "AND (SELECT count(*) FROM nodes WHERE name IN (node, ?) AND generation = ?) = 2",
        disk,
        node,
        node,
        LAUNCHED,
    )
    # One that is new to a recovered catalog may hold what the recovery never saw.
    was_recovered = tx.sql.one("SELECT 1 FROM writers WHERE state = 'recovered' LIMIT 1")
    tx.sql.run(
        "INSERT INTO disks (id, node, path, membership, sweeps_owed) VALUES (?, ?, ?, 'active', ?) "
        "ON CONFLICT (id) DO UPDATE SET node = excluded.node, path = excluded.path",
        disk,
        node,
        path,
        int(bool(was_recovered)),
    )
    remember_directory(tx, node, path, added=added)
    if left:
        _forget_directory_if_vacant(tx, *left)


def remember_directory(tx: Transaction, node: str, path: str, *, added: bool) -> None:
    """The node is reminded of an `added` directory each time it starts."""
    tx.sql.run("INSERT INTO bays VALUES (?, ?, 0) ON CONFLICT DO NOTHING", node, path)
    if added:
        tx.sql.run("UPDATE bays SET added = 1 WHERE node = ? AND path = ?", node, path)


def change_membership(tx: Transaction, disks: Collection[str], membership: Membership) -> None:
    """As an operator asks for it: removal is for good, and a drain notes how much it has to do."""
    held: Counter[str] = Counter()
    if membership is Membership.DRAINING:
        held = stored_bytes(segments.census(tx.sql))
    for disk in disks:
        tx.sql.run(
            "UPDATE disks SET membership = ?, drain_bytes = ? "
            "WHERE id = ? AND membership NOT IN (?, 'removed')",
            membership.value,
            held[disk],
            disk,
            membership.value,
        )
        if membership is Membership.REMOVED:
            place = tx.sql.all("SELECT node, path FROM disks WHERE id = ?", disk)[0]
            _forget_directory_if_vacant(tx, *place)


def _forget_directory_if_vacant(tx: Transaction, node: str, path: str) -> None:
    query = "SELECT 1 FROM disks WHERE node = ? AND path = ? AND membership <> 'removed'"
    if not tx.sql.one(query, node, path):
        tx.sql.run("UPDATE bays SET added = 0 WHERE node = ? AND path = ?", node, path)


def drains(sql: Sql) -> list[tuple[str, int]]:
    """Each draining disk, with the bytes that it held at the start."""
    return sql.all("SELECT id, drain_bytes FROM disks WHERE membership = 'draining' ORDER BY id")


def removed_disks(sql: Sql) -> set[str]:
    return {disk for (disk,) in sql.all("SELECT id FROM disks WHERE membership = 'removed'")}


def unrecorded(sql: Sql, profile: Profile, also_if_owed: bool = False) -> ClusterRecord | None:
    """What the cluster's record should say, if it says something else or too few disks have it."""
    nodes, disks = load(sql)
    zones = {node.node: node.zone for node in nodes}
    wanted = ClusterRecord(
        str(profile),
        [Member(d.id, d.node, zones.get(d.node, ""), d.path, d.membership.value) for d in disks],
        sql.all("SELECT node, path FROM bays WHERE added = 1 ORDER BY node, path"),
        node_tokens=node_tokens.load(sql),
    )
    if (state := encryption.load(sql)) and state.phase is not Phase.DEALING:
        recorded = keys.for_record(sql, with_admins=not state.dealings)
        wanted = replace(
            wanted, access_keys=recorded, revoked_keys=keys.revoked(sql), alerts=alerts.targets(sql)
        )
    current = _record_id(sql)
    if current and state and state.phase is not Phase.DEALING and _is_plain(sql, current):
        return wanted
    if also_if_owed and current and (segment := segments.get(sql, current)):
        layout = segment.layout
        if sum(index not in layout.owed for index, _ in layout.slots) < profile.record_quorum:
            return wanted
    return None if current and records.load(sql, current) == wanted else wanted


def record(tx: Transaction, outbox: Outbox, profile: Profile, also_if_owed: bool = False) -> None:
    if wanted := unrecorded(tx.sql, profile, also_if_owed):
        if current := _record_id(tx.sql):
            segments.retire(tx, [current], revives=False)
        set_record(tx, outbox.add(tx, wanted, profile))


def set_record(tx: Transaction, record_id: bytes) -> None:
    tx.sql.run("UPDATE cluster SET record = ?", record_id)


def _is_plain(sql: Sql, record_id: bytes) -> bool:
    segment, content = segments.get(sql, record_id), segments.record_content(sql, record_id)
    return bool(segment and content and not segments.is_encrypted_record(segment, content))


def _record_id(sql: Sql) -> bytes | None:
    record_id: bytes | None = sql.all("SELECT record FROM cluster")[0][0]
    return record_id
