"""`raidpoly put`."""

import asyncio
import os
import sys
from collections import Counter
from collections.abc import AsyncIterator
from pathlib import Path

import click
from click.shell_completion import CompletionItem

from raidpoly.cli.batch import Batch
from raidpoly.cli.completion import complete_address
from raidpoly.cli.options import ADDRESS, Address, json_option, pass_connection
from raidpoly.client.client import Client
from raidpoly.client.connection import Connection
from raidpoly.client.info import guess_content_type
from raidpoly.client.own_files import own_files
from raidpoly.client.parts import Source
from raidpoly.client.trees import Item, keys_for, walk


def _complete(context: click.Context, _: click.Parameter, text: str) -> list[CompletionItem]:
    """Any word after the first may be the last, which is the target."""
    offers = complete_address(context, text) if context.params.get("paths") or context.args else []
    return offers or [CompletionItem(text, type="file")]


@click.command()
@click.argument(
    "paths",
    nargs=-1,
    required=True,
    metavar="PATH...",
    type=click.Path(exists=True, allow_dash=True),
    shell_complete=_complete,
)
@click.argument("target", metavar="BUCKET[/KEY]", type=ADDRESS)
@json_option
@pass_connection
def put(connection: Connection, paths: tuple[str, ...], target: Address, as_json: bool) -> None:
    """Store files, directory trees, or standard input (-).

    One PATH is stored as KEY. With several, with no KEY, or with a KEY that ends in a slash, each
    keeps its own name. A missing bucket is created. The cluster's own home and disks are left out.

    \b
      raidpoly put report.pdf docs              docs/report.pdf
      raidpoly put photos backup/2025/          backup/2025/photos/...
      tar c src | raidpoly put - backup/src.tar
    """
    keys = keys_for(paths, target.key)
    if "-" in paths and keys != [target.key]:
        raise click.UsageError("Standard input goes alone, and needs a key: put - BUCKET/KEY")
    if twice := [key for key, count in Counter(keys).items() if count > 1]:
        raise click.UsageError(
            f"Two of the paths would be stored as {twice[0]!r}. Put them one at a time."
        )
    batch = Batch("Storing")

    async def work(store: Client) -> None:
        async def send(source: Source, key: str) -> int:
            stored = await store.put(
                target.bucket,
                key,
                source,
                content_type=guess_content_type(key),
                progress=batch.advance,
                resume=True,
            )
            return stored.size_bytes

        if paths == ("-",):
            # Unbuffered: a thread that waits inside a buffer's lock would abort the exit.
            stdin = open(0, "rb", buffering=0, closefd=False)  # noqa: SIM115
            batch.count(await send(stdin, target.key))
            return
        roots = list(zip(map(Path, paths), keys, strict=True))
        own = await own_files(connection)
        if len(roots) == 1 and not os.path.isdir(paths[0]):
            for item in walk(*roots[0], own, batch.skip):
                batch.total = item.size_bytes or None
                batch.count(await send(item.path, item.key))
            return
        if sys.stderr.isatty():
            batch.total = sum(item.size_bytes for root in roots for item in walk(*root, own))

        async def items() -> AsyncIterator[Item]:
            for path, key in roots:
                for item in walk(path, key, own, batch.skip, batch.fail):
                    yield item
                    await asyncio.sleep(0)

        await batch.each(
            items(),
            lambda item: (item.path, item.size_bytes),
            lambda item: send(b"" if item.key.endswith("/") else item.path, item.key),
        )

    batch.run(connection, work)
    place = Address(target.bucket, keys[0] if len(keys) == 1 else target.key)
    batch.finish("Stored", f" at {place}", as_json)
