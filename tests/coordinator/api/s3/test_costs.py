"""What a request leaves behind, and what it does not do twice."""

import gc

from coordinator.api.s3.call import Call
from coordinator.catalog.namespace import objects
from tests.rig import KIB, MIB, noise


def test_a_request_is_freed_when_it_ends_and_not_left_to_the_collector(s3, bucket):
    gc.collect()
    gc.disable()
    try:
        for size in 4 * KIB, 3 * MIB:
            s3.put_object(Bucket=bucket, Key="key", Body=noise(size))
            assert len(s3.get_object(Bucket=bucket, Key="key")["Body"].read()) == size
        s3.head_object(Bucket=bucket, Key="key")
        assert [found for found in gc.get_objects() if type(found) is Call] == []
    finally:
        gc.enable()


def test_a_long_record_is_decoded_once_and_an_overwrite_is_seen(s3, bucket, monkeypatch):
    decoded, decode = [], objects.decode_record
    monkeypatch.setattr(objects, "LONG_RECORD_BYTES", 0)
    monkeypatch.setattr(objects, "decode_record", lambda data: decoded.append(1) or decode(data))
    for size in 10, 20:
        s3.put_object(Bucket=bucket, Key="key", Body=noise(size))
        decoded.clear()
        for _ in range(3):
            assert s3.head_object(Bucket=bucket, Key="key")["ContentLength"] == size
        assert len(decoded) == 1
