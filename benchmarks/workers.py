"""What four workers cost beside one, and how evenly they share the requests.

    python -m benchmarks.workers

Two local 4+2 clusters on SQLite take turns under load. The CPU time is that of the
coordinator's processes together. The target is under 20% more of it for each request.
"""

import asyncio
import contextlib
import os
import statistics
from functools import partial
from pathlib import Path

import uvloop

from benchmarks.s3 import MIB, SMALL, Workload, repeat
from raidpoly.client.running import COORDINATOR
from raidpoly.local.launcher import throwaway_cluster
from tests.services import METRICS_TOKEN, scrape

WORKERS = 1, 4
ROUNDS = 3
# By size, the clients and the requests of a turn.
TURNS = {SMALL: (64, 2000), MIB: (16, 128)}


def cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    own = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return own + sum(map(cpu_seconds, children))


async def turn(cluster, request, clients, count):
    pid = cluster.processes.pid(COORDINATOR)
    before = cpu_seconds(pid)
    timing = await repeat(request, clients, 60, count)
    return (cpu_seconds(pid) - before) / len(timing.latencies)


async def compare(clusters):
    async with contextlib.AsyncExitStack() as stack:
        one, four = [
            (cluster, await stack.enter_async_context(Workload.open(to.endpoint, to.credentials)))
            for cluster in clusters
            for to in [cluster.connection]
        ]
        for size, (clients, count) in TURNS.items():
            sides = [(*one, clients), (*four, clients), (*four, 4 * clients)]
            for verb in "put", "get":
                costs = [[] for _ in sides]
                for round_ in range(ROUNDS):
                    for side, (cluster, load, at_once) in enumerate(sides):
                        first = (round_ * len(sides) + side) * count
                        request = partial(send, getattr(load, verb), size, first)
                        costs[side].append(await turn(cluster, request, at_once, count))
                alone, same, each = map(statistics.median, costs)
                print(
                    f"{verb.upper()} of {size >> 10} KiB, {clients} clients: {alone * 1e6:,.0f} µs "
                    f"with one worker. With four: {same / alone - 1:+.0%}, and "
                    f"{each / alone - 1:+.0%} with that many clients for each",
                    flush=True,
                )
        metrics = await asyncio.to_thread(scrape, clusters[1].connection.endpoint)
    counts = [value for name, value in metrics.items() if "worker_requests_total" in name]
    print("shares of the requests:", ", ".join(f"{count / sum(counts):.1%}" for count in counts))


async def send(act, size, first, number):
    await act(size, first + number)


def main():
    with contextlib.ExitStack() as stack:
        clusters = [
            stack.enter_context(
                throwaway_cluster(settings={"workers": count, "metrics_token": METRICS_TOKEN})
            )
            for count in WORKERS
        ]
        uvloop.run(compare(clusters))


if __name__ == "__main__":
    main()
