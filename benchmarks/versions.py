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

# Run in each of the two commits, so it uses only what both have.
SMALL_REQUESTS = """
import tempfile, time
from tests.s3 import serving
with tempfile.TemporaryDirectory() as root, serving(root) as served:
    for method, body, status in ("PUT", bytes(4096), 200), ("GET", b"", 200), ("DELETE", b"", 204):
        began = time.process_time()
        for number in range(400):
            assert served.request(method, f"/bucket/{number}", body=body).status == status
        print(time.process_time() - began)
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


def compare(commits, folder):
    costs = {commit: [] for commit in commits}
    for commit in commits:
        Path(folder, commit).mkdir()
        tree = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        subprocess.run(["tar", "-x", "-C", Path(folder, commit)], input=tree, check=True)
        for kernel in ROOT.glob("raidpoly/codec/*.so"):
            shutil.copy(kernel, Path(folder, commit, "raidpoly/codec"))
    for commit in commits * 5:
        lines = subprocess.check_output(
            [sys.executable, "-c", SMALL_REQUESTS], cwd=Path(folder, commit)
        )
        costs[commit].append([float(line) for line in lines.split()])
    for at, method in enumerate(["PUT", "GET", "DELETE"]):
        old, new = (statistics.median(run[at] for run in costs[commit]) for commit in commits)
        figures.report(f"unversioned {method} of 4 KiB, CPU time, new ÷ old", new / old, "×")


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
