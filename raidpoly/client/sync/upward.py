"""Makes a folder of a bucket like a directory."""

import contextlib
import os
import stat
from collections.abc import AsyncIterator, Iterator

from raidpoly.client import copying
from raidpoly.client.contents import holds_the_same
from raidpoly.client.errors import IntegrityError
from raidpoly.client.info import METADATA_PREFIX, guess_content_type
from raidpoly.client.sync.local_side import LocalSide
from raidpoly.client.sync.nodes import USUAL_MODES, Node
from raidpoly.client.sync.run import Run, one_by_one
from raidpoly.client.sync.spool import Spool
from raidpoly.errors import RaidpolyError
from raidpoly.filesystem.object_files import MODE_NAME, MTIME_NAME, format_mtime

_TYPES = {"file": stat.S_IFREG, "link": stat.S_IFLNK, "folder": stat.S_IFDIR}


async def sync_up(run: Run) -> None:
    before = os.stat(run.root)
    if run.delete and not run.force:
        nodes = LocalSide(run.root, run.exclusions, run.own).nodes()
        if not any(node.kind in ("file", "link") for node in nodes):
            raise run.refuse_empty_source(run.root)
    is_any_unsent = False

    def note_unlisted(error: Exception) -> None:
        """A folder that is closed to this user, as lost+found is, would stop deletes for good."""
        nonlocal is_any_unsent
        is_any_unsent |= not isinstance(error, PermissionError)

    async def bring_up(pair: tuple[Node, Node | None]) -> None:
        nonlocal is_any_unsent
        try:
            await _bring_up(run, *pair)
        except (RaidpolyError, OSError):
            is_any_unsent = True
            raise

    with contextlib.closing(Spool()) as extra:
        await run.watcher.attempt_each(
            _differences(run, run.local_nodes(note_unlisted), extra),
            lambda pair: (run.root / pair[0].path, pair[0].size_bytes),
            bring_up,
        )
        if run.delete and is_any_unsent:
            run.withhold_deletes()
            return
        if run.delete and not os.path.samestat(before, os.stat(run.root)):
            raise RaidpolyError(
                f"{run.root} was unmounted or replaced meanwhile, so nothing was deleted. "
                "Check it, and sync again."
            )
        # Last, so that a file which was renamed is stored again before it goes.
        await run.watcher.attempt_each(
            one_by_one(extra.deepest_first()),
            lambda node: (run.prefix + node.name, 0),
            lambda node: _delete(run, node),
        )


async def _differences(
    run: Run, local_nodes: Iterator[Node], extra: Spool
) -> AsyncIterator[tuple[Node, Node | None]]:
    async for local, stored in run.pairs(local_nodes, run.stored_nodes(may_be_absent=True)):
        if local is None:
            if stored and run.delete:
                extra.add(stored)
        elif local.kind == "folder":
            # Other folders need no object: their files' keys imply them.
            is_needed = local.is_empty or local.mode != USUAL_MODES["folder"]
            if not _same_mode(local, stored) if stored else is_needed:
                yield local, None
        elif stored and _looks_alike(local, stored) and not run.checksum:
            run.watcher.unchanged()
        else:
            yield local, stored


def _looks_alike(local: Node, stored: Node) -> bool:
    return (
        local.mtime_ns == stored.mtime_ns
        and local.size_bytes == stored.size_bytes
        and _same_mode(local, stored)
    )


def _same_mode(local: Node, stored: Node) -> bool:
    usual = USUAL_MODES[local.kind]
    modes = {usual if node.mode is None else node.mode for node in (local, stored)}
    return local.kind == stored.kind and len(modes) == 1


async def _bring_up(run: Run, local: Node, stored: Node | None) -> None:
    path, key = run.root / local.path, run.prefix + local.name
    mode = USUAL_MODES[local.kind] if local.mode is None else local.mode
    metadata = {MODE_NAME: f"{_TYPES[local.kind] | mode:o}"}
    if local.kind != "folder":
        metadata[MTIME_NAME] = format_mtime(local.mtime_ns)
    content = path if local.kind == "file" else b""
    if local.kind == "link":
        content = os.fsencode(os.readlink(path))
    if stored and (stored.kind, stored.size_bytes) == (local.kind, local.size_bytes):
        if run.checksum:
            is_same = await holds_the_same(run.transport, run.bucket, key, stored.etag, content)
        else:
            is_same = local.mtime_ns == stored.mtime_ns
        if is_same and _looks_alike(local, stored):
            run.watcher.unchanged()
            return
        if is_same:
            if not run.dry_run:
                headers = {METADATA_PREFIX + name: value for name, value in metadata.items()}
                await copying.amend(run.transport, run.bucket, key, stored.etag, headers)
            run.watcher.changed("update", local)
            return
    if not run.dry_run:
        # It may have become a link or a pipe since it was listed.
        if local.kind == "file" and not stat.S_ISREG(os.lstat(path).st_mode):
            raise IntegrityError("it changed while it was being read. Sync again.")
        await run.store.put(
            run.bucket,
            key,
            content,
            content_type=guess_content_type(key) if local.kind == "file" else None,
            metadata=metadata,
            progress=run.watcher.advance,
            resume=True,
        )
    run.watcher.changed("send", local)


async def _delete(run: Run, stored: Node) -> None:
    if not run.dry_run:
        await copying.delete_if_unchanged(
            run.transport, run.bucket, run.prefix + stored.name, stored.etag, stored.stored_ns
        )
    run.watcher.changed("delete", stored)
