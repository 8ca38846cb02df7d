"""Tries each of botocore's checksums on each endpoint named, and prints those that it tried."""

import base64
import hashlib
import random
import sys

import boto3
import pytest
from botocore import httpchecksum
from botocore.config import Config
from botocore.exceptions import ClientError

PARTS = [random.Random(0).randbytes(5 << 20), b"the last part"]


def digest(algorithm, data):
    if algorithm == "MD5":
        return hashlib.md5(data).digest()
    hasher = httpchecksum._CHECKSUM_CLS[algorithm.lower()]()
    hasher.update(data)
    return hasher.digest()


def value(algorithm, data):
    return base64.b64encode(digest(algorithm, data)).decode()


def body(algorithm, data):
    """botocore computes every checksum but MD5, which its caller must give."""
    if algorithm == "MD5":
        return {"Body": data, "ChecksumMD5": value(algorithm, data)}
    return {"Body": data, "ChecksumAlgorithm": algorithm}


def try_single(s3, algorithm, field):
    at, data = {"Bucket": "checksums", "Key": algorithm}, PARTS[0][:70_001]
    assert s3.put_object(**at, **body(algorithm, data))[field] == value(algorithm, data)
    with pytest.raises(ClientError, match="BadDigest"):
        s3.put_object(**at, Body=b"other", **{field: value(algorithm, data)})
    found = s3.get_object(**at, ChecksumMode="ENABLED")
    assert (found["Body"].read(), found[field]) == (data, value(algorithm, data))
    s3.put_object(Bucket="checksums", Key="source", Body=b"copied")
    copied = s3.copy_object(**at, CopySource="checksums/source", ChecksumAlgorithm=algorithm)
    assert copied["CopyObjectResult"][field] == value(algorithm, b"copied")


def try_multipart(s3, algorithm, field):
    at = {"Bucket": "checksums", "Key": algorithm}
    upload = at | {
        "UploadId": s3.create_multipart_upload(**at, ChecksumAlgorithm=algorithm)["UploadId"]
    }
    parts = []
    for number, data in enumerate(PARTS, 1):
        sent = s3.upload_part(**upload, PartNumber=number, **body(algorithm, data))
        parts.append({"PartNumber": number, "ETag": sent["ETag"], field: sent[field]})
    listed = s3.list_parts(**upload)["Parts"]
    assert [part[field] for part in listed] == [value(algorithm, data) for data in PARTS]
    if algorithm == "CRC64NVME":
        whole = value(algorithm, b"".join(PARTS))
    else:
        whole = value(algorithm, b"".join(digest(algorithm, data) for data in PARTS)) + "-2"
    done = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    stored = s3.get_object_attributes(**at, ObjectAttributes=["Checksum"])["Checksum"]
    assert done[field] == stored[field] == whole


for url in sys.argv[1:]:
    s3 = boto3.client("s3", endpoint_url=url, config=Config(retries={"total_max_attempts": 1}))
    s3.create_bucket(Bucket="checksums")
    for algorithm in s3.meta.service_model.shape_for("ChecksumAlgorithm").enum:
        try_single(s3, algorithm, f"Checksum{algorithm}")
        try_multipart(s3, algorithm, f"Checksum{algorithm}")
        print(algorithm)
