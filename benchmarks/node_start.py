"""What opening a disk costs a node, with ten times the small shards.

Run `python benchmarks/node_start.py [SHARDS]` on Linux. It exits 1 if a target is missed. A process
fills a disk and is killed, so that its index is behind. Another opens the disk and reads a thousand
shards from all over it.
"""

import multiprocessing
import os
import random
import resource
import signal
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from figures import exit_status, report

from nodes.disk.disk import Disk
from raidpoly.shards.marker import format_disk
from raidpoly.shards.names import segment_id, shard_name
from raidpoly.shards.profile import DEFAULT_PROFILE

CLUSTER = "0" * 32
SHARD = random.Random(0).randbytes(1024)
BATCH = 500
SPAWN = multiprocessing.get_context("spawn")


def name_of(number):
    return shard_name(segment_id(b"w" * 8, number, record=False), DEFAULT_PROFILE, 0)


def fill_and_die(root, count):
    format_disk(root, CLUSTER)
    disk = Disk(root, CLUSTER)
    for start in range(0, count, BATCH):
        disk.write_small([(name_of(start + step), SHARD) for step in range(BATCH)], [])
    os.kill(os.getpid(), signal.SIGKILL)


def open_and_read(root, count):
    """CPU milliseconds, and the peak of resident MiB."""
    started = time.process_time()
    disk = Disk(root, CLUSTER)
    for number in random.Random(0).sample(range(count), 1000):
        assert disk.read(name_of(number), 0, len(SHARD)) == SHARD
    spent = time.process_time() - started
    disk.close()
    return spent * 1000, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(count):
    """The figures after the kill, then those after a clean stop."""
    with tempfile.TemporaryDirectory() as root:
        filler = SPAWN.Process(target=fill_and_die, args=(Path(root), count))
        filler.start()
        filler.join()
        with ProcessPoolExecutor(1, SPAWN, max_tasks_per_child=1) as fresh:
            return [fresh.submit(open_and_read, Path(root), count).result() for _ in range(2)]


if __name__ == "__main__":
    most = int(sys.argv[1]) if sys.argv[1:] else 500_000
    for stop, few, many in zip(
        ("a kill", "a stop"), measure(most // 10), measure(most), strict=True
    ):
        for unit, small, large in zip(("CPU ms", "MiB"), few, many, strict=True):
            label = f"{unit} after {stop}, {most:,} shards against a tenth"
            report(label, large / small, "×", at_most=2, note=f"{large:.0f} against {small:.0f}")
    sys.exit(exit_status())
