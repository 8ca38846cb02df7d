"""Buckets, their profiles and their settings."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from coordinator.api.admin import bucket_history
from coordinator.api.admin.routing import NoArguments, Route
from coordinator.api.admin.status import describe_bucket
from coordinator.api.auth.rules import actions, cors, public_access
from coordinator.api.auth.rules.decision import Question
from coordinator.api.s3.address import BUCKET_NAME_RULE, is_bucket_name
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.namespace import buckets
from coordinator.catalog.namespace.locks import Authority
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.catalog.upkeep.changes import retry_recodes
from coordinator.cluster import Cluster
from coordinator.errors import RefusedError
from coordinator.upkeep.membership import fit
from raidpoly.protocol.reports import status
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.members import ChangeReport
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.profile import Profile

MAX_ORIGINS = 100


BucketName = Annotated[str, Meta(max_length=255, pattern="^[ -~]*$")]


class OneBucket(Struct, forbid_unknown_fields=True):
    bucket: BucketName


class Configure(bucket_history.HistoryWishes):
    bucket: BucketName
    public: Literal["read", "off"] | None = None
    quota_bytes: Annotated[int, Meta(ge=0, le=10**18)] | Literal["off"] | None = None
    cors: Annotated[list[str], Meta(max_length=MAX_ORIGINS)] | None = None
    """Origins."""


class CreateBucket(Configure):
    profile: str | None = None


class SetBucket(OneBucket):
    profile: str


async def list_buckets(cluster: Cluster, identity: Identity, _: NoArguments) -> list[status.Bucket]:
    listed = await cluster.catalog.read(buckets.list_all)
    return [describe_bucket(cluster, bucket) for bucket in listed if identity.sees(bucket.name)]


async def create_bucket(cluster: Cluster, identity: Identity, new: CreateBucket) -> status.Bucket:
    identity.require(Role.READ_WRITE if new.profile is None else Role.ADMIN, new.bucket)
    if not is_bucket_name(new.bucket):
        raise RefusedError(BUCKET_NAME_RULE)
    profile = None if new.profile is None else Profile.parse(new.profile)
    if profile:
        await _require_room(cluster, profile)
    settings = _edited(cluster, new, BucketSettings())
    await cluster.store.create_bucket(new.bucket, profile, settings=settings)
    return describe_bucket(cluster, await cluster.catalog.read(buckets.get, new.bucket))


async def configure_bucket(cluster: Cluster, _: Identity, wanted: Configure) -> status.Bucket:
    await cluster.store.change_settings(wanted.bucket, partial(_edited, cluster, wanted))
    return describe_bucket(cluster, await cluster.catalog.read(buckets.get, wanted.bucket))


def _edited(cluster: Cluster, wanted: Configure, settings: BucketSettings) -> BucketSettings:
    if wanted.public == "read":
        allow_public = cluster.settings.allow_public_access
        settings = public_access.opened(wanted.bucket, settings, cluster_allows=allow_public)
    elif wanted.public == "off":
        settings = public_access.closed(wanted.bucket, settings)
    if (quota := wanted.quota_bytes) is not None:
        settings = replace(settings, quota_bytes=None if quota == "off" else quota)
    if (origins := wanted.cors) is not None:
        settings = replace(settings, cors=cors.rules_for_applications(origins) if origins else [])
    return bucket_history.edited(settings, wanted, cluster.catalog.clock.now().wall_ns)


def _as_configuration(identity: Identity, wanted: Configure) -> Iterator[Question]:
    identity.require(Role.READ_WRITE, wanted.bucket)
    if wanted.quota_bytes is not None:
        identity.require(Role.ADMIN, wanted.bucket)
    if wanted.public:
        yield Question(identity, actions.PUT_POLICY, wanted.bucket)
    if wanted.cors is not None:
        yield Question(identity, actions.PUT_CORS, wanted.bucket)
    for action in bucket_history.actions_of(wanted):
        yield Question(identity, action, wanted.bucket)


def _as_deletion(identity: Identity, one: OneBucket) -> list[Question]:
    return [Question(identity, actions.DELETE_BUCKET, one.bucket)]


async def remove_bucket(cluster: Cluster, identity: Identity, one: OneBucket) -> status.Bucket:
    identity.require(Role.READ_WRITE, one.bucket)
    bucket = await cluster.catalog.read(buckets.get, one.bucket)
    await cluster.store.delete_bucket(one.bucket, Authority(identity.role is Role.ADMIN))
    return describe_bucket(cluster, bucket)


async def set_bucket(cluster: Cluster, _: Identity, wanted: SetBucket) -> Job:
    """Setting the profile that a bucket has already follows its recode, or tries it again."""
    profile = Profile.parse(wanted.profile)
    bucket = await cluster.catalog.read(buckets.get, wanted.bucket)
    growth = profile.n / profile.k - bucket.profile.n / bucket.profile.k
    await _require_room(cluster, profile, max(0, int(bucket.total_size * growth)))

    def change(tx: Transaction, outbox: Outbox) -> None:
        if buckets.get(tx.sql, bucket.name).profile == profile:
            retry_recodes(tx)
        else:
            buckets.set_profile(tx, outbox, bucket.name, profile)

    await cluster.store.recorder.commit(change)
    follow = partial(cluster.changes.follow_recode, bucket.name)
    return await cluster.jobs.start(
        "recode", ChangeReport(total=bucket.objects + bucket.old_versions), follow
    )


async def _require_room(cluster: Cluster, profile: Profile, extra_bytes: int = 0) -> None:
    await cluster.pool.refresh()
    if reason := fit.cannot_hold(profile, cluster.pool.view(), extra_bytes):
        raise RefusedError(f"{reason} Add disks with `raidpoly disk add`, or choose another.")


ROUTES: list[Route[Any]] = [
    Route("GET", "buckets", NoArguments, list_buckets, Role.READ_ONLY),
    Route("POST", "bucket/create", CreateBucket, create_bucket, Role.READ_WRITE, _as_configuration),
    Route(
        "POST", "bucket/configure", Configure, configure_bucket, Role.READ_WRITE, _as_configuration
    ),
    Route("POST", "bucket/remove", OneBucket, remove_bucket, Role.READ_WRITE, _as_deletion),
    Route("POST", "bucket/set", SetBucket, set_bucket),
]
