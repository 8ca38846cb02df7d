"""An in-process cluster on a thread of its own, so that blocking S3 clients can call it.

Fixtures: `served` (one cluster for a module), `serve(**settings)` (one for a test), `s3` (boto3
with default settings) and `bucket` (a new, empty one).
"""

import asyncio
import contextlib
import http.client
import itertools
import json
import re
import socket
import threading
from typing import NamedTuple
from urllib.parse import urlsplit

import pytest
import uvloop

from raidpoly.protocol import signing
from tests.rig import ACCESS_KEY, SECRET_KEY, Rig

ADMINISTRATOR = signing.Credentials(ACCESS_KEY, SECRET_KEY)
_bucket_numbers = itertools.count()


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def outcome(self):
        """The status, and S3's error code if there is one."""
        code = re.search(rb"<Code>(\w+)</Code>", self.body)
        return (self.status, code[1].decode()) if code else self.status


def read_reply(connection, method="GET"):
    response = http.client.HTTPResponse(connection, method=method)
    with contextlib.closing(response):
        response.begin()
        return Reply(response.status, response.headers, response.read())


def boto_client(url, credentials=ADMINISTRATOR, region="us-east-1", verify=None, **config):
    import boto3
    from botocore.config import Config

    return boto3.client(
        "s3",
        endpoint_url=url,
        region_name=region,
        aws_access_key_id=credentials[0],
        aws_secret_access_key=credentials[1],
        verify=verify,
        config=Config(retries={"total_max_attempts": 1}, **config),
    )


def refusal(operation, **arguments):
    """The status and the code with which a boto3 call fails."""
    from botocore.exceptions import ClientError

    with pytest.raises(ClientError) as caught:
        operation(**arguments)
    response = caught.value.response
    return response["ResponseMetadata"]["HTTPStatusCode"], response["Error"]["Code"]


class Served:
    def __init__(self, rig, loop):
        self.rig = rig
        self.loop = loop

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(200)

    def client(self, *arguments, **options):
        return boto_client(self.rig.url, *arguments, **options)

    def connect(self):
        connection = socket.create_connection(("127.0.0.1", urlsplit(self.rig.url).port), 30)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def sign(self, method, target, headers=None, payload=signing.UNSIGNED_PAYLOAD, **options):
        credentials = options.pop("credentials", ADMINISTRATOR)
        return signing.sign(credentials, method, self.rig.url + target, headers, payload, **options)

    def head(self, method, target, headers):
        """The first bytes of a request, with exactly these headers."""
        lines = [f"{method} {target} HTTP/1.1", *(f"{n}: {v}" for n, v in headers.items()), "", ""]
        return signing.wire_bytes("\r\n".join(lines))

    def begin(self, method, target, headers=None, **options):
        """A connection on which a signed request's head has been sent."""
        connection = self.connect()
        connection.sendall(self.head(method, target, self.sign(method, target, headers, **options)))
        return connection

    def send(self, method, target, headers, body=b""):
        """A request that is not signed here."""
        headers = {"host": urlsplit(self.rig.url).netloc, "content-length": len(body), **headers}
        with self.connect() as connection:
            connection.sendall(self.head(method, target, headers) + body)
            return read_reply(connection, method)

    def request(self, method, target, headers=None, body=b"", **options):
        options.setdefault("payload", signing.hash_payload(body))
        return self.send(method, target, self.sign(method, target, headers, **options), body)

    def admin(self, route, credentials=ADMINISTRATOR, **arguments):
        body = json.dumps(arguments).encode()
        return self.request("POST", f"/_admin/{route}", {}, body, credentials=credentials)

    def new_key(self, role, **arguments):
        made = json.loads(self.admin("key/create", role=role, **arguments).body)
        return signing.Credentials(made["access_key"], made["secret_key"])

    def follow(self, method, url, headers=None, body=b""):
        parts = urlsplit(url)
        headers = {"host": parts.netloc, **(headers or {})}
        return self.send(method, f"{parts.path}?{parts.query}", headers, body)


@contextlib.contextmanager
def serving(root, disks=6, **settings):
    loop = uvloop.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    served = Served(Rig(root, **settings), loop)
    try:
        served.run(served.rig.start(disks))
        yield served
    finally:
        served.run(served.rig.close())
        served.run(loop.shutdown_asyncgens())
        served.run(loop.shutdown_default_executor())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("served"), 3, profile="2+1") as served:
        yield served


@pytest.fixture
def serve(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda *disks, **settings: stack.enter_context(serving(tmp_path, *disks, **settings))


@pytest.fixture(scope="module")
def s3(served):
    with contextlib.closing(served.client()) as client:
        yield client


@pytest.fixture
def bucket(served):
    name = f"bucket-{next(_bucket_numbers)}"
    served.run(served.rig.store.create_bucket(name))
    return name
