import contextlib
import select
import socket

import pytest

from coordinator.api.s3.admission import MAX_TURNS
from raidpoly.protocol.signing import Credentials
from tests.live import wait_for
from tests.rig import BUCKET, KIB, MIB
from tests.s3 import read_reply, refusal

CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"


def expecting(size):
    return {"content-length": str(size), "expect": "100-continue"}


def is_closed(connection):
    with contextlib.suppress(ConnectionError):
        while connection.recv(MIB):
            pass
    return True


def test_names_and_metadata_past_their_limits_are_refused(s3, bucket):
    at = {"Bucket": bucket, "Key": "key"}
    s3.put_object(**at, Metadata={"k": "v" * 2047})
    assert refusal(s3.put_object, **at, Metadata={"k": "v" * 2048}) == (400, "MetadataTooLarge")
    assert refusal(s3.put_object, Bucket=bucket, Key="é" * 513) == (400, "KeyTooLongError")
    eleven = "&".join(f"{number}=" for number in range(11))
    for tags in eleven, "k" * 129, "k=" + "v" * 257:
        assert refusal(s3.put_object, **at, Tagging=tags) == (400, "InvalidTag")
    at["UploadId"] = s3.create_multipart_upload(**at)["UploadId"]
    for number in 0, 10_001:
        assert refusal(s3.upload_part, **at, PartNumber=number) == (400, "InvalidArgument")


def test_a_batch_takes_a_thousand_of_the_longest_keys_and_no_more(s3, bucket):
    keys = [{"Key": f"{number:01024}"} for number in range(1001)]
    assert refusal(s3.delete_objects, Bucket=bucket, Delete={"Objects": keys})[1] == "MalformedXML"
    assert len(s3.delete_objects(Bucket=bucket, Delete={"Objects": keys[1:]})["Deleted"]) == 1000


@pytest.mark.parametrize(
    "method, target, size, outcome",
    [
        ("PUT", "/key", (5 << 30) + 1, (400, "EntityTooLarge")),
        ("PUT", "-absent/key", 5, (404, "NoSuchBucket")),
        ("PUT", "/key?partNumber=1&uploadId=00", 5, (404, "NoSuchUpload")),
        ("POST", "?delete", 4 * MIB + 1, (400, "MaxMessageLengthExceeded")),
        ("PUT", "/key?tagging", 64 * KIB + 1, (400, "MaxMessageLengthExceeded")),
    ],
)
def test_a_doomed_body_is_not_asked_for(served, bucket, method, target, size, outcome):
    with served.begin(method, f"/{bucket}{target}", expecting(size)) as connection:
        assert connection.recv(12, socket.MSG_PEEK) != CONTINUE[:12]
        reply = read_reply(connection)
    assert (reply.outcome, reply.headers["Connection"]) == (outcome, "close")


def test_continue_is_sent_only_after_authentication(served, bucket):
    stranger = Credentials("NOBODY", "secret")
    with served.begin("PUT", f"/{bucket}/key", expecting(5), credentials=stranger) as connection:
        assert connection.recv(12) == b"HTTP/1.1 403"


def test_an_empty_put_gets_its_continue_and_keeps_its_connection(served, bucket):
    path = f"/{bucket}/key"
    with served.begin("PUT", path, expecting(0)) as connection:
        assert connection.recv(len(CONTINUE)) == CONTINUE
        assert read_reply(connection).status == 200
        connection.sendall(served.head("GET", path, served.sign("GET", path)))
        assert read_reply(connection).status == 200


def test_an_upload_without_a_length_is_refused(served, bucket):
    with served.begin("PUT", f"/{bucket}/key") as connection:
        assert read_reply(connection).outcome == (411, "MissingContentLength")


@pytest.mark.parametrize(
    "body",
    [
        b"<Delete>" + b"<a>" * 100_000,
        b"<Delete><Object><Key>k</Key></Object>" + b"<a/>" * 100_000 + b"</Delete>",
        b'<!DOCTYPE d [<!ENTITY e "k">]><Delete><Object><Key>&e;</Key></Object></Delete>',
        b'<?xml version="1.0" encoding="nonesuch"?><Delete/>',
        b"<Other><Object><Key>k</Key></Object></Other>",
    ],
    ids=["deep", "wide", "entity", "encoding", "root"],
)
def test_xml_past_its_limits_is_refused(served, bucket, body):
    assert served.request("POST", f"/{bucket}?delete", body=body).outcome == (400, "MalformedXML")


def test_stalled_and_trickling_clients_are_dropped(serve):
    served = serve(3, profile="2+1", client_timeout_seconds=0.5)
    served.run(served.rig.put("large", bytes(24 * MIB)))
    with (
        served.connect() as silent,
        served.connect() as unfinished,
        served.begin("PUT", f"/{BUCKET}/stalled", {"content-length": "9"}) as stalled,
        served.begin("PUT", f"/{BUCKET}/trickled", {"content-length": "999"}) as trickling,
        served.begin("GET", f"/{BUCKET}/large") as deaf,
    ):
        unfinished.sendall(b"GET / HTTP/1.1\r\nHost")
        while not select.select([trickling], [], [], 0.05)[0]:
            trickling.sendall(b"x")
        assert read_reply(trickling).outcome == (400, "RequestTimeout")
        assert read_reply(stalled).outcome == (400, "RequestTimeout")
        wait_for(lambda: not served.rig.store.active_transfers)
        assert is_closed(silent) and is_closed(unfinished) and is_closed(deaf)
    assert served.client().list_objects_v2(Bucket=BUCKET)["KeyCount"] == 1


def test_a_slow_but_steady_upload_outlasts_the_timeout(serve):
    served = serve(3, profile="2+1", client_timeout_seconds=3)
    with served.begin("PUT", f"/{BUCKET}/key", {"content-length": str(90 * KIB)}) as connection:
        for _ in range(90):
            assert not select.select([connection], [], [], 0.05)[0]
            connection.sendall(bytes(KIB))
        assert read_reply(connection).status == 200


@pytest.mark.parametrize("limit", [{"max_requests": 5}, {"max_buffer_bytes": 16 * MIB}])
def test_past_its_bounds_the_coordinator_says_slow_down_and_then_recovers(serve, limit):
    served = serve(3, profile="2+1", **limit)
    with contextlib.ExitStack() as stack:
        for number in range(5):
            connection = served.begin("PUT", f"/{BUCKET}/{number}", expecting(100 * MIB))
            assert stack.enter_context(connection).recv(len(CONTINUE)) == CONTINUE
        with served.begin("PUT", f"/{BUCKET}/more", expecting(100 * MIB)) as connection:
            assert read_reply(connection).outcome == (503, "SlowDown")
        assert served.request("GET", "/_admin/status").status == 200
    wait_for(lambda: served.request("PUT", f"/{BUCKET}/more", body=bytes(MIB)).status == 200)


def test_connections_past_the_limit_are_closed(serve):
    served = serve(3, profile="2+1", max_requests=4)
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(served.connect()) for _ in range(17)]
        assert is_closed(connections[-1])
        connections[0].sendall(served.head("GET", "/", served.sign("GET", "/")))
        assert read_reply(connections[0]).status == 200


def test_stalled_uploads_hold_up_no_other(served, bucket):
    with contextlib.ExitStack() as stack:
        for number in range(MAX_TURNS + 1):
            connection = stack.enter_context(
                served.begin("PUT", f"/{bucket}/{number}", expecting(MIB))
            )
            assert connection.recv(len(CONTINUE)) == CONTINUE
            connection.sendall(b"a start")
        assert served.request("PUT", f"/{bucket}/key", body=bytes(MIB)).status == 200


def test_a_client_that_asks_and_never_reads_is_dropped(serve):
    served = serve(3, profile="2+1", client_timeout_seconds=0.5)
    served.run(served.rig.put("key", bytes(64 * KIB)))
    path = f"/{BUCKET}/key"
    with served.connect() as connection:
        connection.sendall(served.head("GET", path, served.sign("GET", path)) * 200)

        def is_reset():
            try:
                connection.sendall(b"\r\n")
            except ConnectionError:
                return True

        assert wait_for(is_reset)


def test_a_body_whose_http_chunks_break_off_ends_as_a_stalled_one_does(serve):
    served, bucket = serve(3, profile="2+1", client_timeout_seconds=0.5), BUCKET
    headers = {"transfer-encoding": "chunked", "expect": "100-continue"}
    with served.begin("PUT", f"/{bucket}/key", headers) as connection:
        assert connection.recv(len(CONTINUE)) == CONTINUE
        connection.sendall(b"4\r\ndata\r\nnot a size\r\n")
        assert read_reply(connection).status == 400
    assert served.request("GET", f"/{bucket}/key").status == 404
