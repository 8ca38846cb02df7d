"""What `ls --versions` and `rm --all-versions` do with a bucket's history."""

from collections.abc import AsyncIterator
from datetime import timedelta

from raidpoly.cli.batch import PARALLEL_OBJECTS, Batch
from raidpoly.cli.options import Address
from raidpoly.cli.output import paint, safe, size_text
from raidpoly.client.client import Client
from raidpoly.client.errors import AccessDeniedError, NotFoundError
from raidpoly.client.info import Version
from raidpoly.client.parallel import run_parallel
from raidpoly.client.trees import as_prefix


def version_line(entry: Version) -> str:
    if entry.modified is None:
        return f"{paint('folder'.rjust(77), 'dim')}  {paint(entry.key, 'blue', bold=True)}"
    # Rounded up, so that --at with this time finds this version.
    moment = entry.modified.astimezone() + timedelta(microseconds=999)
    stored = paint(moment.strftime("%Y-%m-%d %H:%M:%S.%f")[:-3], "dim")
    size = (
        paint(f"{'deleted':>10}", "red")
        if entry.is_delete_marker
        else f"{size_text(entry.size_bytes):>10}"
    )
    latest = "latest" if entry.is_latest else ""
    return f"{stored}  {size}  {safe(entry.version):<32}  {latest:<6}  {safe(entry.key)}"


async def remove_version(store: Client, batch: Batch, target: Address, version: str) -> None:
    async for entry in _versions(store, target, recursive=False):
        if entry.version == version:
            await store.delete(*target, version=version)
            batch.count(entry.size_bytes)
            return
    raise NotFoundError(f"It has no such version. Look with: raidpoly ls {target} --versions")


async def remove_histories(store: Client, batch: Batch, target: Address, recursive: bool) -> None:
    async def attempt(entry: Version) -> bool:
        try:
            await store.delete(target.bucket, entry.key, version=entry.version)
        except AccessDeniedError as error:  # A lock refuses only its own version.
            batch.fail(f"{target.bucket}/{entry.key} (version {entry.version})", error)
            return False
        batch.count(entry.size_bytes)
        return True

    async def remove(history: list[Version]) -> None:
        """The latest goes last, or not at all, so that no older version takes its place."""
        latest, *older = history
        if all([await attempt(entry) for entry in reversed(older)]):
            await attempt(latest)
        else:
            batch.skip(f"{target.bucket}/{latest.key}", "its latest version stays too")

    await run_parallel(_histories(store, target, recursive), remove, PARALLEL_OBJECTS)


async def _histories(
    store: Client, target: Address, recursive: bool
) -> AsyncIterator[list[Version]]:
    """Of the object of that name and, if `recursive`, of those in the folder of that name."""
    history: list[Version] = []
    async for entry in _versions(store, target, recursive):
        if history and history[0].key != entry.key:
            yield history
            history = []
        history.append(entry)
    if history:
        yield history
    elif target.key:
        what = "object or folder" if recursive else "object"
        raise NotFoundError(f"No {what} of that name has a version. For a folder, add -r.")


async def _versions(store: Client, target: Address, recursive: bool) -> AsyncIterator[Version]:
    if not recursive or target.key != as_prefix(target.key):
        async for entry in store.versions(*target):
            if entry.key != target.key:
                break
            yield entry
    if recursive:
        async for entry in store.versions(target.bucket, as_prefix(target.key)):
            yield entry
