"""The wall clock jumps, and no delay, expiry or lease follows it."""

import asyncio
import time

import boto3
import pytest

from coordinator.api.admin import console
from coordinator.api.admin.routing import NoArguments
from coordinator.api.auth.authenticator import Authenticator
from coordinator.api.auth.errors import AuthenticationError
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.namespace import uploads
from coordinator.catalog.namespace.uploads import UploadDetails
from coordinator.catalog.storage import garbage
from coordinator.catalog.upkeep import jobs, scrub, writers
from raidpoly.local.launcher import spare_port
from raidpoly.shards.records import Attributes
from tests.live import wait_for
from tests.needs import faketime_library
from tests.rig import ACCESS_KEY, BUCKET, KIB, Rig, noise, until

DAY = 86400
YEAR = 365 * DAY
either_way = pytest.mark.parametrize("jump", [YEAR, -YEAR], ids=["ahead", "back"])


@pytest.fixture
def shift(monkeypatch):
    """Sets this process's wall clock off by some seconds."""
    true_ns = time.time_ns

    def shift(seconds):
        monkeypatch.setattr(time, "time_ns", lambda: true_ns() + seconds * 10**9)
        monkeypatch.setattr(time, "time", lambda: true_ns() / 1e9 + seconds)

    return shift


async def restart(rig, **settings):
    await rig.stop_coordinator()
    await rig.start_coordinator(**settings)


@either_way
@pytest.mark.parametrize("restarts", [False, True], ids=["running", "restarted"])
async def test_uploads_garbage_and_the_scrub_keep_their_time(make_rig, shift, jump, restarts):
    rig = await make_rig(2, profile="1+1", garbage_delay_seconds=600)
    await rig.cluster.scrubber.scrub_if_due()
    scheduled, opened = await rig.catalog.read(scrub.load), []
    for seconds in 0, jump, 0:
        shift(seconds)
        if restarts:
            await restart(rig)
        details = UploadDetails(Attributes())
        opened.append(await rig.catalog.write(uploads.create, BUCKET, "open", details))
        await rig.put("key", noise(100 * KIB))
        await rig.store.delete(BUCKET, ["key"])
        await rig.collect()
        await rig.cluster.scrubber.scrub_if_due()
        assert rig.cluster.collector.collected_shards == 0
        assert await rig.catalog.read(scrub.load) == scheduled
        for upload in opened:
            await rig.catalog.read(uploads.get, BUCKET, "open", upload)

    await restart(rig, garbage_delay_seconds=0, upload_expiry_seconds=1e-9)
    await rig.collect()
    assert await rig.catalog.read(lambda sql: sql.all("SELECT id FROM uploads")) == []
    assert not list(rig.root.glob("disk*/shards/*/*"))


async def test_a_reservation_outlasts_a_jump(make_rig, shift):
    rig = await make_rig(2, profile="1+1")
    shards = [(bytes(19), next(iter(rig.pool.disks)))]
    await rig.catalog.write(garbage.reserve, shards, b"token")
    shift(YEAR)
    await rig.collect()
    await rig.catalog.write(garbage.redeem, shards, b"token")


async def test_the_lease_of_a_coordinator_that_died_during_a_jump_ends(
    postgres_url, shift, tmp_path
):
    dead, alive = (Rig(tmp_path, catalog=postgres_url, lease_seconds=0.5) for _ in range(2))
    shift(YEAR)
    await dead.start_coordinator()
    await dead.cluster.background.stop()
    shift(0)
    await alive.start_coordinator()

    async def is_closed():
        return await alive.catalog.read(writers.state_of, dead.catalog.writer.id) == "closed"

    try:
        await until(is_closed, 10)
    finally:
        await asyncio.gather(dead.close(), alive.close())


@either_way
async def test_no_jump_prolongs_a_sign_in_or_ends_it_for_good(make_rig, shift, monkeypatch, jump):
    rig = await make_rig(2, profile="1+1")

    authenticator = Authenticator(rig.catalog, rig.cluster.settings)

    async def signed_in():
        key = await console.sign_in(rig.cluster, Identity(ACCESS_KEY, Role.ADMIN), NoArguments())

        async def has_ended():
            try:
                await authenticator.find(key.access_key)
            except AuthenticationError as error:
                return "has ended" in str(error)

        return has_ended

    lasting = await signed_in()
    monkeypatch.setattr(console, "SIGN_IN_SECONDS", 0.3)
    shift(jump)
    during = await signed_in()
    shift(0)
    before = await signed_in()
    assert not await lasting()
    await until(during, 5)
    shift(jump)
    await until(before, 5)


async def test_jobs_stay_in_the_order_of_their_start(make_rig, shift, monkeypatch):
    rig = await make_rig(2, profile="1+1")
    monkeypatch.setattr(jobs, "KEPT_PER_KIND", 2)
    for job, seconds in ("a", YEAR), ("b", YEAR), ("c", 0), ("d", -YEAR):
        shift(seconds)
        await rig.catalog.write(jobs.start, job, "repair", b"{}")
        await rig.catalog.write(jobs.end, job, b"{}", None)
    assert [job.id for job in await rig.catalog.read(jobs.recent)] == ["d", "c"]


@pytest.mark.needs("libfaketime")
def test_a_cluster_started_a_year_ahead_keeps_its_uploads_and_frees_its_space(cli, tmp_path):
    library = faketime_library()
    ahead = {"LD_PRELOAD": str(library), "FAKETIME": "+365d", "FAKETIME_DONT_FAKE_MONOTONIC": "0"}
    cli.env |= {"RAIDPOLY_JOB_INTERVAL_SECONDS": "0.1", "RAIDPOLY_GARBAGE_DELAY_SECONDS": "0"}

    def shards():
        return len(list(cli.home.path.glob("disks/disk1/shards/*/*")))

    cli("up", "--detach", "--profile", "1+1", "--port", spare_port())
    connection = cli.cluster.connection
    s3 = boto3.Session(*connection.credentials).client("s3", endpoint_url=connection.endpoint)
    s3.create_bucket(Bucket=BUCKET)
    s3.create_multipart_upload(Bucket=BUCKET, Key="open")
    s3.put_object(Bucket=BUCKET, Key="key", Body=noise(100 * KIB))
    cli.cluster.stop()
    cli("up", "--detach", env=ahead | {"RAIDPOLY_GARBAGE_DELAY_SECONDS": "600"})
    cli("rm", f"{BUCKET}/key", env=ahead)
    cli.cluster.stop(kill=True)
    assert shards() == 1
    cli("up", "--detach")
    wait_for(lambda: shards() == 0, 10)
    assert len(s3.list_multipart_uploads(Bucket=BUCKET)["Uploads"]) == 1
