"""Spares the client and the disks an upload that its commit would refuse for the bucket's quota."""

import math
from collections.abc import AsyncIterable, AsyncIterator

from coordinator.api.s3 import ranges
from coordinator.api.s3.address import parse_upload_id
from coordinator.api.s3.call import Call
from coordinator.catalog.namespace import quotas
from raidpoly.codec import Buffer


def within_quota(
    call: Call, chunks: AsyncIterable[Buffer], size: int | None
) -> AsyncIterable[Buffer]:
    """Refused before the first chunk is pulled, or with no `size`, once too many have been."""
    return chunks if call.permit.settings.quota_bytes is None else _counted(call, chunks, size or 0)


async def _counted(call: Call, chunks: AsyncIterable[Buffer], size: int) -> AsyncIterator[Buffer]:
    room, received = await _require_room(call, size), 0
    async for chunk in chunks:
        received += len(chunk)
        if received > room:  # Something may have been deleted meanwhile.
            room = await _require_room(call, received)
        yield chunk


async def _require_room(call: Call, size: int) -> float:
    catalog, room = call.cluster.catalog, math.inf
    if "uploadId" not in call.query:
        room = await catalog.read(quotas.room_for_object, call.bucket, call.key)
    elif number := ranges.part_number(call.query):
        upload = parse_upload_id(call.query["uploadId"])
        room = await catalog.read(quotas.room_for_part, call.bucket, upload, number)
    quotas.require_room(call.bucket, size, room)
    return room
