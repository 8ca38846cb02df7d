"""How much the coordinator's memory grows during `recover`, by the size of the old catalog.

Run `python benchmarks/recovery.py` on Linux. The old catalog's objects are entered by its own
functions and have no shards, so the disks are the same each time. It exits 1 if a target is missed.
"""

import argparse
import asyncio
import re
import sys
from pathlib import Path

from figures import exit_status, report

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.engines.location import open_database
from coordinator.catalog.namespace import buckets, edits, objects
from coordinator.catalog.storage import garbage
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.storage.segments import Segment
from coordinator.topology.layout import Layout
from raidpoly.client.admin import Admin
from raidpoly.client.running import COORDINATOR
from raidpoly.local.launcher import throwaway_cluster
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.recovery import RecoverReport
from raidpoly.shards.encoder import Seal
from raidpoly.shards.names import shard_name
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import Attributes, ObjectRecord

PROFILE = Profile(1, 1)
SETTINGS = {"job_interval_seconds": 1e6}
COMMIT_OBJECTS = 500
# Large records make a large catalog of few objects.
ATTRIBUTES = Attributes({"x-amz-meta-note": "x" * 1500})
MORE_MIB = 16


async def fill(home, mebibytes):
    config = home.load()
    layout = Layout.on(PROFILE.k, [disk.id for disk in config.disks])

    def enter(tx, outbox):
        for _ in range(COMMIT_OBJECTS):
            id_ = tx.writer.new_segment()
            data = Segment(Seal(id_, 1, bytes(32), bytes(32)), layout, "bucket", id_.hex())
            record = ObjectRecord("bucket", data.key, 1, "", 0, [data.extent], ATTRIBUTES)
            objects.adopt(tx, [data])
            edits.put(tx, outbox, record, [data])

    def outbox():
        return Outbox(lambda *_: layout.for_record)

    catalog = await Catalog.open(open_database(str(home.catalog_file)), config.cluster_id, 15)
    await catalog.write(buckets.create, outbox(), "bucket", PROFILE)
    while home.catalog_file.stat().st_size < mebibytes << 20:
        await catalog.write(enter, outbox())
    # A stray of unknown origin is a reason to rebuild.
    await catalog.write(garbage.keep, [(shard_name(bytes(16), PROFILE, 0), config.disks[0].id)])
    await catalog.close()


def mebibytes_of(pid, field):
    return int(re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def growth(mebibytes):
    with throwaway_cluster(PROFILE, settings=SETTINGS) as cluster:
        cluster.kill(COORDINATOR)
        asyncio.run(fill(cluster.home, mebibytes))
        cluster.restart(COORDINATOR)
        pid, admin = cluster.processes.pid(COORDINATOR), Admin(cluster.connection)
        Path(f"/proc/{pid}/clear_refs").write_text("5")  # Resets the peak.
        before = mebibytes_of(pid, "VmRSS")
        if not admin.finish(admin.post("recover", Job), RecoverReport).needed:
            sys.exit("The catalog was not rebuilt.")
        return mebibytes_of(pid, "VmHWM") - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=120, help="the larger catalog's size")
    large = parser.parse_args().mib
    grown = {size: growth(size) for size in (large // 4, large)}
    for size, mebibytes in grown.items():
        report(f"memory added by recover, over a catalog of {size} MiB", mebibytes, "MiB")
    report(
        "more for four times the catalog", grown[large] - grown[large // 4], "MiB", below=MORE_MIB
    )
    return exit_status()


if __name__ == "__main__":
    sys.exit(main())
