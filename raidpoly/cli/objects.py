"""`raidpoly ls` and `raidpoly rm`."""

from collections.abc import AsyncIterator

import click

from raidpoly.cli.batch import Batch, with_client
from raidpoly.cli.options import ADDRESS, Address, json_option, pass_connection
from raidpoly.cli.output import echo, json_text, paint, print_json, safe, size_text, time_text
from raidpoly.cli.status import print_buckets
from raidpoly.client.admin import Admin
from raidpoly.client.client import Client
from raidpoly.client.connection import Connection
from raidpoly.client.errors import NotFoundError
from raidpoly.client.info import Entry
from raidpoly.client.trees import as_prefix, exists, tree
from raidpoly.protocol.reports.status import Status


@click.command()
@click.argument("target", metavar="[BUCKET[/PREFIX]]", type=ADDRESS, required=False)
@click.option("-r", "--recursive", is_flag=True, help="List the objects inside folders too.")
@json_option
@pass_connection
def ls(connection: Connection, target: Address | None, recursive: bool, as_json: bool) -> None:
    """List the buckets, or the objects and folders whose keys begin with PREFIX."""
    if target is None:
        _list_buckets(Admin(connection), as_json)
        return

    async def work(store: Client) -> None:
        count = 0
        async for entry in _entries(store, target, recursive):
            if as_json:
                click.echo(f"{',' if count else '['}\n  {json_text(entry, indent=0)}", nl=False)
            else:
                echo(_line(entry))
            count += 1
        if as_json:
            click.echo("\n]" if count else "[]")
        elif not count:
            echo(f"There is nothing at {safe(target)}.", err=True)

    with_client(connection, work)


def _list_buckets(admin: Admin, as_json: bool) -> None:
    buckets = admin.get("status", Status).buckets
    if as_json:
        print_json(buckets)
    elif buckets:
        print_buckets(buckets)
    else:
        echo("There are no buckets yet. Make one with: raidpoly put FILE BUCKET", err=True)


async def _entries(store: Client, target: Address, recursive: bool) -> AsyncIterator[Entry]:
    """A folder that is named in full is opened, with or without its slash."""
    async for entry in store.list(*target, recursive=recursive):
        if entry.is_folder and entry.key == f"{target.key}/" and target.key[-1:] not in "/":
            async for inner in store.list(target.bucket, entry.key, recursive=False):
                yield inner
        else:
            yield entry


def _line(entry: Entry) -> str:
    if entry.modified is None:
        return f"{paint('folder'.rjust(31), 'dim')}  {paint(entry.key, 'blue', bold=True)}"
    stored = paint(time_text(int(entry.modified.timestamp()) * 10**9), "dim")
    return f"{stored}  {size_text(entry.size_bytes):>10}  {safe(entry.key)}"


@click.command()
@click.argument("targets", metavar="BUCKET/KEY...", type=ADDRESS, nargs=-1, required=True)
@click.option("-r", "--recursive", is_flag=True, help="Delete everything in a folder or bucket.")
@json_option
@pass_connection
def rm(connection: Connection, targets: list[Address], recursive: bool, as_json: bool) -> None:
    """Delete objects. This cannot be undone."""
    if not recursive and not all(target.key for target in targets):
        raise click.UsageError("Give BUCKET/KEY, or -r to delete every object in a bucket.")
    batch = Batch("Deleting", in_bytes=False)

    async def work(store: Client) -> None:
        async def doomed() -> AsyncIterator[tuple[Address, int]]:
            for target in dict.fromkeys(targets):
                try:
                    async for key, size_bytes in _matches(store, target, recursive):
                        yield Address(target.bucket, key), size_bytes
                except NotFoundError as error:
                    batch.fail(target, error)

        async def delete(item: tuple[Address, int]) -> int:
            await store.delete(*item[0])
            return item[1]

        await batch.each(doomed(), lambda item: (item[0], 0), delete)

    batch.run(connection, work)
    batch.finish("Deleted", "", as_json)


async def _matches(
    store: Client, target: Address, recursive: bool
) -> AsyncIterator[tuple[str, int]]:
    """The object of that name or, failing that, the folder."""
    whole_folder = recursive and target.key == as_prefix(target.key)
    if not whole_folder and await exists(store, *target):
        yield target.key, (await store.stat(*target)).size_bytes
        return
    async for entry in tree(store, *target):
        if not recursive:
            raise NotFoundError("It is a folder. To delete all that it holds, add -r.")
        yield entry.key, entry.size_bytes
