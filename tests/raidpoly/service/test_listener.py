"""Probes, metrics, logs and shutdown."""

import asyncio
import http.client
import json
import logging
import socket
import subprocess
from urllib.parse import urlsplit

import pytest

from coordinator.api.s3.call import REQUEST_ID
from raidpoly.protocol.signing import Credentials, hash_payload, sign
from raidpoly.service.listener import listen
from raidpoly.service.logs import configure_logs
from raidpoly.service.settings import ServiceSettings
from tests.live import wait_for
from tests.rig import ACCESS_KEY, CLUSTER, SECRET_KEY, noise
from tests.services import METRICS_TOKEN, SECRETS, fetch, scrape


def begin(url, method, path, data=b""):
    """Sends a signed request's head."""
    headers = {"content-length": str(len(data))}
    headers = sign(
        Credentials(ACCESS_KEY, SECRET_KEY), method, url + path, headers, hash_payload(data)
    )
    link = http.client.HTTPConnection(urlsplit(url).netloc, timeout=30)
    link.request(method, path, None, headers)
    return link


def call(url, method, path, data=b""):
    link = begin(url, method, path, data)
    link.send(data)
    return link.getresponse()


@pytest.fixture
def start(services, tmp_path):
    def start(**settings):
        coordinator = services.coordinator(tmp_path / "catalog", profile="1+1", **settings)
        disks = tmp_path / "a", tmp_path / "b"
        node = services.start(
            "raidpoly-node", *disks, "--name=node", "--format", "--coordinator", coordinator.url
        )
        wait_for(lambda: call(coordinator.url, "PUT", "/bucket").status == 200)
        return coordinator, node

    return start


@pytest.mark.needs("prometheus")
def test_prometheus_accepts_the_metrics(start):
    url = start()[0].url
    assert call(url, "PUT", "/bucket/key", b"12345").status == 200
    text = fetch(f"{url}/_metrics", {"Authorization": f"Bearer {METRICS_TOKEN}"})[1]
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)


def test_metrics_need_the_token_and_logs_tie_failures_to_requests_without_secrets(start):
    coordinator, node = start(log_format="json", log_level="debug")
    url = coordinator.url
    for address in url, node.url:
        assert fetch(f"{address}/_live") == fetch(f"{address}/_ready") == (200, "yes\n")
        for offered in "", "Bearer ", "Bearer wrong", "Bearer é":
            assert fetch(f"{address}/_metrics", {"Authorization": offered})[0] == 401
    assert call(url, "PUT", "/bucket/key", b"12345").status == 200
    assert fetch(f"{url}/bucket/key?X-Amz-Signature=hunter2")[0] == 403
    for address in url, node.url:
        with socket.create_connection(("127.0.0.1", urlsplit(address).port)) as link:
            link.sendall(b"GET /?X-Amz-Signature=hunter2 HTTP/9 9\r\n\r\n")
            assert b" 400 " in link.recv(100)
    metrics = scrape(url)
    assert (metrics["raidpoly_objects"], metrics["raidpoly_object_bytes"]) == (1, 5)
    assert metrics['raidpoly_requests_total{method="GET",status="403"}'] == 1
    assert metrics['raidpoly_request_seconds_count{method="GET"}'] == 1
    assert metrics['raidpoly_failures_survived{domain="disk"}'] == 1

    node.stop()
    wait_for(lambda: scrape(url)['raidpoly_node_online{node="node"}'] == 0)
    failure = call(url, "PUT", "/bucket/key", b"data")
    coordinator.stop()
    events = [json.loads(line) for line in coordinator.log.splitlines()]
    cause, request = [e for e in events if e.get("request_id") == failure.getheader(REQUEST_ID)]
    assert "needs 2 disks" in cause["message"]
    assert (request["path"], request["status"]) == ("/bucket/key", 503)
    for secret in "hunter2", *(value for name, value in SECRETS.items() if "_ID" not in name):
        assert secret not in coordinator.log + node.log


def test_sigterm_turns_readiness_off_and_lets_an_upload_finish(start, services, tmp_path):
    coordinator, _ = start(shutdown_delay_seconds=1.5)
    url, data = coordinator.url, noise(3 << 20)
    upload = begin(url, "PUT", "/bucket/key", data)
    upload.send(data[:1000])
    wait_for(lambda: scrape(url)["raidpoly_requests_active"])
    coordinator.process.terminate()
    wait_for(lambda: fetch(f"{url}/_ready") == (503, "no\n"))
    wait_for(lambda: fetch(f"{url}/_live")[0] is None)
    upload.send(data[1000:])
    assert upload.getresponse().status == 200
    assert coordinator.process.wait(30) == 0
    again = services.coordinator(tmp_path / "catalog")
    assert call(again.url, "GET", "/bucket/key").read() == data


async def test_a_request_that_never_ends_cannot_hold_up_shutdown():
    began = asyncio.Event()

    async def endless(_):
        began.set()
        await asyncio.Future()

    settings = ServiceSettings(**CLUSTER, shutdown_seconds=0.1)
    async with listen(endless, settings, is_ready=bool, measure=list) as url:
        request = asyncio.create_task(asyncio.to_thread(fetch, url))
        await began.wait()
    assert (await request)[0] is None


def test_text_from_users_stays_on_its_line(capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    configure_logs("test")
    logging.getLogger("test").warning("key %s", "a\nb\x1b[2J", extra={"fields": {"n": 1}})
    assert capsys.readouterr().err.endswith("Z warning key a\\nb\\x1b[2J n=1\n")
