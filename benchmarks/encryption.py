"""The loads of s3.py on an encrypted cluster, divided by the same on a plain one.

    python -m benchmarks.encryption

Both clusters run side by side, and take short turns at each load, so that a drift of the machine
meets both. Each figure is the median of the rounds' ratios, after one round of warm-up.
"""

import argparse
import contextlib
import random
import statistics

import uvloop

from benchmarks.s3 import LARGE, MAX_REQUESTS, RANGE, SMALL, Workload, repeat
from raidpoly.local.launcher import throwaway_cluster


def loads(work, seconds):
    """The reads are of what every round of the writes has stored."""
    starts = random.Random(1).choices(range(LARGE - RANGE), k=MAX_REQUESTS)

    def ranged(n):
        return work.get(LARGE, 0, (starts[n], starts[n] + RANGE))

    return {
        "PUT 64 MiB": lambda: repeat(lambda n: work.put(LARGE, n), 4, 600, 4),
        "GET 64 MiB": lambda: repeat(lambda n: work.get(LARGE, n % 4), 4, 600, 8),
        "PUT 4 KiB": lambda: repeat(lambda n: work.put(SMALL, n), 32, 600, 500),
        "GET 4 KiB": lambda: repeat(lambda n: work.get(SMALL, n % 500), 32, seconds),
        "64 KiB range": lambda: repeat(ranged, 1, seconds),
    }


async def compare(connections, seconds, rounds):
    async with contextlib.AsyncExitStack() as stack:
        encrypted, plain = [
            loads(
                await stack.enter_async_context(Workload.open(c.endpoint, c.credentials)), seconds
            )
            for c in connections
        ]
        for name in encrypted:
            ratios = []
            for number in range(rounds + 1):
                turns = [encrypted, plain][:: 1 if number % 2 else -1]
                rates = [(await cluster[name]()).per_second for cluster in turns]
                ratios.append((rates[0] / rates[1]) ** (1 if number % 2 else -1))
            low, median, high = statistics.quantiles(ratios[1:])
            print(
                f"{name:14} {median:.2f}× the rate (quartiles {low:.2f} to {high:.2f})", flush=True
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seconds", type=float, default=0.4, help="of a turn of small reads")
    parser.add_argument("--rounds", type=int, default=16)
    options = parser.parse_args()
    with contextlib.ExitStack() as stack:
        clusters = [throwaway_cluster(settings={"encrypt": encrypt}) for encrypt in (True, False)]
        connections = [stack.enter_context(cluster).connection for cluster in clusters]
        uvloop.run(compare(connections, options.seconds, options.rounds))


if __name__ == "__main__":
    main()
