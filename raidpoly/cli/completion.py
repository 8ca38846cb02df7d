"""Completes bucket names and keys in a shell."""

import asyncio
import contextlib
import itertools

import click
from click.shell_completion import CompletionItem

from raidpoly.errors import RaidpolyError

# A shell that waits for a cluster which is away is worse than one that offers nothing.
PATIENCE_SECONDS = 2.0
MAX_OFFERS = 500


def complete_address(
    context: click.Context, text: str, *, buckets_only: bool = False
) -> list[CompletionItem]:
    scheme = "s3://" * text.startswith("s3://")
    with contextlib.suppress(RaidpolyError, OSError, UnicodeError):  # TimeoutError is an OSError.
        asking = _offers(context.params.get("endpoint"), text.removeprefix(scheme), buckets_only)
        offers = asyncio.run(asyncio.wait_for(asking, PATIENCE_SECONDS))
        # The shell's script reads a line for each, and a name may hold anything.
        return [CompletionItem(scheme + offer) for offer in offers if offer.isprintable()]
    return []


async def _offers(endpoint: str | None, text: str, buckets_only: bool) -> list[str]:
    from raidpoly.client.client import Client

    async with Client(endpoint) as store:

        async def below(text: str) -> list[str]:
            bucket, slash, prefix = text.partition("/")
            if not slash:
                names = (name for name in await store.buckets() if name.startswith(text))
                return [
                    name + "/" * (not buckets_only) for name in itertools.islice(names, MAX_OFFERS)
                ]
            found = []
            async for entry in store.list(bucket, prefix, recursive=False):
                found.append(f"{bucket}/{entry.key}")
                if len(found) == MAX_OFFERS:
                    break
            return found

        offers = await below(text)
        if len(offers) == 1 and offers[0].endswith("/"):
            # After a lone offer the shell would add a space, and so end the word.
            offers = list(dict.fromkeys([*offers, *await below(offers[0])]))
        return offers
