"""Throughput and latency of any S3 endpoint. Every byte that is read is checked.

    eval "$(raidpoly env)"; python benchmarks/s3.py --save ours.json
    AWS_ENDPOINT_URL=… python benchmarks/s3.py --save theirs.json
    python benchmarks/s3.py --compare ours.json theirs.json

Each figure is the median of the rounds after one warm-up round. Reads follow the writes, so the
page cache is warm. Payloads are unsigned, and the bucket is removed at the end.
"""

import argparse
import asyncio
import contextlib
import itertools
import json
import os
import random
import secrets
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

import aiohttp
import uvloop
from yarl import URL

from raidpoly.protocol.signing import UNSIGNED_PAYLOAD, Credentials, sign

KIB, MIB = 1 << 10, 1 << 20
LARGE, SMALL, RANGE = 64 * MIB, 4 * KIB, 64 * KIB
MAX_LARGE_OBJECTS = 48
MAX_REQUESTS = 100_000


class Timing(NamedTuple):
    seconds: float
    latencies: list[float]

    @property
    def per_second(self):
        return len(self.latencies) / self.seconds

    def mib_per_second(self, size):
        return self.per_second * size / MIB

    def milliseconds(self, quantile):
        return 1000 * sorted(self.latencies)[int(quantile * (len(self.latencies) - 1))]


async def repeat(request, clients, seconds, limit=MAX_REQUESTS):
    """Call request(0), request(1), … from several clients, until the time or the limit is up."""
    numbers, latencies = itertools.count(), []
    started = time.perf_counter()

    async def client():
        while (now := time.perf_counter()) - started < seconds and (n := next(numbers)) < limit:
            await request(n)
            latencies.append(time.perf_counter() - now)

    async with asyncio.TaskGroup() as group:
        for _ in range(clients):
            group.create_task(client())
    return Timing(time.perf_counter() - started, latencies)


class Workload:
    """A bucket in which object (size, n) is a window on one random buffer, shifted by n."""

    def __init__(self, session, endpoint, credentials):
        self._session = session
        self._credentials = credentials
        self._url = f"{endpoint.rstrip('/')}/bench-{secrets.token_hex(6)}"
        self._pattern = random.randbytes(LARGE + MAX_REQUESTS)
        self._stored = set()

    @classmethod
    @contextlib.asynccontextmanager
    async def open(cls, endpoint, credentials, keep=False):
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0), read_bufsize=MIB, auto_decompress=False
        ) as session:
            workload = cls(session, endpoint, credentials)
            await workload._exchange("PUT", "")
            yield workload
            if not keep:
                await workload.clear()
                await workload._exchange("DELETE", "")

    async def put(self, size, n):
        view = memoryview(self._pattern)[n : n + size]

        async def stream():
            for at in range(0, size, MIB):
                yield view[at : at + MIB]

        self._stored.add(key := f"/{size}/{n}")
        await self._exchange(
            "PUT", key, {"content-length": str(size)}, stream() if size > MIB else view
        )

    async def get(self, size, n, span=None):
        headers = {"range": f"bytes={span[0]}-{span[1] - 1}"} if span else {}
        position, end = (n + offset for offset in span or (0, size))
        async with self._request("GET", f"/{size}/{n}", headers) as response:
            while chunk := (await response.content.readchunk())[0]:
                if not self._pattern.startswith(chunk, position):
                    raise RuntimeError(f"wrong bytes in object {size}/{n}")
                position += len(chunk)
        if position != end:
            raise RuntimeError(f"object {size}/{n} has the wrong length")

    async def clear(self):
        keys, self._stored = list(self._stored), set()
        await repeat(lambda n: self._exchange("DELETE", keys[n]), 32, 600, len(keys))

    async def _exchange(self, *request):
        async with self._request(*request) as response:
            await response.read()

    def _request(self, method, key, headers=None, body=None):
        url = self._url + key
        signed = sign(self._credentials, method, url, None, UNSIGNED_PAYLOAD) | (headers or {})
        return self._session.request(
            method, URL(url, encoded=True), headers=signed, data=body, raise_for_status=True
        )


async def one_round(work, seconds):
    put_large = await repeat(lambda n: work.put(LARGE, n), 4, seconds, MAX_LARGE_OBJECTS)
    get_large = await repeat(lambda n: work.get(LARGE, n % len(put_large.latencies)), 4, seconds)
    put_small = await repeat(lambda n: work.put(SMALL, n), 32, seconds)
    get_small = await repeat(lambda n: work.get(SMALL, n % len(put_small.latencies)), 32, seconds)
    starts = random.Random(1).choices(range(LARGE - RANGE), k=MAX_REQUESTS)
    ranged = await repeat(lambda n: work.get(LARGE, 0, (starts[n], starts[n] + RANGE)), 1, seconds)
    await work.clear()
    return {
        "PUT 64 MiB, MiB/s": put_large.mib_per_second(LARGE),
        "GET 64 MiB, MiB/s": get_large.mib_per_second(LARGE),
        "PUT 4 KiB, ops/s": put_small.per_second,
        "GET 4 KiB, ops/s": get_small.per_second,
        "64 KiB range, median ms": ranged.milliseconds(0.5),
    }


async def measure(endpoint, credentials, seconds, rounds):
    async with Workload.open(endpoint, credentials) as work:
        _, *results = [await one_round(work, seconds) for _ in range(rounds + 1)]
    return {name: statistics.median(result[name] for result in results) for name in results[0]}


def print_table(columns):
    """Every column after the leading one also shows the leading one's ratio to it."""
    ours, *others = columns.values()
    print(" " * 24, *(f"{name:>19}" for name in columns))
    for name, value in ours.items():
        ratios = (f"{other[name]:9.1f} ({value / other[name]:6.2f}×)" for other in others)
        print(f"{name:24} {value:19.1f}", *ratios)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=3, help="of each phase")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--save", type=Path, metavar="JSON")
    parser.add_argument("--compare", type=Path, nargs="+", metavar="JSON")
    options = parser.parse_args()
    if options.compare:
        print_table({path.stem: json.loads(path.read_text()) for path in options.compare})
        return
    try:
        endpoint = os.environ["AWS_ENDPOINT_URL"]
        keys = Credentials(os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"])
    except KeyError as error:
        sys.exit(f"Set {error.args[0]}.")
    figures = uvloop.run(measure(endpoint, keys, options.seconds, options.rounds))
    print_table({"": figures})
    if options.save:
        options.save.write_text(json.dumps(figures))


if __name__ == "__main__":
    main()
