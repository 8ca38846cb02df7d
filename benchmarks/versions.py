"""What copies and long histories cost, and what versioning costs a bucket that does not use it.

    python -m benchmarks.versions
    python -m benchmarks.versions --compare OLD_COMMIT NEW_COMMIT

The cluster runs inside this process, and requests go through its S3 port. Each ratio is that of
the medians of CPU time, over alternating rounds. The long histories are committed to the catalog
alone: their records are never read from a disk.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import figures
from coordinator.catalog.namespace import edits
from coordinator.catalog.storage.records import Outbox
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.records import Attributes, ObjectRecord
from tests.rig import MIB, noise
from tests.s3 import serving

ROOT = Path(__file__).parents[1]
HISTORY = 100_000
ROUNDS = 9
TURNS = 60

# Run in each of the two commits, so it uses only what both have.
SMALL_REQUESTS = """
import sys, tempfile, time
from tests.s3 import serving
with tempfile.TemporaryDirectory() as root, serving(root) as served:
    for line in sys.stdin:
        method, began = line.strip(), time.process_time()
        for number in range(20):
            body = bytes(4096 * (method == "PUT"))
            assert served.request(method, f"/bucket/{number}", body=body).status < 300
        print(time.process_time() - began, flush=True)
"""


def measure_copy(served):
    async def gibibyte():
        for _ in range(1024):
            yield block

    async def store():
        async with served.rig.store.receive("bucket", "large", gibibyte()) as content:
            await served.rig.store.put(content, "0" * 32, Attributes())

    block, seconds = noise(MIB), []
    served.run(store())
    for number in range(ROUNDS):
        began = time.perf_counter()
        reply = served.request("PUT", f"/bucket/{number}", {"x-amz-copy-source": "bucket/large"})
        seconds.append(time.perf_counter() - began)
        assert reply.status == 200
    figures.report("CopyObject of 1 GiB, the slowest of nine", max(seconds), "s", below=0.2)


async def fill(rig, bucket, keys, *, markers=False):
    layout = rig.pool.place(rig.store.default_profile, 0).for_record

    def change(tx, some):
        outbox = Outbox(lambda *_: layout)
        for key in some:
            if markers:
                edits.delete(tx, outbox, bucket, key)
            else:
                edits.put(
                    tx, outbox, ObjectRecord(bucket, key, 0, "0" * 32, 0, [], Attributes()), []
                )
        for writer, record in outbox.ids:
            writer.settle(record)

    for first in range(0, len(keys), 5000):
        await rig.catalog.write(change, keys[first : first + 5000])


def measure_histories(served):
    rig, oldest = served.rig, {}
    for bucket, count in ("short", 1000), ("long", HISTORY):
        served.run(rig.store.create_bucket(bucket, settings=BucketSettings(versioning="Enabled")))
        oldest[bucket] = served.run(rig.put("key", noise(4096), bucket)).version
        served.run(fill(rig, bucket, ["key"] * count))
        served.run(rig.put("key", noise(4096), bucket))
        served.run(fill(rig, bucket, [f"folder/{n:06}-" for n in range(0, HISTORY, 100)]))
    served.run(fill(rig, "long", [f"folder/{n:06}" for n in range(HISTORY)], markers=True))
    for label, target, status, repeats in [
        ("GET of the current version", "/{bucket}/key", 200, 50),
        ("GET of the oldest version", "/{bucket}/key?versionId={oldest}", 200, 50),
        ("GET of a null version that is not there", "/{bucket}/key?versionId=null", 404, 50),
        ("a page of the key's versions", "/{bucket}?versions&prefix=key", 200, 3),
        ("a page of the folder's objects", "/{bucket}?list-type=2&prefix=folder/", 200, 3),
        ("a page of the folder's versions", "/{bucket}?versions&prefix=folder/", 200, 3),
        ("the bucket's top level", "/{bucket}?list-type=2&delimiter=/", 200, 50),
        ("the top level's versions", "/{bucket}?versions&delimiter=/", 200, 3),
    ]:
        costs = {"short": [], "long": []}
        for bucket in [*costs] * ROUNDS:
            path, began = target.format(bucket=bucket, oldest=oldest[bucket]), time.process_time()
            for _ in range(repeats):
                assert served.request("GET", path).status == status
            costs[bucket].append(time.process_time() - began)
        ratio = statistics.median(costs["long"]) / statistics.median(costs["short"])
        figures.report(label, ratio, "×", at_most=2)


def start_at(commit, folder):
    folder.mkdir()
    tree = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
    subprocess.run(["tar", "-x", "-C", folder], input=tree, check=True)
    for kernel in ROOT.glob("raidpoly/codec/*.so"):
        shutil.copy(kernel, folder / "raidpoly/codec")
    command, pipe = [sys.executable, "-c", SMALL_REQUESTS], subprocess.PIPE
    return subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True)


def compare(commits, folder):
    """Both run at once and take short turns, so that a busy machine slows them alike."""

    def cost(process, method):
        print(method, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    ratios = {"PUT": [], "GET": [], "DELETE": []}
    with (
        start_at(commits[0], Path(folder, "old")) as old,
        start_at(commits[1], Path(folder, "new")) as new,
    ):
        for turn in range(TURNS):
            for method, found in ratios.items():
                costs = {process: cost(process, method) for process in [old, new][:: (-1) ** turn]}
                found.append(costs[new] / costs[old])
    for method, found in ratios.items():
        low, median, high = statistics.quantiles(found)
        label = f"unversioned {method} of 4 KiB, CPU time, new ÷ old"
        figures.report(label, median, "×", note=f"quartiles {low:.2f} and {high:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--compare", nargs=2, metavar="COMMIT")
    commits = parser.parse_args().compare
    with tempfile.TemporaryDirectory() as folder:
        if commits:
            compare(commits, folder)
        else:
            with serving(folder, segment_bytes=64 * MIB) as served:
                measure_copy(served)
                measure_histories(served)
    sys.exit(figures.exit_status())


if __name__ == "__main__":
    main()
