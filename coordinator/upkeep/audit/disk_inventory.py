"""Does a disk hold exactly the shards it should?

The two sides cannot be read at one instant, so a difference is only a suspect. It counts once the
catalog has said the same of it before and after the disk was asked again.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.storage import layouts
from coordinator.catalog.upkeep import expected_shards
from coordinator.catalog.upkeep.expected_shards import Judged, Standing
from coordinator.pool.link import DiskLink
from coordinator.upkeep.audit.disk_calls import DiskCalls
from coordinator.upkeep.audit.fallback import falling_back
from raidpoly.batching import batched
from raidpoly.codec.fingerprint import SEED_BYTES
from raidpoly.protocol.audit_messages import MAX_POWERS, NAME_BITS, InventorySums, TakeInventory
from raidpoly.protocol.inventory_polynomial import PRIME, InventoryPolynomial, name_of, to_bytes
from raidpoly.protocol.messages import List, ListReply, Problem
from raidpoly.protocol.reports.audit import Inventory
from raidpoly.shards.names import ShardName, shard_name

# The identity test alone, then room for 16 differences, then for 64. Listing is cheaper after that.
ROUNDS_POWERS = (0, 32, MAX_POWERS)
SECONDS_PER_SHARD = 0.02
EXACT_MAX_TERMS = 2**32
EXACT_MISS_PROBABILITY = 2.0**-60
SUSPECTS_PER_STEP = 512

Pause = Callable[[], Awaitable[None]]


def draw_exact_point() -> list[bytes] | None:
    """The one point at which Bläser and Engels' randomised test evaluates a polynomial.

    None if the algebra fails. Blocks.
    """
    with falling_back("The exact inventory test"):
        from raidpoly.algebra import sparse_zero_test

        # The values come over the network, so take the point that the test asks about as its
        # witness.
        test = sparse_zero_test(
            lambda *_: False,
            variables=NAME_BITS,
            terms=EXACT_MAX_TERMS,
            error_bound=EXACT_MISS_PROBABILITY,
        )
        assert test.witness is not None
        return [to_bytes(coordinate) for coordinate in test.witness]
    return None


class DiskInventory:
    """Its methods raise DiskUnreachableError. Memory does not grow with the number of shards."""

    def __init__(
        self,
        catalog: Catalog,
        calls: DiskCalls,
        link: DiskLink,
        point: list[bytes] | None = None,
        pause: Pause | None = None,
    ) -> None:
        self.result = Inventory(node=link.row.node, disk=link.id)
        self._catalog = catalog
        self._calls = calls
        self._link = link
        self._point = point
        self._pause = pause
        self._absent = [Problem.MISSING]

    async def differences(self, *, every_missing: bool) -> AsyncIterator[list[Judged]]:
        """Strays that are there, and wanted shards that are not.

        When there are too many to interpolate, the missing are sought only if `every_missing`.
        """
        if every_missing:  # For repair, a shard that cannot be read is as good as gone.
            self._absent.append(Problem.IO)
        suspects = None
        with falling_back("The inventory polynomial"):
            suspects = await self._interpolate()
        if suspects is not None:
            yield await self._confirm(suspects)
            return
        self.result.method = "listing"
        async for names in self.pages("list"):
            strays = [judged.name for judged in await self._judge(names) if judged.unwanted]
            yield await self._confirm(strays)
        if every_missing:
            async for page in self._placed():
                for names in batched(page, SUSPECTS_PER_STEP):
                    present = await self._present(names)
                    yield await self._confirm([name for name in names if name not in present])

    async def pages(self, verb: str) -> AsyncIterator[list[bytes]]:
        """The names that a paged call returns."""
        cursor: bytes | None = b""
        while cursor is not None:
            reply: ListReply = await self._calls.call(
                self._link, verb, List(cursor, partial=True), ListReply
            )
            self._calls.note_errors(self._link, reply.unlisted)
            if reply.cursor is not None and reply.cursor <= cursor:
                raise self._calls.give_up(self._link, "its listing goes round in a circle")
            cursor = reply.cursor
            for names in batched(filter(ShardName.is_valid, reply.names), SUSPECTS_PER_STEP):
                yield names
            await self._rest()

    async def _interpolate(self) -> list[bytes] | None:
        """The names on which the two sides differ, or None if they are too many."""
        fewest = 0
        for powers in ROUNDS_POWERS:
            if powers < 2 * fewest:
                continue
            request = TakeInventory(
                secrets.token_bytes(SEED_BYTES), powers, self._point, partial=True
            )
            difference = await self._difference(request)
            fewest = abs(difference.shards)
            names = await asyncio.to_thread(_terms_of, difference)
            if self._point:
                self.result.exact = "nonzero" if names is None else "explained" if names else "zero"
            if names is not None:
                self.result.method = "ben-or-tiwari" if names else "inventory"
                return names
        return None

    async def _difference(self, request: TakeInventory) -> InventoryPolynomial:
        """The catalog's polynomial less the disk's."""
        census = await self._catalog.scan(layouts.on_disk, self._link.id)
        expected = sum(count.segments for count in census)
        seconds = SECONDS_PER_SHARD * max(expected, self.result.shards)
        asking = asyncio.ensure_future(
            self._calls.call(self._link, "inventory", request, InventorySums, seconds)
        )
        polynomial = InventoryPolynomial(request)
        try:
            async for names in self._expected():
                if asking.done():
                    asking.result()  # Stops early if the disk is unreachable.
                await asyncio.to_thread(polynomial.add, names)
            sums = await asking
        finally:
            if not asking.cancel() and not asking.cancelled():
                asking.exception()
        self._calls.note_errors(self._link, sums.unlisted)
        self.result.shards = sums.shards
        polynomial.subtract(sums)
        return polynomial

    async def _expected(self) -> AsyncIterator[list[bytes]]:
        async for names in self._placed():
            yield names
        after = b""
        while names := await self._catalog.scan(
            expected_shards.garbage_names, self._link.id, after
        ):
            after = names[-1]
            yield names

    async def _placed(self) -> AsyncIterator[list[bytes]]:
        names: list[bytes] = []
        for layout, _, _ in await self._catalog.scan(layouts.on_disk, self._link.id):
            suffix = shard_name(b"", layout.profile, layout.disks.index(self._link.id))
            after: bytes | None = b""
            while after is not None:
                ids: list[bytes] = await self._catalog.scan(
                    expected_shards.ids_with_layout, layout, after
                )
                after = ids[-1] if len(ids) == expected_shards.PAGE_NAMES else None
                names += [id_ + suffix for id_ in ids]
                if len(names) >= expected_shards.PAGE_NAMES:
                    yield names
                    names = []
                    await self._rest()
        yield names

    async def _confirm(self, names: list[bytes]) -> list[Judged]:
        before = {
            judged.name: judged.unwanted
            for judged in await self._judge(names)
            if judged.standing is not Standing.OPTIONAL
        }
        present = await self._present(list(before))
        differing = [name for name, unwanted in before.items() if unwanted == (name in present)]
        return [
            judged
            for judged in await self._judge(differing)
            if judged.standing is not Standing.OPTIONAL and judged.unwanted == before[judged.name]
        ]

    async def _judge(self, names: list[bytes]) -> list[Judged]:
        if not names:
            return []
        own = self._catalog.writer
        uploading = frozenset(own.uploading)
        return await self._catalog.scan(expected_shards.judge, self._link.id, names, own, uploading)

    async def _present(self, names: list[bytes]) -> set[bytes]:
        reads = (self._calls.read(self._link, name, 0, 0) for name in names)
        results = await asyncio.gather(*reads)
        return {n for n, read in zip(names, results, strict=True) if read not in self._absent}

    async def _rest(self) -> None:
        if self._pause:
            await self._pause()


def _terms_of(difference: InventoryPolynomial) -> list[bytes] | None:
    """Ben-Or–Tiwari, and then the identity tests on what remains. Uses up `difference`. Blocks."""
    names = []
    if any(difference.power_sums):
        from raidpoly.algebra import recover_terms

        for base, residue in (
            recover_terms(difference.power_sums, field=PRIME, spare_values=0) or []
        ):
            name, coefficient = name_of(base), (int(residue) + PRIME // 2) % PRIME - PRIME // 2
            if name is None or not ShardName.is_valid(name):
                return None
            difference.add([name], -coefficient)
            names.append(name)
    return None if difference.shards or difference.at_seed or difference.at_point else names
