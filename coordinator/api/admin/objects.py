"""Where an object's shards are."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from coordinator.api.admin.routing import Route
from coordinator.api.auth.rules import actions
from coordinator.api.auth.rules.decision import Question
from coordinator.api.s3.address import parse_version
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.namespace import versions
from coordinator.catalog.storage import segments
from coordinator.catalog.transactions.database import Sql
from coordinator.cluster import Cluster
from coordinator.pool.pool import Pool
from coordinator.topology.health import margin
from coordinator.topology.layout import Layout
from raidpoly.protocol.reports import status
from raidpoly.shards.records import ObjectRecord
from raidpoly.shards.retention import Lock


class Locate(Struct, forbid_unknown_fields=True):
    bucket: Annotated[str, Meta(pattern="^[ -~]*$")]
    key: str
    first_segment: Annotated[int, Meta(ge=0)] = 0
    max_segments: Annotated[int, Meta(ge=0, le=1000)] = 1000
    version: str | None = None


async def locate(cluster: Cluster, identity: Identity, query: Locate) -> status.ObjectMap:
    identity.require(Role.READ_ONLY, query.bucket)
    version = None if query.version is None else parse_version(query.version)

    def look_up(sql: Sql) -> tuple[ObjectRecord, list[segments.Segment]]:
        record = versions.get(sql, query.bucket, query.key, version).record
        extents = record.extents[query.first_segment :][: query.max_segments]
        return record, [s for extent in extents if (s := segments.get(sql, extent.segment))]

    record, page = await cluster.catalog.read(look_up)
    offset = sum(extent.size for extent in record.extents[: query.first_segment])
    disks, described = cluster.pool.view(), []
    for segment in page:
        layout = segment.layout
        described.append(
            status.Segment(
                id=segment.id.hex(),
                offset=offset,
                size_bytes=segment.seal.size,
                profile=str(layout.profile),
                margin=margin(layout, disks),
                shards=[
                    _shard(cluster.pool, layout, i, identity) for i in range(len(layout.disks))
                ],
            )
        )
        offset += segment.seal.size
    lock = record.lock or Lock()
    return status.ObjectMap(
        bucket=record.bucket,
        key=record.key,
        size_bytes=record.size,
        etag=record.etag,
        modified_ns=record.modified_ns,
        headers=record.attributes.headers,
        tags=record.attributes.tags,
        segment_count=len(record.extents),
        segments=described,
        version=record.version or None,
        lock_mode=lock.retention.mode.lower() if lock.retention else None,
        locked_until_ms=lock.retention.until_ms if lock.retention else None,
        legal_hold=bool(lock.legal_hold),
    )


def _shard(pool: Pool, layout: Layout, index: int, identity: Identity) -> status.Shard:
    link = pool.disks.get(layout.disks[index] or "")
    state: Literal["good", "owed", "offline"] = "owed" if index in layout.owed else "good"
    if layout.disks[index] and not (link and link.view().counts):
        state = "offline"
    return status.Shard(
        index=index,
        role="data" if index < layout.k else "parity",
        state=state,
        disk=layout.disks[index],
        node=link.row.node if link else None,
        path=link.row.path if link and identity.role is Role.ADMIN else None,
        being_checked=bool(link and state == "good" and link.view().behind),
    )


def _as_head(identity: Identity, query: Locate) -> list[Question]:
    return [Question(identity, actions.GET_OBJECT.given(query.version), query.bucket, query.key)]


ROUTES = [Route("GET", "object", Locate, locate, Role.READ_ONLY, _as_head)]
