import http.client
import logging
import socket

import pytest

from tests.live import wait_for
from tests.rig import BUCKET, MIB, noise
from tests.s3 import read_reply

PATH = f"/{BUCKET}/key"


def test_with_too_few_disks_reads_name_them_and_writes_leave_the_old_object(serve):
    served, data = serve(), noise(3 * MIB)
    served.run(served.rig.put("key", data))
    served.run(served.rig.stop_nodes(0, 1))
    assert served.request("GET", PATH).body == data
    served.run(served.rig.stop_nodes(2))
    assert served.request("PUT", PATH, body=b"new").outcome == (503, "ServiceUnavailable")
    for headers in {}, {"range": "bytes=100-2000000"}:
        reply = served.request("GET", PATH, headers)
        assert reply.outcome == (503, "ServiceUnavailable")
        assert all(f"disk{number}".encode() in reply.body for number in range(3))
    served.run(served.rig.start_node(2))
    assert served.request("GET", PATH).body == data


def test_a_read_that_fails_midway_aborts_the_connection(served):
    data = noise(5 * MIB)
    served.run(served.rig.put("key", data))
    last = served.run(served.rig.segments("key"))[-1]
    for index in 0, 1:
        served.rig.shard_file(last, index).unlink()
    with served.begin("GET", PATH) as connection:
        assert connection.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 200"
        with pytest.raises((http.client.IncompleteRead, ConnectionError)) as caught:
            read_reply(connection)
    assert data.startswith(getattr(caught.value, "partial", b""))


def test_a_client_that_vanishes_leaves_nothing_and_no_traceback(served, bucket, caplog):
    store, path = served.rig.store, f"/{bucket}/key"
    served.run(served.rig.put("large", bytes(24 * MIB), bucket))
    served.run(served.rig.collect())
    before = served.rig.shards_on_disks()
    with served.begin("PUT", path, {"content-length": str(9 * MIB)}) as connection:
        connection.sendall(bytes(5 * MIB))
        wait_for(lambda: served.rig.shards_on_disks() > before)
    with served.begin("GET", f"/{bucket}/large") as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"
    wait_for(lambda: not store.active_transfers)
    assert served.request("GET", path).outcome == (404, "NoSuchKey")
    wait_for(lambda: served.run(served.rig.collect()) or served.rig.shards_on_disks() == before)
    assert not [entry for entry in caplog.records if entry.exc_info]


def test_an_outdated_catalog_answers_nothing(served, monkeypatch):
    monkeypatch.setattr(served.rig.pool, "outdated_by", "a disk")
    for target in "/", f"/{BUCKET}", PATH:
        assert served.request("GET", target).outcome == (503, "ServiceUnavailable")


def test_a_presigned_signature_reaches_no_log(served, s3, bucket, caplog):
    caplog.set_level(logging.DEBUG, "coordinator")
    caplog.set_level(logging.DEBUG, "aiohttp")
    url = s3.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "key"})
    assert served.follow("PUT", url).status == 200
    assert served.follow("PUT", url + " malformed").status == 400
    assert "Signature" not in caplog.text
