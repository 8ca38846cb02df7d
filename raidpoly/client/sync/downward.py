"""Makes a directory like a folder of a bucket."""

import contextlib
import errno
import functools
import os
import stat
import tempfile
import unicodedata
from collections.abc import AsyncIterator
from pathlib import Path

from raidpoly.client.contents import holds_the_same
from raidpoly.client.saving import save
from raidpoly.client.sync.nodes import LINK_SUFFIX, Node
from raidpoly.client.sync.run import Run, one_by_one
from raidpoly.client.sync.spool import Spool
from raidpoly.errors import RaidpolyError
from raidpoly.filesystem import object_files
from raidpoly.filesystem.object_files import NameTakenError, UnsafeKeyError

MAX_LINK_BYTES = 4096
# The coarsest times that a file system keeps are FAT's.
_COARSEST_NS = 2 * 10**9
# Whoever can write to the bucket must not be able to hand out the rights of whoever syncs.
_SAFE_BITS = 0o7777 & ~stat.S_ISUID & ~stat.S_ISGID


class Downward:
    def __init__(self, run: Run, stack: contextlib.ExitStack) -> None:
        self._run = run
        self._is_any_missing = False
        self._extra, self._later, self._links, self._folders, self._fetched = (
            stack.enter_context(contextlib.closing(Spool())) for _ in range(5)
        )

    async def sync(self) -> None:
        run = self._run
        if run.delete and not run.force and not await self._has_a_file():
            raise run.refuse_empty_source(f"s3://{run.bucket}/{run.prefix}")
        await run.watcher.attempt_each(
            self._differences(),
            lambda pair: (pair[1].name, pair[1].size_bytes),
            lambda pair: self._bring_down(*pair, may_wait=run.delete),
        )
        if run.delete and self._is_any_missing:
            run.withhold_deletes()
        for node in () if self._is_any_missing else self._extra.deepest_first():
            with run.noting_failure(run.root / node.path):
                self._delete(node)
        # Links come after files, so that no file is ever written through one.
        for spool in self._later, self._links:
            await run.watcher.attempt_each(
                one_by_one(spool.deepest_first()),
                lambda node: (node.name, node.size_bytes),
                self._fetch,
            )
        # A folder's mode may forbid writing to it.
        for node in self._folders.deepest_first():
            with run.noting_failure(run.root / node.path):
                self._set_attributes(node)

    async def _has_a_file(self) -> bool:
        async for node in self._run.stored_nodes(may_be_absent=False):
            if node.kind != "folder":
                return True
        return False

    async def _differences(self) -> AsyncIterator[tuple[Node | None, Node]]:
        run, stored_nodes = self._run, self._run.stored_nodes(may_be_absent=False)
        local_nodes = run.local_nodes() if run.root.exists() else iter(())
        doubtful: list[Node] = []  # Local folders in which no object has been met yet.
        files: list[Node] = []  # Those whose names the current one begins with.

        def keep_folders_of(stored: Node) -> None:
            doubtful[:] = [node for node in doubtful if not stored.name.startswith(node.name)]

        def leave_out(stored: Node) -> None:
            keep_folders_of(stored)
            run.watcher.skip(stored.name, "its place could not be read, or must not be written")

        async for local, stored in run.pairs(local_nodes, stored_nodes, leave_out):
            name = stored.name if stored else local.name if local else ""
            while doubtful and not name.startswith(doubtful[-1].name):
                self._extra.add(doubtful.pop())
            if stored is None:
                if local and run.delete:
                    (doubtful.append if local.kind == "folder" else self._extra.add)(local)
                continue
            if doubtful:
                keep_folders_of(stored)
            while files and not name.startswith(files[-1].name):
                files.pop()
            rival = next((n for n in files if n.name + LINK_SUFFIX == name), None)
            if stored.kind == "file":
                files.append(stored)
            if rival and stored.kind == "link":
                # It was a file once and a link once, and a sync without --delete kept both.
                if stored.stored_ns > rival.stored_ns:
                    self._links.add(stored)
            elif local and not run.checksum and self._looks_alike(local, stored):
                if stored.kind != "folder":
                    run.watcher.unchanged()
            else:
                yield local, stored
        for node in doubtful:
            self._extra.add(node)

    def _looks_alike(self, local: Node, stored: Node) -> bool:
        has_mode = stored.mode is None or stored.mode & _SAFE_BITS == (local.mode or 0) & _SAFE_BITS
        return has_mode and self._same_size_and_time(local, stored)

    def _same_size_and_time(self, local: Node, stored: Node) -> bool:
        if (local.kind, local.size_bytes) != (stored.kind, stored.size_bytes):
            return False
        apart_ns = abs(local.mtime_ns - stored.mtime_ns)
        if local.kind == "folder" or not apart_ns:
            return True
        return apart_ns < _COARSEST_NS and apart_ns < _time_step_ns(self._run.root)

    async def _bring_down(self, local: Node | None, stored: Node, *, may_wait: bool) -> None:
        run = self._run
        if local and await self._has_its_content(local, stored):
            if not self._looks_alike(local, stored):
                self._folders.add(stored) if local.kind == "folder" else self._set_attributes(
                    stored
                )
                run.watcher.changed("update", stored)
            elif stored.kind != "folder":
                run.watcher.unchanged()
        elif stored.kind == "link":
            self._links.add(stored)
        else:
            try:
                await self._fetch(stored)
            except NameTakenError:
                if not may_wait:
                    raise
                self._later.add(stored)  # What is in its way may be about to be deleted.
            except (RaidpolyError, OSError) as error:
                self._is_any_missing |= not isinstance(error, UnsafeKeyError)
                raise

    async def _has_its_content(self, local: Node, stored: Node) -> bool:
        run, is_comparable = self._run, local.kind == stored.kind != "folder"
        if not (run.checksum and is_comparable and local.size_bytes == stored.size_bytes):
            return self._same_size_and_time(local, stored)
        path, key = run.root / local.path, run.prefix + stored.name
        content = os.fsencode(os.readlink(path)) if local.kind == "link" else path
        return await holds_the_same(run.transport, run.bucket, key, stored.etag, content)

    async def _fetch(self, stored: Node) -> None:
        run, key = self._run, self._run.prefix + stored.name
        object_files.split_key(stored.path if stored.kind != "file" else stored.name)
        if run.dry_run:
            pass
        elif stored.kind == "folder":
            object_files.make_directory_under(run.root, stored.name)
            self._folders.add(stored)
        elif stored.kind == "link":
            if not 0 < stored.size_bytes <= MAX_LINK_BYTES:
                raise RaidpolyError("its content is not the target of a link.")
            target = await run.store.get(run.bucket, key)
            object_files.link_under(run.root, stored.path, target, stored.mtime_ns)
        else:
            mode = None if stored.mode is None else stored.mode & _SAFE_BITS
            open_file = functools.partial(
                object_files.writing_under, run.root, stored.name, mode=mode
            )
            await save(run.store, run.bucket, key, open_file, progress=run.watcher.advance)
        if run.delete:
            self._fetched.add(stored, _folded(stored.path))
        run.watcher.changed("send", stored)

    def _set_attributes(self, stored: Node) -> None:
        if not self._run.dry_run:
            mode = None if stored.mode is None else stored.mode & _SAFE_BITS
            mtime_ns = None if stored.kind == "folder" else stored.mtime_ns
            object_files.set_attributes_under(self._run.root, stored.path, mode, mtime_ns)

    def _delete(self, local: Node) -> None:
        """Only what is still as it was seen: a download or a person may have replaced it."""
        with (
            contextlib.suppress(FileNotFoundError),
            object_files.place_under(self._run.root, local.path) as (directory, name),
        ):
            now = os.lstat(name, dir_fd=directory)
            if self._was_fetched(local, now):
                return
            if local.kind == "folder":
                if not self._run.dry_run and not _remove_if_empty(directory, name):
                    return
            elif (stat.S_ISLNK(now.st_mode), now.st_size, now.st_mtime_ns) != (
                local.kind == "link",
                local.size_bytes,
                local.mtime_ns,
            ):
                return
            elif not self._run.dry_run:
                os.unlink(name, dir_fd=directory)
            self._run.watcher.changed("delete", local)

    def _was_fetched(self, local: Node, status: os.stat_result) -> bool:
        """Under another spelling, which some file systems, such as exFAT, take for the same."""
        if (twin := self._fetched.find(_folded(local.path))) and twin.path != local.path:
            with (
                contextlib.suppress(FileNotFoundError, UnsafeKeyError),
                object_files.place_under(self._run.root, twin.path) as (directory, name),
            ):
                return os.path.samestat(status, os.lstat(name, dir_fd=directory))
        return False


async def sync_down(run: Run) -> None:
    with contextlib.ExitStack() as stack:
        await Downward(run, stack).sync()


def _folded(path: str) -> str:
    return unicodedata.normalize("NFD", path).casefold()


def _remove_if_empty(directory: int, name: str) -> bool:
    """It may hold what was excluded, or could not be read."""
    try:
        os.rmdir(name, dir_fd=directory)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        return False
    return True


@functools.cache
def _time_step_ns(root: Path) -> int:
    """How finely that file system keeps times. Otherwise every file would differ for ever."""
    wanted = 1_000_000_001 * 10**9 + 999_999_999
    with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=root) as file:
        os.utime(file.fileno(), ns=(wanted, wanted))
        return wanted - os.fstat(file.fileno()).st_mtime_ns + 1
    return 1
