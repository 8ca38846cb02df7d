"""Every change to how the cluster is encrypted. The disks follow afterwards."""

from typing import Any

from msgspec.structs import replace

from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.keyring import (
    Dealing,
    Keyring,
    KeyState,
    Phase,
    decode_state,
)
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import RefusedError
from raidpoly.protocol.messages import Mark
from raidpoly.recovery.key_search import FoundKey
from raidpoly.shards.keys.cluster_key import ClusterKey
from raidpoly.shards.keys.sharing import Point, random_points

MAX_PENDING = 8


def load(sql: Sql) -> KeyState | None:
    return decode_state(sql.all("SELECT encryption FROM cluster")[0][0])


def decide(
    tx: Transaction, key: ClusterKey | None, file_secret: bytes | None, threshold: int
) -> None:
    """Give a new catalog its key, or none. A key that has yet to be used follows the settings."""
    ring, state = tx.keyring, tx.keyring.state
    is_open = state.phase is Phase.COMPLETE and not state.used if state else bool(ring.stored)
    if tx.distrust or not is_open:
        return
    if tx.sql.one("SELECT 1 FROM segments LIMIT 1"):
        tx.save_keys(state and replace(state, used=True))
    elif key is None:
        tx.save_keys(None)
    elif not (state and ring.key and bool(state.wraps) == bool(file_secret)):
        tx.save_keys(_first_state(key, file_secret, threshold, Phase.COMPLETE), key)


def enable(tx: Transaction, key: ClusterKey, file_secret: bytes | None, threshold: int) -> None:
    """Asked again, it goes on where it was."""
    if tx.keyring.state is None:
        tx.next_sequence()
        state = _first_state(key, file_secret, threshold, Phase.DEALING)
        tx.save_keys(replace(state, removed_disks=_count_removed(tx.sql)), key)
    elif file_secret and tx.keyring.require_key().wrap(file_secret) not in tx.keyring.state.wraps:
        raise RefusedError(
            "The cluster is encrypted already, and not under this key file. "
            "To put it under a new one, run: raidpoly encryption rotate --key-file NEW_FILE"
        )


def deal(tx: Transaction, threshold: int) -> None:
    """New shares, beside the old ones."""
    state, generation = _state(tx), tx.sequence + 1
    dealings = [*state.dealings, _dealing(generation, random_points(threshold))]
    _announce(tx, dealings=dealings, settled=False, removed_disks=_count_removed(tx.sql))


def rotate(tx: Transaction, file_secret: bytes | None) -> None:
    state = _state(tx)
    if max(len(state.wraps), len(state.dealings)) >= MAX_PENDING:
        raise RefusedError(
            f"{MAX_PENDING} earlier rotations have not ended. "
            "To see what they wait for, run: raidpoly encryption status"
        )
    if file_secret:
        wrap = tx.keyring.require_key().wrap(file_secret)
        wraps = [*(other for other in state.wraps if other != wrap), wrap]
        _announce(tx, wraps=wraps, settled=state.settled and not state.dealings)
    elif state.wraps:
        raise RefusedError("The cluster is under a key file. Name a new one with --key-file.")
    else:
        deal(tx, state.dealings[-1].threshold)


def retire(tx: Transaction, generation: int) -> None:
    """Drop all key files but the newest. Every disk is known to have `generation`."""
    state = _state(tx)
    if state.generation != generation:
        raise RefusedError("The key changed meanwhile, so nothing was retired. Try again.")
    _announce(tx, wraps=state.wraps[-1:])


def is_deal_due(sql: Sql, state: KeyState, threshold: int) -> bool:
    """Discarded drives must never add up to a threshold."""
    if not state.dealings:
        return False
    if state.wraps:
        return threshold < min(dealing.threshold for dealing in state.dealings)
    return state.dealings[-1].threshold != threshold or state.removed_disks != _count_removed(sql)


def rely_on_lowest(tx: Transaction) -> None:
    """The disks that work have the dealing with the lowest threshold. Others must get it first."""
    state = _state(tx)
    lowest = min(state.dealings, key=lambda dealing: dealing.threshold)
    required = max(state.required, lowest.number)
    tx.save_keys(replace(state, threshold=lowest.threshold, required=required))


def settle(tx: Transaction) -> None:
    """Every disk has this generation, so what it replaces can go."""
    state = _state(tx)
    dealings = [] if state.wraps else state.dealings[-1:]
    _announce(
        tx,
        dealings=dealings,
        secret=state.secret if dealings else None,
        threshold=dealings[0].threshold if dealings else 0,
        required=state.generation,
        settled=True,
    )


def move_on(tx: Transaction, before: Phase, after: Phase) -> None:
    """Does nothing if another coordinator has changed the phase meanwhile."""
    state = _state(tx)
    if state.phase is not before:
        return
    if after is Phase.COMPLETE:
        _announce(tx, phase=after)
    else:
        tx.next_sequence()
        tx.save_keys(replace(state, phase=after))


def adopt(tx: Transaction, found: FoundKey | None, threshold: int) -> None:
    """For a recovery: what the disks say. Shares are then dealt afresh, as any may have left."""
    if found is None:
        tx.save_keys(None)
        return
    dealings = [_dealing(number, points) for number, points in sorted(found.dealings.items())]
    is_shared = found.is_shared or not found.wraps
    # A backup from the time of shares may be all that opens the key, so it stays until `settle`.
    had_secret = tx.keyring.state is not None and tx.keyring.state.secret == found.key.secret
    tx.sequence = max(tx.sequence, found.generation) + 1
    if is_shared and not dealings:
        dealings = [_dealing(tx.sequence, random_points(threshold))]
    lowest = min(dealings, key=lambda dealing: dealing.threshold, default=None)
    state = KeyState(
        key_id=found.key.id,
        secret=found.key.secret if is_shared or had_secret else None,
        wraps=found.wraps,
        dealings=dealings,
        phase=Phase.COMPLETE if found.complete else Phase.CONVERTING,
        generation=tx.sequence,
        required=lowest.number if lowest else found.generation,
        threshold=lowest.threshold if lowest else 0,
        settled=False,
        removed_disks=-1,
        used=True,
    )
    tx.save_keys(state, found.key)


def known_key(ring: Keyring) -> FoundKey | None:
    """What a survey of the disks may take for granted."""
    if not (ring.state and ring.key and ring.state.used):
        return None
    state = ring.state
    return FoundKey(
        key=ring.key,
        generation=state.generation,
        complete=state.phase is Phase.COMPLETE,
        wraps=state.wraps,
        dealings={d.number: [(x, int(y, 16)) for x, y in d.points] for d in state.dealings},
        is_shared=bool(state.dealings),
    )


def _first_state(
    key: ClusterKey, file_secret: bytes | None, threshold: int, phase: Phase
) -> KeyState:
    if file_secret:
        return KeyState(key_id=key.id, secret=None, wraps=[key.wrap(file_secret)], phase=phase)
    return KeyState(
        key_id=key.id,
        secret=key.secret,
        dealings=[_dealing(0, random_points(threshold))],
        phase=phase,
        threshold=threshold,
    )


def _dealing(number: int, points: list[Point]) -> Dealing:
    return Dealing(number, [(x, f"{y:x}") for x, y in points])


def _announce(tx: Transaction, **changes: Any) -> None:
    """A change that the disks must learn of."""
    mark = Mark(tx.writer.id, tx.next_sequence())
    tx.save_keys(replace(_state(tx), generation=mark.sequence, mark=mark, **changes))


def _state(tx: Transaction) -> KeyState:
    if tx.keyring.state is None:
        raise RefusedError("The cluster is not encrypted. Run: raidpoly encryption enable")
    return tx.keyring.state


def _count_removed(sql: Sql) -> int:
    count: int = sql.all("SELECT count(*) FROM disks WHERE membership = 'removed'")[0][0]
    return count
