"""Working on versioned buckets through the in-process cluster, under a clock that a test moves."""

import time
from functools import partial

from coordinator.catalog.namespace import edits, versioning, versions
from coordinator.catalog.namespace.locks import Authority
from coordinator.catalog.namespace.versions import START
from coordinator.catalog.transactions.clock import Clock
from coordinator.objects.store import Source
from coordinator.upkeep.recovery import recover
from raidpoly.client.admin import report_of
from raidpoly.protocol.reports.history import RestoreReport
from raidpoly.protocol.reports.recovery import RecoverReport
from tests.rig import BUCKET

DAY = 86400
ADMIN = Authority(is_admin=True)


class MovedTime:
    """`passed` moves both of the machine's clocks, and `jumped` only the wall clock."""

    def __init__(self):
        self.passed = self.jumped = 0.0
        self.clock = Clock(
            lambda: time.time() + self.passed + self.jumped, lambda: time.monotonic() + self.passed
        )


def now_ns(rig):
    return rig.catalog.clock.now().wall_ns


async def enable(rig, bucket=BUCKET):
    await rig.store.change_settings(bucket, partial(versioning.enabled, now_ns=now_ns(rig)))


async def suspend(rig, bucket=BUCKET):
    await rig.store.change_settings(bucket, partial(versioning.suspended, now_ns=now_ns(rig)))


async def entries(rig, bucket=BUCKET):
    return await rig.catalog.read(versions.page, bucket, "", START, 10_000)


async def read(rig, key, version, bucket=BUCKET):
    async with rig.store.open(bucket, key, version=version) as opened:
        return b"".join([chunk async for chunk in opened.chunks])


async def share(rig, source, bucket, key):
    """The copy's record, or None if it could not share the segments."""
    both = await rig.store.share(Source(*source), lambda old: edits.as_copy(old, bucket, key))
    return both and both[1]


async def finished(rig, job):
    return report_of(await rig.cluster.jobs.watch(job.id, 30), RestoreReport)


async def restore(rig, at_ns, path="", bucket=BUCKET, **options):
    wanted = RestoreReport(bucket=bucket, path=path, at_ns=at_ns, **options)
    return await finished(rig, await rig.cluster.restorer.start(wanted))


async def lose_and_recover(rig, **settings):
    await rig.lose_catalog(**settings)
    report = RecoverReport()
    await recover(rig.store, report)
    return report
