"""`raidpoly get`."""

import contextlib
import os
import signal
import sys
from collections.abc import AsyncIterator
from datetime import datetime
from functools import partial
from pathlib import Path

import click

from raidpoly.cli.batch import Batch
from raidpoly.cli.options import ADDRESS, MOMENT, Address, json_option, pass_connection
from raidpoly.cli.output import echo, safe
from raidpoly.client import saving
from raidpoly.client.admin import Admin
from raidpoly.client.client import Client
from raidpoly.client.connection import Connection
from raidpoly.client.history import PastView, certain_version
from raidpoly.client.info import Entry, ObjectInfo
from raidpoly.client.moments import EXAMPLES, describe_moment
from raidpoly.client.own_files import own_files
from raidpoly.client.saving import OpenFile
from raidpoly.client.trees import as_prefix, exists, tree
from raidpoly.filesystem import object_files
from raidpoly.protocol.reports.history import PastObject


@click.command()
@click.argument("source", metavar="BUCKET[/KEY]", type=ADDRESS)
@click.argument("path", required=False, shell_complete=click.Path().shell_complete)
@click.option("--at", type=MOMENT, help=f"As it was at this moment, such as {EXAMPLES}.")
@click.option("--version", metavar="ID", help="This version of an object. See ls --versions.")
@json_option
@pass_connection
def get(
    connection: Connection,
    source: Address,
    path: str | None,
    at: datetime | None,
    version: str | None,
    as_json: bool,
) -> None:
    """Fetch an object, a folder or a whole bucket. A PATH of - is standard output.

    An object is saved as PATH, or in it if that is a directory. A folder's contents go into PATH.
    Without PATH, the last name in the key is used. A file appears only once it is complete.

    \b
      raidpoly get docs/report.pdf
      raidpoly get backup/2025/photos restored
      raidpoly get backup/src.tar - | tar x
      raidpoly get docs/report.pdf --at "2 hours ago"
    """
    if path == "-" and as_json:
        raise click.UsageError("Standard output cannot take both the object and --json.")
    if version is not None and (at or not source.key):
        raise click.UsageError("--version takes BUCKET/KEY, and no --at.")
    batch = Batch("Fetching")
    view = PastView(Admin(connection), *source, at) if at else None
    if at:
        echo(f"As of {describe_moment(at)}.", err=True)
    destination = path or ""

    async def work(store: Client) -> None:
        nonlocal destination
        own_places = await own_files(connection)

        async def save(
            key: str, version: str | None, open_file: OpenFile, *, alone: bool = False
        ) -> int:
            def on_start(info: ObjectInfo) -> None:
                batch.total = info.size_bytes if alone else batch.total

            return await saving.save(
                store,
                source.bucket,
                key,
                open_file,
                version=version,
                progress=batch.advance,
                on_start=on_start,
            )

        async def save_below(entry: Entry | PastObject) -> int:
            name = entry.key.removeprefix(as_prefix(source.key))
            own_places.require_replaceable(Path(destination, name.lstrip("/")))
            if not entry.key.endswith("/") or entry.size_bytes:
                chosen = (
                    certain_version(entry, at) if at and isinstance(entry, PastObject) else None
                )
                return await save(
                    entry.key, chosen, partial(object_files.writing_under, Path(destination), name)
                )
            object_files.make_directory_under(Path(destination), name)
            return 0

        def below() -> AsyncIterator[Entry | PastObject]:
            return view.below() if view else tree(store, *source)

        own = await view.own_version(required=path == "-") if view else version
        if path == "-":
            if source.key == as_prefix(source.key):
                raise click.UsageError("Standard output takes one object. Give its key.")
            # There is nothing to clear up, and no handler could run while the pipe is full.
            for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
                if signal.getsignal(number) is not signal.SIG_IGN:
                    signal.signal(number, signal.SIG_DFL)
            stdout = contextlib.closing(open(1, "wb", closefd=False))  # noqa: SIM115
            await save(source.key, own, lambda _, resumable: stdout, alone=True)
        elif own is not None or (not view and await _is_object(store, source)):
            destination, open_file = _file_for(source.key, path)
            own_places.require_replaceable(Path(destination))
            batch.count(await save(source.key, own, open_file, alone=True))
        else:
            destination = path or _last_name(str(source))
            if os.path.exists(destination) and not os.path.isdir(destination):
                raise click.UsageError(f"{destination!r} is a file. Give a directory for a folder.")
            if sys.stderr.isatty():
                batch.total = 0
                async for entry in below():
                    batch.total += entry.size_bytes
            await batch.each(below(), lambda e: (e.key, e.size_bytes), save_below)

    batch.run(connection, work)
    if path != "-":
        batch.finish("Fetched", f" to {destination}", as_json)
    if view and view.incomplete:
        raise click.ClickException(safe(f"Objects may be missing: {view.incomplete}."))


async def _is_object(store: Client, source: Address) -> bool:
    if source.key == as_prefix(source.key):
        # A folder's marker is empty. An object with content under such a key is an object.
        found = source.key and await exists(store, *source)
        return bool(found and (await store.stat(*source)).size_bytes)
    return await exists(store, *source)


def _file_for(key: str, path: str | None) -> tuple[str, OpenFile]:
    if path and not path.endswith("/") and not os.path.isdir(path):
        return path, partial(object_files.writing_to, Path(path))
    directory, name = Path(path or "."), _last_name(key)
    return str(directory / name), partial(object_files.writing_under, directory, name)


def _last_name(key: str) -> str:
    return object_files.split_key(key.rstrip("/").rpartition("/")[2])[0]
