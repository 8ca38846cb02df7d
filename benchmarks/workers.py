"""What four workers cost beside one, and how evenly they share the requests.

    python -m benchmarks.workers

Two local 4+2 clusters on SQLite take turns under the same 64 clients. The CPU time is that of the
coordinator's processes together. The target is under 20% more of it for each request.
"""

import asyncio
import contextlib
import os
import statistics
from pathlib import Path

import uvloop

from benchmarks.s3 import MIB, SMALL, Workload, repeat
from raidpoly.client.running import COORDINATOR
from raidpoly.local.launcher import throwaway_cluster
from tests.services import METRICS_TOKEN, scrape

WORKERS = 1, 4
CLIENTS, ROUNDS = 64, 5
# By size, how many requests make a turn.
REQUESTS = {SMALL: 2000, MIB: 128}


def cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    own = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return own + sum(map(cpu_seconds, children))


async def turn(cluster, request, count):
    pid = cluster.processes.pid(COORDINATOR)
    before = cpu_seconds(pid)
    timing = await repeat(request, CLIENTS, 60, count)
    return (cpu_seconds(pid) - before) / len(timing.latencies)


async def compare(clusters):
    async with contextlib.AsyncExitStack() as stack:
        loads = [
            await stack.enter_async_context(
                Workload.open(cluster.connection.endpoint, cluster.connection.credentials)
            )
            for cluster in clusters
        ]
        for size, count in REQUESTS.items():
            for verb in "put", "get":
                costs = [[], []]
                for done in range(0, ROUNDS * count, count):
                    for cluster, load, cost in zip(clusters, loads, costs, strict=True):

                        def request(n, act=getattr(load, verb), size=size, done=done):  # noqa: B008
                            return act(size, done + n)

                        cost.append(await turn(cluster, request, count))
                one, four = map(statistics.median, costs)
                print(
                    f"{verb.upper()} of {size >> 10} KiB: {one * 1e6:,.0f} µs with one worker, "
                    f"{four * 1e6:,.0f} µs with four ({four / one - 1:+.0%})"
                )
        metrics = await asyncio.to_thread(scrape, clusters[1].connection.endpoint)
    counts = [value for name, value in metrics.items() if "worker_requests_total" in name]
    print("shares of the requests:", ", ".join(f"{count / sum(counts):.1%}" for count in counts))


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
