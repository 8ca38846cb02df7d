"""The loads of s3.py on an encrypted cluster, divided by the same on a plain one.

    python -m benchmarks.encryption

Both clusters run side by side, and take turns. Each figure is the median of the rounds' ratios.
"""

import argparse
import asyncio
import contextlib
import statistics

import uvloop

from benchmarks.s3 import Workload, one_round
from raidpoly.local.launcher import throwaway_cluster

SETTINGS = {"garbage_delay_seconds": 0, "background_share": 1}


async def compare(connections, seconds, rounds):
    ratios = {}
    async with contextlib.AsyncExitStack() as stack:
        works = {
            encrypt: await stack.enter_async_context(Workload.open(c.endpoint, c.credentials))
            for encrypt, c in connections.items()
        }
        for number in range(rounds + 1):
            results = {}
            for encrypt in (True, False) if number % 2 else (False, True):
                results[encrypt] = await one_round(works[encrypt], seconds)
                await asyncio.sleep(5)  # The round's garbage is collected.
            for name, value in results[True].items() if number else ():
                ratio = value / results[False][name]
                ratios.setdefault(name, []).append(1 / ratio if name.endswith("ms") else ratio)
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seconds", type=float, default=2, help="of each phase")
    parser.add_argument("--rounds", type=int, default=6)
    options = parser.parse_args()
    with contextlib.ExitStack() as stack:
        connections = {
            encrypt: stack.enter_context(
                throwaway_cluster(settings=SETTINGS | {"encrypt": encrypt})
            ).connection
            for encrypt in (True, False)
        }
        ratios = uvloop.run(compare(connections, options.seconds, options.rounds))
    for name, values in ratios.items():
        spread = f"{min(values):.2f} to {max(values):.2f}"
        print(f"{name.partition(',')[0]:14} {statistics.median(values):.2f}× the rate ({spread})")


if __name__ == "__main__":
    main()
