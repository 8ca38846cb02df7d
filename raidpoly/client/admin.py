"""Signed calls to the JSON API under /_admin/. Not public API."""

import contextlib
import http.client
from collections.abc import Iterator
from typing import Any, TypeVar
from urllib.parse import urlsplit

import msgspec

from raidpoly.client.connection import Connection
from raidpoly.client.errors import RequestError, request_error
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.signing import encode_query, hash_payload, sign

R = TypeVar("R")

TIMEOUT_SECONDS = 120.0
WATCH_SECONDS = 0.25


class JobFailedError(RaidpolyError):
    """A job stopped short of its end."""


class _Failure(msgspec.Struct):
    error: str


class Admin:
    """Blocks, and so spares commands the import of aiohttp. From a coroutine, use a thread.

    `route` is what follows /_admin/, `result` the type of the answer (`object` to ignore it), and
    the keywords are the route's arguments; those that are None are left out. Failures are the
    errors of `raidpoly.client.errors`. Nothing is retried.

        status = admin.get("status", Status)
        report = admin.finish(admin.post("repair", Job), RepairReport)
    """

    def __init__(self, connection: Connection, timeout_seconds: float = TIMEOUT_SECONDS) -> None:
        self.connection = connection
        self._timeout_seconds = timeout_seconds
        self._tls = connection.tls_context()

    def get(self, route: str, result: type[R], /, **arguments: object) -> R:
        query = {
            name: value if isinstance(value, str) else msgspec.json.encode(value).decode()
            for name, value in arguments.items()
            if value is not None
        }
        return self._call("GET", f"{route}?{encode_query(query)}".rstrip("?"), b"", result)

    def post(self, route: str, result: type[R], /, **arguments: object) -> R:
        body = {name: value for name, value in arguments.items() if value is not None}
        return self._call("POST", route, msgspec.json.encode(body), result)

    def poll(self, job: Job) -> Job:
        """The job a moment later, or as soon as it ends."""
        route = "restore" if job.kind == "restore" else "job"  # Which takes no admin key.
        return self.get(route, Job, id=job.id, wait_seconds=WATCH_SECONDS)

    def watch(self, job: Job, report: type[R]) -> Iterator[R]:
        """The job's report as it grows, the final one last. Raises JobFailedError."""
        yield report_of(job, report)
        while job.state == "running":
            job = self.poll(job)
            yield report_of(job, report)

    def finish(self, job: Job, report: type[R]) -> R:
        """Wait for the job's final report."""
        while job.state == "running":
            job = self.poll(job)
        return report_of(job, report)

    def _call(self, method: str, target: str, body: bytes, result: type[R]) -> R:
        endpoint, path = self.connection.endpoint, f"/_admin/{target}"
        headers = {"content-type": "application/json"} if body else {}
        headers = sign(
            self.connection.credentials, method, endpoint + path, headers, hash_payload(body)
        )
        host, seconds = urlsplit(endpoint).netloc, self._timeout_seconds
        link = (
            http.client.HTTPSConnection(host, timeout=seconds, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(host, timeout=seconds)
        )
        try:
            with contextlib.closing(link):
                link.request(method, path, body or None, headers)
                response = link.getresponse()
                answer = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise self.connection.unreachable(error) from error
        try:
            if response.status == 200:
                kind: Any = Any if result is object else result
                value: R = msgspec.json.decode(answer, type=kind)
                return value
            message = msgspec.json.decode(answer, type=_Failure).error
        except (msgspec.MsgspecError, UnicodeError) as error:
            raise RequestError(
                f"{endpoint} does not answer like a raidpoly coordinator "
                f"(HTTP {response.status}, {error}). Check the endpoint.",
                response.status,
            ) from None
        raise request_error(message, response.status)


def report_of(job: Job, report: type[R]) -> R:
    if job.state == "failed":
        raise JobFailedError(f"The {job.kind} failed. {job.error}")
    return msgspec.convert(job.report, report)
