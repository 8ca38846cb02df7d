"""`raidpoly cp` and `mv`."""

from collections.abc import AsyncIterator

import click

from raidpoly.cli.batch import Batch
from raidpoly.cli.options import ADDRESS, Address, Command, json_option, pass_connection
from raidpoly.client import copying
from raidpoly.client.client import Client, transport_of
from raidpoly.client.connection import Connection
from raidpoly.client.info import Entry
from raidpoly.client.trees import as_prefix, exists, tree
from raidpoly.client.upload import create_bucket
from raidpoly.errors import RaidpolyError


def _copy_options(command: Command) -> Command:
    for decorate in (
        pass_connection,
        json_option,
        click.option("-r", "--recursive", is_flag=True, expose_value=False, hidden=True),
        click.argument("target", metavar="BUCKET[/KEY]", type=ADDRESS),
        click.argument("source", metavar="BUCKET[/KEY]", type=ADDRESS),
    ):
        command = decorate(command)
    return command


@click.command()
@_copy_options
def cp(connection: Connection, source: Address, target: Address, as_json: bool) -> None:
    """Copy an object or a folder within the cluster.

    No data moves, unless the buckets' profiles differ. A target that ends in a slash is a folder to
    put it in. A source that ends in a slash stands for what it holds.

    \b
      raidpoly cp docs/a.txt docs/b.txt
      raidpoly cp docs/photos backup/2025/      backup/2025/photos/...
    """
    _transfer(connection, source, target, as_json, move=False)


@click.command()
@_copy_options
def mv(connection: Connection, source: Address, target: Address, as_json: bool) -> None:
    """Rename an object or a folder, or move it to another bucket.

    Names work as for cp. Each object is deleted only once its copy is safe.
    """
    _transfer(connection, source, target, as_json, move=True)


def _transfer(
    connection: Connection, source: Address, target: Address, as_json: bool, *, move: bool
) -> None:
    batch, named = Batch("Moving" if move else "Copying", in_bytes=False), target.key
    if target.key == as_prefix(target.key):
        named += source.key.rpartition("/")[2]

    async def work(store: Client) -> None:
        transport = transport_of(store)
        if source.key != as_prefix(source.key) and await exists(store, *source):
            old, new, entries = source.key, named, _alone(store, source)
            if (source.bucket, old) == (target.bucket, new):
                raise RaidpolyError(f"{source} is where it would go. Give another name.")
        else:
            old, new, entries = as_prefix(source.key), as_prefix(named), tree(store, *source)
            await anext(tree(store, *source), None)  # Fails if it is not there.
            if source.bucket == target.bucket:
                await _require_apart(store, source.bucket, old, new)
        if target.bucket != source.bucket and target.bucket not in await store.buckets():
            await create_bucket(transport, target.bucket)

        async def carry(entry: Entry) -> int:
            stored_ns = None
            if key := new + entry.key.removeprefix(old):
                pair = (source.bucket, entry.key), (target.bucket, key)
                stored_ns = await copying.copy(transport, *pair, entry.etag)
            elif entry.size_bytes:
                raise RaidpolyError("it would have no name there. Give it one, by itself.")
            if move:
                await copying.delete_if_unchanged(
                    transport, source.bucket, entry.key, entry.etag, stored_ns
                )
            return entry.size_bytes

        await batch.each(entries, lambda entry: (entry.key, 0), carry)

    batch.run(connection, work)
    batch.finish("Moved" if move else "Copied", f" to {Address(target.bucket, named)}", as_json)


async def _alone(store: Client, source: Address) -> AsyncIterator[Entry]:
    info = await store.stat(*source)
    yield Entry(key=source.key, size_bytes=info.size_bytes, etag=info.etag)


async def _require_apart(store: Client, bucket: str, old: str, new: str) -> None:
    """No copy may land on, or among, the objects that are still to be read."""
    if new.startswith(old):
        raise RaidpolyError(f"{bucket}/{old} cannot go into itself. Give a place outside it.")
    if old.startswith(new):
        async for entry in store.list(bucket, old + old.removeprefix(new)):
            raise RaidpolyError(
                f"{bucket}/{entry.key} would land inside {bucket}/{old}, among its own sources. "
                "Nothing was changed. Move the folder to another name first."
            )
