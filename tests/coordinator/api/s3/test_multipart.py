import base64
import hashlib
import zlib

import pytest

from coordinator.api.s3 import assembly, checksums
from coordinator.catalog.namespace import uploads
from tests.rig import BUCKET, MIB, noise
from tests.s3 import refusal

PARTS = [noise(5 * MIB + 3, 1), noise(5 * MIB, 2), noise(77, 3)]


def upload(s3, bucket, parts, numbers=None, **creation):
    """The arguments that complete it."""
    at = {"Bucket": bucket, "Key": "key"}
    at["UploadId"] = s3.create_multipart_upload(**at, **creation)["UploadId"]
    algorithm = {name: v for name, v in creation.items() if name == "ChecksumAlgorithm"}
    listed = [
        {"PartNumber": n, "ETag": s3.upload_part(**at, PartNumber=n, Body=p, **algorithm)["ETag"]}
        for n, p in zip(numbers or range(1, len(parts) + 1), parts, strict=True)
    ]
    return at | {"MultipartUpload": {"Parts": listed}}


def without_parts(completion):
    return {name: value for name, value in completion.items() if name != "MultipartUpload"}


def test_parts_of_unequal_size_make_one_object_and_can_be_read_apart(s3, bucket):
    completion = upload(s3, bucket, PARTS, [2, 5, 10_000], Metadata={"a": "b"})
    pages = s3.get_paginator("list_parts").paginate(
        **without_parts(completion), PaginationConfig={"PageSize": 2}
    )
    assert [[p["PartNumber"] for p in page["Parts"]] for page in pages] == [[2, 5], [10_000]]
    digests = b"".join(hashlib.md5(part).digest() for part in PARTS)
    etag = s3.complete_multipart_upload(**completion)["ETag"]
    assert etag == f'"{hashlib.md5(digests).hexdigest()}-3"'
    got = s3.get_object(Bucket=bucket, Key="key")
    assert (got["Body"].read(), got["Metadata"]) == (b"".join(PARTS), {"a": "b"})
    last = s3.get_object(Bucket=bucket, Key="key", PartNumber=3)
    assert (last["Body"].read(), last["PartsCount"]) == (PARTS[2], 3)
    assert refusal(s3.get_object, Bucket=bucket, Key="key", PartNumber=4) == (400, "InvalidPart")


def test_a_composite_checksum_ends_in_the_number_of_parts(s3, bucket):
    parts = PARTS[1:]
    s3.complete_multipart_upload(**upload(s3, bucket, parts, ChecksumAlgorithm="SHA256"))
    digest = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).digest()
    found = s3.get_object_attributes(
        Bucket=bucket, Key="key", ObjectAttributes=["Checksum", "ObjectParts", "ObjectSize"]
    )
    value = f"{base64.b64encode(digest).decode()}-2"
    assert found["Checksum"] == {"ChecksumSHA256": value, "ChecksumType": "COMPOSITE"}
    assert [part["Size"] for part in found["ObjectParts"]["Parts"]] == list(map(len, parts))
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == b"".join(parts)


def test_a_full_object_checksum_is_checked_at_completion(s3, bucket):
    parts = PARTS[1:]
    completion = upload(s3, bucket, parts, ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
    wrong = refusal(s3.complete_multipart_upload, **completion, ChecksumCRC32="AAAAAA==")
    assert wrong == (400, "BadDigest")
    right = base64.b64encode(zlib.crc32(b"".join(parts)).to_bytes(4)).decode()
    assert s3.complete_multipart_upload(**completion, ChecksumCRC32=right)["ChecksumCRC32"] == right


@pytest.mark.parametrize("algorithm", ["CRC32", "CRC32C", "CRC64NVME"])
def test_the_crcs_of_parts_combine_into_that_of_the_whole(algorithm):
    def crc(data):
        hasher = checksums.new_hasher(algorithm)
        hasher.update(memoryview(data))
        return checksums.value_of(hasher)

    parts = [noise(1000), b"", noise(1, 1), noise(70_001, 2)]
    combined = checksums.of_parts(algorithm, "FULL_OBJECT", [(crc(p), len(p)) for p in parts])
    assert combined.value == crc(b"".join(parts))


def test_a_refused_completion_leaves_the_upload_open(s3, bucket):
    completion = upload(s3, bucket, [b"one", b"two"])
    one, two = completion["MultipartUpload"]["Parts"]
    at = without_parts(completion)
    s3.put_object(Bucket=bucket, Key="key", Body=b"old")
    for parts, extra, code in [
        ([one, two], {}, "EntityTooSmall"),
        ([two, one], {}, "InvalidPartOrder"),
        ([one | {"ETag": two["ETag"]}], {}, "InvalidPart"),
        ([one | {"PartNumber": 3}], {}, "InvalidPart"),
        ([], {}, "MalformedXML"),
        ([two], {"IfNoneMatch": "*"}, "PreconditionFailed"),
        ([two], {"MpuObjectSize": 4}, "InvalidRequest"),
        ([two], {"ChecksumCRC32": "AAAAAA=="}, "InvalidRequest"),
    ]:
        refused = refusal(
            s3.complete_multipart_upload, **at, **extra, MultipartUpload={"Parts": parts}
        )
        assert refused[1] == code
    s3.complete_multipart_upload(**at, MultipartUpload={"Parts": [two]})
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == b"two"


def test_completing_again_succeeds_only_while_the_object_is_that_uploads(s3, bucket):
    completion, twin = (upload(s3, bucket, [b"same"]) for _ in range(2))
    s3.abort_multipart_upload(**without_parts(twin))
    first = s3.complete_multipart_upload(**completion, IfNoneMatch="*")
    assert s3.complete_multipart_upload(**completion, IfNoneMatch="*")["ETag"] == first["ETag"]
    assert refusal(s3.complete_multipart_upload, **twin) == (404, "NoSuchUpload")
    s3.put_object(Bucket=bucket, Key="key", Body=b"newer")
    assert refusal(s3.complete_multipart_upload, **completion) == (404, "NoSuchUpload")


def test_completing_again_with_anything_else_is_refused(s3, bucket):
    completion = upload(s3, bucket, PARTS[1:], ChecksumAlgorithm="SHA256")
    one, two = completion["MultipartUpload"]["Parts"]
    first = s3.complete_multipart_upload(**completion)
    for parts, extra in [
        ([one], {}),
        ([one, two, two | {"PartNumber": 9999}], {}),
        ([one, two | {"PartNumber": 9999}], {}),
        ([one, two | {"ETag": one["ETag"]}], {}),
        ([one, two | {"ETag": "not hexadecimal"}], {}),
        ([one, two | {"ChecksumSHA256": "other"}], {}),
        ([one, two], {"ChecksumSHA256": "other"}),
        ([one, two], {"MpuObjectSize": 1}),
    ]:
        again = without_parts(completion) | {"MultipartUpload": {"Parts": parts}} | extra
        assert refusal(s3.complete_multipart_upload, **again) == (404, "NoSuchUpload")
    again = s3.complete_multipart_upload(**completion, ChecksumSHA256=first["ChecksumSHA256"])
    assert again["ETag"] == first["ETag"]


def test_the_location_of_a_completed_upload_is_its_url(served, s3, bucket):
    at = {"Bucket": bucket, "Key": "a b/é"}
    upload_id = s3.create_multipart_upload(**at)["UploadId"]
    etag = s3.upload_part(**at, UploadId=upload_id, PartNumber=1)["ETag"]
    part = f"<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>"
    body = f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>".encode()
    key, host = "a%20b/%C3%A9", f"{bucket}.localhost:81"
    for path, headers, origin in [
        (f"/{bucket}/{key}", {}, served.rig.url),
        (f"/{key}", {"host": host}, f"http://{host}"),
        (f"/{key}", {"host": host, "x-forwarded-proto": "https"}, f"https://{host}"),
    ]:
        reply = served.request("POST", f"{path}?uploadId={upload_id}", headers, body)
        assert f"<Location>{origin}{path}</Location>" in reply.body.decode()


def test_ten_thousand_parts_complete_in_a_document_over_a_mebibyte(served, s3, bucket, monkeypatch):
    monkeypatch.setattr(assembly, "MIN_PART_BYTES", 0)
    at = without_parts(upload(s3, bucket, [], ChecksumAlgorithm="SHA256"))
    etag, value = hashlib.md5().hexdigest(), base64.b64encode(hashlib.sha256().digest()).decode()

    def add_parts(tx):
        for number in range(1, 10_001):
            part = uploads.UploadedPart(number, 0, etag, 0, [], value)
            uploads.put_part(tx, bytes.fromhex(at["UploadId"]), part)

    async def commit():
        await served.rig.catalog.write(add_parts)

    served.run(commit())
    rest = f"<ETag>{etag}</ETag><ChecksumSHA256>{value}</ChecksumSHA256>"
    parts = "".join(f"<Part><PartNumber>{n}</PartNumber>{rest}</Part>" for n in range(1, 10_001))
    body = f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode()
    assert len(body) > MIB
    assert (
        served.request("POST", f"/{bucket}/key?uploadId={at['UploadId']}", {}, body).status == 200
    )
    assert s3.head_object(Bucket=bucket, Key="key")["ETag"].endswith('-10000"')


def test_an_abandoned_upload_expires_and_its_shards_go(serve):
    served = serve(3, profile="2+1", upload_expiry_seconds=1e-6)
    s3, before = served.client(), served.rig.shards_on_disks()
    completion = upload(s3, BUCKET, [noise(MIB)])
    assert served.rig.shards_on_disks() > before
    served.run(served.rig.collect())
    assert refusal(s3.complete_multipart_upload, **completion) == (404, "NoSuchUpload")
    assert served.rig.shards_on_disks() == before


def test_a_key_that_xml_cannot_carry_can_still_be_uploaded_in_parts(s3, bucket):
    at = {"Bucket": bucket, "Key": "bell\a"}
    at["UploadId"] = s3.create_multipart_upload(**at)["UploadId"]
    s3.upload_part(**at, PartNumber=1, Body=b"data")
    parts = [{"PartNumber": 1, "ETag": part["ETag"]} for part in s3.list_parts(**at)["Parts"]]
    s3.complete_multipart_upload(**at, MultipartUpload={"Parts": parts})
    assert s3.get_object(Bucket=bucket, Key="bell\a")["Body"].read() == b"data"


def test_a_part_that_is_sent_and_listed_twice_counts_once(s3, bucket):
    s3.complete_multipart_upload(**upload(s3, bucket, [b"first", b"second"], [1, 1]))
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == b"second"
