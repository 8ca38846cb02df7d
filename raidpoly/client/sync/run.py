"""What both directions share: pairing the two sides, and telling of each change."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple, Protocol, TypeVar

from raidpoly.client.admin import Admin
from raidpoly.client.client import Client
from raidpoly.client.errors import NotFoundError
from raidpoly.client.own_files import OwnFiles
from raidpoly.client.sync import stored_side
from raidpoly.client.sync.exclusions import Exclusions
from raidpoly.client.sync.local_side import LocalSide
from raidpoly.client.sync.nodes import LINK_SUFFIX, Node
from raidpoly.client.transport import Transport
from raidpoly.errors import RaidpolyError

T = TypeVar("T")
Action = Literal["send", "update", "delete"]


class Pair(NamedTuple):
    local: Node | None
    stored: Node | None


class Watcher(Protocol):
    def advance(self, amount: int) -> None: ...

    def skip(self, name: object, reason: str) -> None: ...

    def fail(self, name: object, error: Exception) -> None: ...

    def changed(self, action: Action, node: Node) -> None: ...

    def unchanged(self) -> None: ...

    async def attempt_each(
        self,
        items: AsyncIterator[T],
        describe: Callable[[T], tuple[object, int]],
        work: Callable[[T], Awaitable[None]],
    ) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Run:
    store: Client
    transport: Transport
    bucket: str
    prefix: str
    root: Path
    exclusions: Exclusions
    own: OwnFiles
    watcher: Watcher
    checksum: bool
    delete: bool
    force: bool
    dry_run: bool

    def local_nodes(
        self, on_failure: Callable[[Exception], None] = lambda _: None
    ) -> Iterator[Node]:
        def fail(name: object, error: Exception) -> None:
            on_failure(error)
            self.watcher.fail(name, error)

        return LocalSide(self.root, self.exclusions, self.own, self.watcher.skip, fail).nodes()

    async def stored_nodes(self, *, may_be_absent: bool) -> AsyncIterator[Node]:
        admin, prefix = Admin(self.transport.connection), self.prefix
        exclusions, has_begun = self.exclusions or None, False
        try:
            async for page in stored_side.pages(admin, self.bucket, prefix):
                has_begun = True
                for file in page:
                    node = stored_side.as_node(file, prefix)
                    shown = node.path if node.kind == "link" else node.name
                    if node.name and not (exclusions and exclusions.hide(shown)):
                        yield node
        except NotFoundError:
            if has_begun or not may_be_absent:
                raise

    async def pairs(
        self,
        local_nodes: Iterator[Node],
        stored_nodes: AsyncIterator[Node],
        on_unknown: Callable[[Node], None] = lambda _: None,
    ) -> AsyncIterator[Pair]:
        """An object at or below a local name that is unknown goes to `on_unknown` instead."""
        local, stored = next(local_nodes, None), await anext(stored_nodes, None)
        unknown: list[str] = []
        steps = 0
        while local or stored:
            if not (steps := (steps + 1) % 512):
                await asyncio.sleep(0)  # Transfers go on during a long stretch with no changes.
            takes_local = local and (stored is None or local.name <= stored.name)
            takes_stored = stored and (local is None or stored.name <= local.name)
            pair = Pair(local if takes_local else None, stored if takes_stored else None)
            if pair.local and pair.local.kind == "unknown":
                name = pair.local.name
                unknown = [other for other in unknown if f"{other}0" > name]
                unknown.append(name.removesuffix("/").removesuffix(LINK_SUFFIX))
                unknown.append(name.removesuffix("/"))
                pair = Pair(None, pair.stored)
            if pair.stored and unknown and _is_within(pair.stored, unknown):
                on_unknown(pair.stored)
            elif pair.local or pair.stored:
                yield pair
            if takes_local:
                local = next(local_nodes, None)
            if takes_stored:
                stored = await anext(stored_nodes, None)

    def refuse_empty_source(self, source: object) -> RaidpolyError:
        return RaidpolyError(
            f"{source} holds no files, as when a drive is not mounted, and --delete would empty "
            "the other side. Nothing was changed. If that is meant, add --force."
        )

    def withhold_deletes(self) -> None:
        """What failed to arrive may be a renamed file, which is there only by its old name."""
        self.watcher.skip("--delete", "some files were not transferred, so nothing was deleted")

    @contextlib.contextmanager
    def noting_failure(self, name: object) -> Iterator[None]:
        try:
            yield
        except (RaidpolyError, OSError) as error:
            self.watcher.fail(name, error)


def _is_within(node: Node, paths: list[str]) -> bool:
    return any(path in (node.name, node.path) or node.name.startswith(f"{path}/") for path in paths)


async def one_by_one(items: Iterator[T]) -> AsyncIterator[T]:
    for item in items:
        yield item
