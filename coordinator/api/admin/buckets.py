"""Buckets and their profiles."""

from functools import partial
from typing import Annotated, Any

from msgspec import Meta, Struct

from coordinator.api.admin.routing import NoArguments, Route
from coordinator.api.admin.status import describe_bucket
from coordinator.api.s3.address import BUCKET_NAME_RULE, is_bucket_name
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.namespace import buckets
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.catalog.upkeep.changes import retry_recodes
from coordinator.cluster import Cluster
from coordinator.errors import RefusedError
from coordinator.upkeep.membership import fit
from raidpoly.protocol.reports import status
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.members import ChangeReport
from raidpoly.shards.profile import Profile


class OneBucket(Struct, forbid_unknown_fields=True):
    bucket: Annotated[str, Meta(max_length=255, pattern="^[ -~]*$")]


class CreateBucket(OneBucket):
    profile: str | None = None


class SetBucket(OneBucket):
    profile: str


async def list_buckets(cluster: Cluster, identity: Identity, _: NoArguments) -> list[status.Bucket]:
    listed = await cluster.catalog.read(buckets.list_all)
    return [describe_bucket(bucket) for bucket in listed if identity.sees(bucket.name)]


async def create_bucket(cluster: Cluster, identity: Identity, new: CreateBucket) -> status.Bucket:
    identity.require(Role.READ_WRITE if new.profile is None else Role.ADMIN, new.bucket)
    if not is_bucket_name(new.bucket):
        raise RefusedError(BUCKET_NAME_RULE)
    profile = None if new.profile is None else Profile.parse(new.profile)
    if profile:
        await _require_room(cluster, profile)
    await cluster.store.create_bucket(new.bucket, profile)
    return describe_bucket(await cluster.catalog.read(buckets.get, new.bucket))


async def remove_bucket(cluster: Cluster, identity: Identity, one: OneBucket) -> status.Bucket:
    identity.require(Role.READ_WRITE, one.bucket)
    bucket = await cluster.catalog.read(buckets.get, one.bucket)
    await cluster.store.delete_bucket(one.bucket)
    return describe_bucket(bucket)


async def set_bucket(cluster: Cluster, _: Identity, wanted: SetBucket) -> Job:
    """Setting the profile that a bucket has already follows its recode, or tries it again."""
    profile = Profile.parse(wanted.profile)
    bucket = await cluster.catalog.read(buckets.get, wanted.bucket)
    growth = profile.n / profile.k - bucket.profile.n / bucket.profile.k
    await _require_room(cluster, profile, max(0, int(bucket.size * growth)))

    def change(tx: Transaction, outbox: Outbox) -> None:
        if buckets.get(tx.sql, bucket.name).profile == profile:
            retry_recodes(tx)
        else:
            buckets.set_profile(tx, outbox, bucket.name, profile)

    await cluster.store.recorder.commit(change)
    follow = partial(cluster.changes.follow_recode, bucket.name)
    return await cluster.jobs.start("recode", ChangeReport(total=bucket.objects), follow)


async def _require_room(cluster: Cluster, profile: Profile, extra_bytes: int = 0) -> None:
    await cluster.pool.refresh()
    if reason := fit.cannot_hold(profile, cluster.pool.view(), extra_bytes):
        raise RefusedError(f"{reason} Add disks with `raidpoly disk add`, or choose another.")


ROUTES: list[Route[Any]] = [
    Route("GET", "buckets", NoArguments, list_buckets, Role.READ_ONLY),
    Route("POST", "bucket/create", CreateBucket, create_bucket, Role.READ_WRITE),
    Route("POST", "bucket/remove", OneBucket, remove_bucket, Role.READ_WRITE),
    Route("POST", "bucket/set", SetBucket, set_bucket),
]
