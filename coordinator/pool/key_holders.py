"""Gives each disk its part of the cluster's key, and knows which disks have theirs."""

import asyncio
import logging
from collections.abc import Callable, Iterable

from coordinator.catalog.access import encryption
from coordinator.catalog.catalog import Catalog
from coordinator.catalog.transactions.keyring import KeyState, Phase
from coordinator.pool.link import DiskLink
from coordinator.topology.disks import Membership
from raidpoly.protocol.messages import NodeError, PutKey
from raidpoly.shards.keys.cluster_key import ClusterKey
from raidpoly.shards.keys.disk_key import DiskKey, Share, Stamp, Terms
from raidpoly.shards.keys.sharing import point_of, value_at

log = logging.getLogger(__name__)

PUT_SECONDS = 5.0


class KeyHolders:
    def __init__(self, catalog: Catalog, changed: Callable[[], None]) -> None:
        self._catalog = catalog
        self._changed = changed
        self._wanted: dict[str, tuple[KeyState, DiskKey, Stamp]] = {}

    def judge(self, link: DiskLink) -> bool:
        """A disk has its share before its first shard. Returns whether its standing changed."""
        ring, before = self._catalog.keyring, link.lacks_key
        link.lacks_key = ring.encrypts and not self.has_generation(link)
        return link.lacks_key != before

    def has_generation(self, link: DiskLink, generation: int | None = None) -> bool:
        """By default the required one."""
        state, stamp = self._catalog.keyring.state, link.key_stamp
        if not (state and stamp and stamp.key_id == state.key_id):
            return False
        return stamp.generation >= (state.required if generation is None else generation)

    def is_current(self, link: DiskLink) -> bool:
        """Whether it has all that it should, and once that is settled, nothing else."""
        _, state, key, _ = self._catalog.keyring
        if not (state and key and (stamp := link.key_stamp)):
            return False
        wanted = self._part_for(link.id, state, key)[1]
        if state.settled:
            return stamp == wanted
        return set(wanted.parts).issubset(stamp.parts)

    async def supply(self, links: Iterable[DiskLink]) -> None:
        """Those that fail are tried again by the next call."""
        due = [link for link in links if self._is_due(link)]
        await asyncio.gather(*map(self._supply, due))
        if any([self.judge(link) for link in due]):  # noqa: C419
            self._changed()

    async def stay_plain_if_new(self, node: str) -> None:
        """For a node of format 1, which cannot keep a share. A key file is never given up."""
        state = self._catalog.keyring.state
        if state and not state.used and not state.wraps:
            await self._catalog.write(encryption.decide, None, None, 0)
            log.warning("node %s runs an earlier release, so the cluster is not encrypted", node)

    def _is_due(self, link: DiskLink) -> bool:
        _, state, key, _ = self._catalog.keyring
        if not (state and key) or link.read_only or link.row.membership is Membership.REMOVED:
            return False
        # One that is ahead was supplied by a coordinator that has seen a later commit.
        return not self.is_current(link) and not self.has_generation(link, state.generation + 1)

    async def _supply(self, link: DiskLink) -> None:
        _, state, key, _ = self._catalog.keyring
        if not (state and key):
            return
        part = self._part_for(link.id, state, key)[0]
        message = PutKey(part, keep_others=not state.settled, mark=state.mark)
        try:
            link.key_stamp = await link.call("putkey", message, Stamp, PUT_SECONDS)
        except NodeError as error:
            if link.key_problem != str(error):
                log.warning("cannot store the key on %s", link.describe(str(error)))
            link.key_problem = str(error)
        else:
            link.key_puts += 1
            link.key_problem = ""

    def _part_for(self, disk: str, state: KeyState, key: ClusterKey) -> tuple[DiskKey, Stamp]:
        if (cached := self._wanted.get(disk)) is None or cached[0] is not state:
            terms = Terms(state.generation, state.phase is Phase.COMPLETE, state.wraps)
            x, secret, shares = point_of(disk), (0, int.from_bytes(key.secret)), []
            for dealing in state.dealings:
                y = value_at(x, [secret, *((at, int(value, 16)) for at, value in dealing.points)])
                shares.append(Share(dealing.number, dealing.threshold, x, f"{y:x}"))
            part = DiskKey(key.id, terms, key.prove(terms), shares)
            cached = self._wanted[disk] = state, part, part.stamp
        return cached[1:]
