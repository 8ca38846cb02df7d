"""What objects of 4 KiB take on the disks, and how fast audit, recover and rescue get through them.

    python -m benchmarks.small_objects [OTHER_RAIDPOLY_COMMAND]

Each command is timed whole, on a default local cluster, less its time on one with a few objects.
Given the `raidpoly` of another installation, the two take turns, and the ratios are printed too.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import uvloop

from benchmarks.s3 import SMALL, Workload, repeat
from raidpoly.local.launcher import spare_port
from raidpoly.protocol.signing import Credentials

FEW = 10


async def fill(variables, count):
    keys = Credentials(variables["AWS_ACCESS_KEY_ID"], variables["AWS_SECRET_ACCESS_KEY"])
    async with Workload.open(variables["AWS_ENDPOINT_URL"], keys, keep=True) as work:
        await repeat(lambda n: work.put(SMALL, n), 32, 600, count)


def costs(command, count):
    """Seconds for each command, and bytes on the disks."""
    with tempfile.TemporaryDirectory() as folder:
        home, disks = Path(folder, "home"), [Path(folder, f"disk{n}") for n in range(6)]
        environment, taken = {**os.environ, "RAIDPOLY_HOME": str(home)}, {}

        def run(*arguments):
            started = time.perf_counter()
            line = [command, *map(str, arguments)]
            output = subprocess.check_output(line, env=environment, stderr=subprocess.DEVNULL)
            taken[arguments[0]] = time.perf_counter() - started
            return output.decode()

        try:
            run("up", *disks, "--detach", "--port", spare_port())
            uvloop.run(fill(dict(re.findall(r"(AWS_\w+)='?([^'\s]+)", run("env"))), count))
            run("audit")
            run("down")
            files = (file for disk in disks for file in disk.rglob("*"))
            stored = sum(512 * file.stat().st_blocks for file in files)
            rescued = json.loads(run("rescue", *disks, "--to", Path(folder, "out"), "--json"))
            home.rename(Path(folder, "lost"))
            recovered = json.loads(run("recover", *disks, "--json"))
            assert rescued["objects"] == recovered["objects"] == count
        finally:
            subprocess.run([command, "down"], env=environment, capture_output=True)
        return {name: taken[name] for name in ("audit", "recover", "rescue")} | {"bytes": stored}


def figures(command, count):
    few, many = costs(command, FEW), costs(command, count + FEW)
    extra = {name: many[name] - few[name] for name in many}
    space = extra.pop("bytes") / (count * SMALL)
    rates = {f"{name}, objects/s": count / seconds for name, seconds in extra.items()}
    return rates | {"on the disks, times their size": space}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("other", nargs="?")
    parser.add_argument("--objects", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    commands = list(filter(None, [Path(sys.executable).with_name("raidpoly"), options.other]))
    turns = [[figures(c, options.objects) for c in commands] for _ in range(options.rounds)]
    for name in turns[0][0]:
        ours, *other = (
            statistics.median(f[name] for f in side) for side in zip(*turns, strict=True)
        )
        beside = f"{other[0]:10.2f} {ours / other[0]:6.2f}×" if other else ""
        print(f"{name:32} {ours:10.2f} {beside}")


if __name__ == "__main__":
    main()
