"""`raidpoly ls` and `raidpoly rm`."""

from collections.abc import AsyncIterator, Callable

import click

from raidpoly.cli.batch import Batch, with_client
from raidpoly.cli.options import ADDRESS, Address, json_option, pass_connection
from raidpoly.cli.output import echo, json_text, paint, print_json, safe, size_text, time_text
from raidpoly.cli.status import print_buckets
from raidpoly.cli.versions import remove_histories, remove_version, version_line
from raidpoly.client.admin import Admin
from raidpoly.client.client import Client
from raidpoly.client.connection import Connection
from raidpoly.client.errors import NotFoundError
from raidpoly.client.info import Entry, Version
from raidpoly.client.trees import as_prefix, exists, tree
from raidpoly.protocol.reports.status import Status


@click.command()
@click.argument("target", metavar="[BUCKET[/PREFIX]]", type=ADDRESS, required=False)
@click.option("-r", "--recursive", is_flag=True, help="List the objects inside folders too.")
@click.option("--versions", is_flag=True, help="List old versions and deleted objects too.")
@json_option
@pass_connection
def ls(
    connection: Connection, target: Address | None, recursive: bool, versions: bool, as_json: bool
) -> None:
    """List the buckets, or the objects and folders whose keys begin with PREFIX."""
    if target is None:
        if versions:
            raise click.UsageError("Name the bucket whose versions to list.")
        _list_buckets(Admin(connection), as_json)
        return

    async def work(store: Client) -> None:
        count = 0
        async for entry in _entries(store.versions if versions else store.list, target, recursive):
            if as_json:
                click.echo(f"{',' if count else '['}\n  {json_text(entry, indent=0)}", nl=False)
            else:
                echo(version_line(entry) if isinstance(entry, Version) else _line(entry))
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


async def _entries(
    listing: Callable[..., AsyncIterator[Entry]], target: Address, recursive: bool
) -> AsyncIterator[Entry]:
    """A folder that is named in full is opened, with or without its slash."""
    async for entry in listing(*target, recursive=recursive):
        if entry.is_folder and entry.key == f"{target.key}/" and target.key[-1:] not in "/":
            async for inner in listing(target.bucket, entry.key, recursive=False):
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
@click.option("--version", metavar="ID", help="Delete this version for good. Needs an admin key.")
@click.option(
    "--all-versions", is_flag=True, help="Delete the whole history for good. Needs an admin key."
)
@json_option
@pass_connection
def rm(
    connection: Connection,
    targets: list[Address],
    recursive: bool,
    version: str | None,
    all_versions: bool,
    as_json: bool,
) -> None:
    """Delete objects. Only in a bucket with versioning can `raidpoly restore` undo that."""
    if version is not None and (recursive or all_versions or len(targets) > 1):
        raise click.UsageError("--version takes one BUCKET/KEY, and neither -r nor --all-versions.")
    if not recursive and not all(target.key for target in targets):
        raise click.UsageError("Give BUCKET/KEY, or -r to delete every object in a bucket.")
    is_for_good = all_versions or version is not None
    batch = Batch("Deleting", in_bytes=False, noun="version" if is_for_good else "object")

    async def work_for_good(store: Client) -> None:
        for target in dict.fromkeys(targets):
            try:
                if version is None:
                    await remove_histories(store, batch, target, recursive)
                else:
                    await remove_version(store, batch, target, version)
            except NotFoundError as error:
                batch.fail(target, error)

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

    batch.run(connection, work_for_good if is_for_good else work)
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
