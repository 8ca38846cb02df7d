"""How the cluster is encrypted, and the changes to that."""

import itertools
from collections import Counter
from functools import partial
from typing import Annotated, Any

from msgspec import Meta, Struct

from coordinator.api.admin.routing import NoArguments, Route
from coordinator.catalog.access import encryption
from coordinator.catalog.access.identity import Identity
from coordinator.catalog.storage import garbage
from coordinator.catalog.transactions.keyring import Keyring, KeyState, Phase
from coordinator.cluster import Cluster
from coordinator.errors import RefusedError
from coordinator.pool.link import DiskLink
from raidpoly.protocol.reports.encryption import EncryptionReport, EncryptionStatus, Progress
from raidpoly.protocol.reports.jobs import Job
from raidpoly.shards.keys.key_file import MAX_BYTES, MIN_BYTES
from raidpoly.shards.marker import FORMAT
from raidpoly.wording import count_text

REFRESH_SECONDS = 0.5


class KeyFile(Struct, forbid_unknown_fields=True):
    secret: Annotated[bytes, Meta(min_length=MIN_BYTES, max_length=MAX_BYTES)] | None = None

    def __repr__(self) -> str:
        return "KeyFile()"


class Retire(KeyFile):
    dry_run: bool = False


async def describe(cluster: Cluster, _: Identity, __: object) -> EncryptionStatus:
    await cluster.catalog.why_unwritable()  # A recent commit has brought the keyring up to date.
    await cluster.pool.refresh(REFRESH_SECONDS)
    cluster.pool.require_current_catalog()
    ring, members = cluster.catalog.keyring, cluster.store.keys.members()
    if (state := ring.state) is None:
        summary = "Not encrypted: each disk shows every name on it, and its part of each file."
        notes = ["To change that, run: raidpoly encryption enable"]
        return EncryptionStatus(state="off", summary=summary, notes=notes)
    disks = min((dealing.threshold for dealing in state.dealings), default=None)
    nodes = _fewest_nodes(members, disks) if disks else None
    return EncryptionStatus(
        state=progress(ring),
        summary=_summary(state, disks, nodes, len(members)),
        disks_needed=disks,
        nodes_needed=nodes,
        key_files=len(state.wraps),
        notes=await _notes(cluster, state, members),
    )


async def enable(cluster: Cluster, _: Identity, given: KeyFile) -> Job:
    await cluster.pool.refresh()
    for name, node in cluster.pool.nodes.items():
        if node.status and node.status.format < FORMAT:
            raise RefusedError(f"Node {name} runs a release that cannot keep a key. Upgrade it.")
    await cluster.store.keys.enable(given.secret)
    return await cluster.jobs.start("encryption", EncryptionReport(), cluster.encrypter.run_to_end)


async def rotate(cluster: Cluster, identity: Identity, given: KeyFile) -> EncryptionStatus:
    await cluster.pool.refresh()
    await cluster.store.keys.change(
        partial(encryption.rotate, file_secret=given.secret), shows_file=bool(given.secret)
    )
    return await describe(cluster, identity, given)


async def retire(cluster: Cluster, identity: Identity, given: Retire) -> EncryptionStatus:
    """Only for one who shows the file that stays, and once that opens every disk."""
    keys = cluster.store.keys
    await cluster.pool.refresh()
    await keys.change(lambda _: None)
    ring = cluster.catalog.keyring
    if not (ring.state and ring.state.wraps):
        raise RefusedError("The cluster is not under a key file, so there is none to retire.")
    if not given.secret or ring.require_key().wrap(given.secret) != ring.state.wraps[-1]:
        raise RefusedError(
            "Nothing was retired. Give the newest key file, the one that is to stay, with "
            "--key-file. If that is lost, first run: raidpoly encryption rotate"
        )
    if waiting := _behind(cluster, keys.members()):
        raise RefusedError(f"Nothing was retired, as the newest key file is not known {waiting}")
    if not given.dry_run:
        await keys.change(partial(encryption.retire, generation=ring.state.generation))
    return await describe(cluster, identity, given)


def progress(ring: Keyring) -> Progress:
    if ring.state is None:
        return "off"
    return "on" if ring.state.phase is Phase.COMPLETE else "converting"


async def warnings(cluster: Cluster) -> list[str]:
    """For `status`."""
    if cluster.pool.outdated_by:
        return []
    return await _key_problems(cluster) + [
        f"Disk {link.id} takes no writes, because it cannot store its part of the key: "
        f"{link.key_problem}. Check the disk, and that its node is up to date."
        for link in cluster.store.keys.members()
        if link.online and link.lacks_key and link.key_problem
    ]


async def _key_problems(cluster: Cluster) -> list[str]:
    """While it runs, a coordinator has the key, and can still wrap it by a new file."""
    _, state, key, problem = cluster.catalog.keyring
    if not (state and key and state.wraps) or await cluster.store.keys.has_key_file():
        return [problem] if problem else []
    if state.secret:
        return [
            "The key file is not in its place, so the shares stay. Name it with --key-file or the "
            "setting key_file. If it is lost, run: raidpoly encryption rotate --key-file NEW_FILE"
        ]
    return [
        "The key file is not in its place, and the cluster cannot start again without it. If there "
        "is no copy, do not stop the cluster before you run: raidpoly encryption rotate"
    ]


def _fewest_nodes(members: list[DiskLink], disks: int) -> int | None:
    sizes = sorted(Counter(link.row.node for link in members).values(), reverse=True)
    totals = enumerate(itertools.accumulate(sizes), 1)
    return next((nodes for nodes, total in totals if total >= disks), None)


def _summary(state: KeyState, disks: int | None, nodes: int | None, members: int) -> str:
    start = "Encrypted" if state.phase is Phase.COMPLETE else "Being encrypted"
    if disks is None:
        files = f"one of {len(state.wraps)} key files" if len(state.wraps) > 1 else "the key file"
        return f"{start}: reading the data takes {files}, and no number of disks or nodes will do."
    if disks == 1:
        return f"{start}, but any 1 disk, a single one on 1 node, reads everything it holds."
    place = (
        f", which as few as {count_text(nodes, 'node')} hold{'s' * (nodes == 1)}" if nodes else ""
    )
    among = f" of the {members}" if members >= disks else ""
    return f"{start}: reading the data takes any {disks}{among} disks{place}."


async def _notes(cluster: Cluster, state: KeyState, members: list[DiskLink]) -> list[str]:
    notes = await _key_problems(cluster)
    if state.phase is not Phase.COMPLETE:
        notes.append(
            "What is not converted yet is still plain. "
            + (cluster.encrypter.obstacle or "To follow that, run: raidpoly encryption enable")
        )
    if waiting := _behind(cluster, members):
        stays = (
            "The old shares stay, since the"
            if len(state.dealings) + bool(state.wraps) > 1
            else "The"
        )
        notes.append(f"{stays} latest change to the key is not yet {waiting}")
    if len(state.wraps) > 1:
        notes.append("Once the newest key file is copied safely, run: raidpoly encryption retire")
    if any(link.status and link.status.kept_bytes for link in members):
        notes.append("Files named pack.sqlite.damaged-* are plain. See: raidpoly status")
    if await cluster.catalog.read(garbage.any_kept):
        notes.append("Shards of unknown origin are kept, and may be plain. See: raidpoly status")
    return notes


def _behind(cluster: Cluster, members: list[DiskLink]) -> str:
    late = [link for link in members if not cluster.pool.keys.is_current(link)]
    if not late or cluster.catalog.keyring.problem:
        return ""
    stuck = [link for link in late if not link.online or link.read_only or link.key_problem]
    first, others = (stuck or late)[0], f" and {len(late) - 1} more" * (len(late) > 1)
    advice = "Bring disks back, or remove them." if stuck else "It is on its way."
    return f"on disk {first.id} at {first.row.path}{others}. {advice}"


ROUTES: list[Route[Any]] = [
    Route("GET", "encryption", NoArguments, describe),
    Route("POST", "encryption/enable", KeyFile, enable),
    Route("POST", "encryption/rotate", KeyFile, rotate),
    Route("POST", "encryption/retire", Retire, retire),
]
