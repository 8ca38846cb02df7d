"""A history worth recovering, and damage to go with it."""

from msgspec.structs import replace

from coordinator.catalog.namespace import uploads
from raidpoly.shards.footer import Footer, block_digest
from raidpoly.shards.geometry import DIGEST_BYTES
from raidpoly.shards.names import ShardName
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import Attributes, ObjectRecord, Part
from tests.rig import BUCKET, MIB, noise


async def live_a_little(rig):
    """Returns the bytes of what exists at the end, by bucket and key. No garbage is collected."""
    await rig.cluster.members_recorder.record()
    await rig.store.create_bucket("other", Profile(2, 3))
    await rig.store.create_bucket("dropped")
    expected = {
        (BUCKET, "empty"): b"",
        (BUCKET, "small"): noise(999),
        (BUCKET, "dir/größe 名前"): noise(5 * MIB + 1),
        (BUCKET, "overwritten"): noise(70_000),
        ("other", "small"): noise(12),
    }
    await rig.put("overwritten", noise(MIB, 1))
    for (bucket, key), data in expected.items():
        await rig.put(key, data, bucket)
    await rig.store.set_tags(BUCKET, "small", {"colour": "blue"})

    attributes = Attributes({"content-type": "text/csv", "x-amz-meta-mtime": "1500000000.5"})
    details = uploads.UploadDetails(attributes)
    upload = await rig.catalog.write(uploads.create, BUCKET, "multipart", details)
    await rig.put_part("multipart", upload, 2, b"replaced")
    for number in 2, 1:
        await rig.put_part("multipart", upload, number, noise(MIB + number, number))
    await rig.store.complete_upload(BUCKET, "multipart", upload, _assemble)
    expected[BUCKET, "multipart"] = noise(MIB + 1, 1) + noise(MIB + 2, 2)

    doomed = {"deleted": noise(MIB, 2), "deleted empty": b""}
    for bucket in BUCKET, "dropped":
        for key, data in doomed.items():
            await rig.put(key, data, bucket)
    await rig.stop_nodes(4)
    for bucket in BUCKET, "dropped":
        await rig.store.delete(bucket, list(doomed))
    await rig.store.delete_bucket("dropped")
    await rig.start_node(4)
    return expected


def forge_shard(path):
    """Change the first block, and make the footer agree."""
    shard = bytearray(path.read_bytes())
    footer = Footer.decode(shard)
    segment, profile, index = ShardName.parse(footer.name)
    shard[0] ^= 1
    table, at = bytearray(footer.table), index * DIGEST_BYTES
    block = shard[: footer.geometry.block_length(0)]
    table[at : at + DIGEST_BYTES] = block_digest(segment, profile, index, 0, block)
    payload = shard[: footer.geometry.payload_bytes]
    path.write_bytes(payload + replace(footer, table=bytes(table)).encode())


def _assemble(upload, parts):
    return ObjectRecord(
        bucket=upload.bucket,
        key=upload.key,
        size=sum(part.size for part in parts),
        etag="etag-2",
        modified_ns=upload.created_ns,
        extents=[extent for part in parts for extent in part.extents],
        attributes=upload.details.attributes,
        parts=[Part(part.number, part.size) for part in parts],
    )
