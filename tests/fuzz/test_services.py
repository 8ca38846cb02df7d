"""Damaged requests, correctly signed, against running services: no 500, no hang, nothing lost."""

import random

import msgpack

from raidpoly.protocol import audit_messages, messages
from raidpoly.shards.names import shard_name
from raidpoly.shards.packing import pack
from raidpoly.shards.profile import Profile
from tests.fuzz.mutation import mutate, mutate_value
from tests.rig import BUCKET, KIB, noise

CHUNKED = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
DATE = "Thu, 01 Jan 2026 00:00:00 GMT"


def requests(upload):
    """Method, target, headers and body of one valid request for each kind of parsing."""
    key, source = f"/{BUCKET}/key", {"x-amz-copy-source": f"/{BUCKET}/source?versionId=null"}
    part = b"<Part><PartNumber>1</PartNumber><ETag>x</ETag></Part>"
    trailed = {"x-amz-trailer": "x-amz-checksum-crc32", "x-amz-decoded-content-length": "9"}
    return [
        ("GET", "/?max-buckets=5&continuation-token=YQ%3D%3D&prefix=b", {}, b""),
        ("GET", f"/{BUCKET}?list-type=2&prefix=a&delimiter=%2F&max-keys=5&start-after=a", {}, b""),
        ("GET", f"/{BUCKET}?uploads&key-marker=key&upload-id-marker={upload}", {}, b""),
        ("GET", f"/{BUCKET}/source", {"range": "bytes=1-2", "if-modified-since": DATE}, b""),
        ("GET", f"/{BUCKET}/source?partNumber=1&response-expires=0", {"if-range": DATE}, b""),
        ("GET", f"/{BUCKET}/source?attributes", {"x-amz-object-attributes": "ETag"}, b""),
        ("GET", f"{key}?uploadId={upload}&part-number-marker=1&max-parts=1", {}, b""),
        ("PUT", f"{key}?x-amz-meta-b=c", {"x-amz-meta-a": "b", "x-amz-tagging": "a=%C3%A9"}, b""),
        ("PUT", key, {"content-md5": "1B2M2Y8AsgTpgAmY7PhCfg==", "content-type": "a/b"}, b""),
        ("PUT", key, trailed, b"9\r\n123456789\r\n0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n"),
        ("PUT", key, source | {"x-amz-checksum-algorithm": "SHA1"}, b""),
        (
            "PUT",
            f"{key}?partNumber=1&uploadId={upload}",
            source | {"x-amz-copy-source-range": "bytes=0-1"},
            b"",
        ),
        (
            "PUT",
            f"{key}?tagging",
            {},
            b"<Tagging><TagSet><Tag><Key>a</Key></Tag></TagSet></Tagging>",
        ),
        (
            "POST",
            f"{key}?uploadId={upload}",
            {},
            b"<CompleteMultipartUpload>%s</CompleteMultipartUpload>" % part,
        ),
        ("POST", f"/{BUCKET}?delete", {}, b"<Delete><Object><Key>key</Key></Object></Delete>"),
        ("POST", "/_admin/key/revoke", {}, b'{"access_key": "NOBODY"}'),
    ]


def test_the_coordinator_answers_every_damaged_request(served, s3, caplog):
    s3.put_object(Bucket=BUCKET, Key="source", Body=b"source")
    valid = requests(s3.create_multipart_upload(Bucket=BUCKET, Key="key")["UploadId"])
    chance, statuses = random.Random(0), set()

    def damage(text):
        # A line break would end the field, and what followed would be another request.
        data = mutate(text.encode(), chance).translate(None, b"\r\n")
        return data.decode(errors="surrogateescape")

    for method, target, headers, body in valid * 80:
        place = chance.choice(["target", *headers, *(["body"] * 2 if body else [])])
        if place == "target":
            target = "/" + damage(target[1:])
        elif place == "body":
            body = mutate(body, chance)
        else:
            headers = headers | {place: damage(headers[place])}
        options = {"payload": CHUNKED} if "x-amz-trailer" in headers else {}
        status = served.request(method, target, headers, body, **options).status
        assert status < 500 or status == 501, (method, target, headers, body)
        statuses.add(status)
    assert statuses >= {200, 400, 404}
    assert not [entry for entry in caplog.records if entry.exc_info]
    assert served.request("GET", f"/{BUCKET}/source").body == b"source"


async def test_a_node_answers_every_damaged_message(make_rig, caplog):
    rig = await make_rig(3, profile="2+1")
    data = noise(300 * KIB)
    await rig.put("key", data)
    link = next(iter(rig.pool.disks.values()))
    name, mark = shard_name(bytes(range(16)), Profile(2, 1), 0), messages.Mark(bytes(8), 1)
    valid = {
        "write": messages.Write([(name, b"shard")], [mark]),
        "read": messages.Read([(name, 0, 5)]),
        "delete": messages.Delete([name], mark),
        "list": messages.List(name),
        "marks": messages.Empty(),
        "check": messages.Check(name),
        "checkpack": messages.List(name),
        "fingerprint": audit_messages.Challenge(
            bytes(32), [audit_messages.Question(name, 5, True)]
        ),
        "inventory": audit_messages.TakeInventory(bytes(32), 2),
    }
    chance, answered, problems = random.Random(0), set(), set()
    for verb, message in [*valid.items()] * 120:
        body = pack(message)
        if chance.random() < 0.5:
            body = mutate(body, chance)
        else:
            body = msgpack.packb(mutate_value(msgpack.unpackb(body), chance))
        try:
            await link.peer.request("POST", f"/v1/disks/{link.id}/{verb}", body, 1 << 24, 20)
            answered.add(verb)
        except messages.NodeError as error:
            assert error.problem in ("refused", "fenced", "missing"), (verb, body[:200], str(error))
            problems.add(error.problem)
    assert answered == set(valid) and "refused" in problems
    assert not [entry for entry in caplog.records if entry.exc_info]
    (segment,) = await rig.segments("key")
    assert rig.shard_file(segment, segment.layout.disks.index(link.id)).exists()
    assert await rig.get("key") == data
