"""Takes an S3 request from its first line to its answer."""

import functools
import logging
import time

from aiohttp import web

from coordinator.api.auth.authenticator import Authenticator
from coordinator.api.auth.claim import Message
from coordinator.api.s3 import address, documents
from coordinator.api.s3.admission import Admission, Ticket
from coordinator.api.s3.call import REQUEST_ID, Call
from coordinator.api.s3.errors import S3Error, invalid_argument, translate
from coordinator.api.s3.operations import Operation, find_operation, role_for
from coordinator.api.s3.reads import SINGLE_WRITE_BYTES
from coordinator.api.s3.unsupported import refuse_unsupported_headers
from coordinator.cluster import Cluster
from coordinator.errors import NoSuchBucketError
from raidpoly.errors import RaidpolyError
from raidpoly.service import logs

log = logging.getLogger(__name__)

# The JavaScript SDK presigns an upload with the checksum of no bytes, not knowing them yet.
_PLACEHOLDER = ("x-amz-checksum-crc32", "AAAAAA==")


class S3Api:
    def __init__(self, cluster: Cluster, authenticator: Authenticator) -> None:
        self._cluster = cluster
        self._authenticator = authenticator
        self._admission = Admission(
            cluster.settings.max_requests, cluster.settings.max_buffer_bytes
        )

    def bucket_in_host(self, request: web.BaseRequest) -> str:
        host = request.headers.get("Host", "")
        return address.bucket_in_host(host, self._cluster.settings.domain)

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        request_id, call = logs.request_id.get(), None
        try:
            with Ticket(self._admission) as ticket:
                operation, call = await self._accept(request, request_id, ticket)
                response = await operation.run(call)
                if _is_large(response):
                    response = await _stream(call, response)
        except Exception as error:
            response = _refuse(request, request_id, call, error)
        if not response.prepared:
            response.headers[REQUEST_ID] = request_id
            if "Expect" in request.headers and not (call and call.body_read):
                # The client may or may not send the body, so the next request's start is unknown.
                response.force_close()
        return response

    async def _accept(
        self, request: web.BaseRequest, request_id: str, ticket: Ticket
    ) -> tuple[Operation, Call]:
        cluster, method = self._cluster, request.method
        raw_path, _, raw_query = request.raw_path.partition("?")
        host_bucket = self.bucket_in_host(request)
        target, query = address.parse_path(raw_path, host_bucket), address.parse_query(raw_query)
        caller = await self._authenticator.authenticate(
            Message(
                method=method,
                raw_path=raw_path,
                raw_query=raw_query,
                query=query,
                headers=request.headers,
                host_bucket=host_bucket,
            )
        )
        headers = _headers_of(request, query)
        operation = find_operation(method, target, query, headers)
        caller.identity.require(role_for(method), target.bucket or None)
        refuse_unsupported_headers(headers, cluster.settings.cluster_id)
        if target.bucket and not address.is_bucket_name(target.bucket):
            if operation.name != "CreateBucket":
                raise NoSuchBucketError(target.bucket)
            raise S3Error(
                "InvalidBucketName", address.BUCKET_NAME_RULE, {"BucketName": target.bucket}
            )
        if "versionId" in query:
            address.require_null_version(query["versionId"])
        cluster.pool.require_proven_catalog()
        return operation, Call(
            cluster, request, request_id, caller, *target, query, headers, ticket
        )


def _headers_of(request: web.BaseRequest, query: dict[str, str]) -> dict[str, str]:
    headers: dict[str, str] = {}
    for name, value in request.headers.items():
        name = name.lower()
        headers[name] = f"{headers[name]},{value}" if name in headers else value
    is_version2 = request.headers.get("Authorization", "").startswith("AWS ")
    for name, value in query.items():
        name = name.lower()
        if name.startswith("x-amz-") or name in ("content-type", "content-md5"):
            if is_version2:  # Whose header signature does not cover these.
                raise invalid_argument(name, value, f"Send {name!a} as a header.")
            if (name, value) != _PLACEHOLDER:
                headers.setdefault(name, value)
    return headers


def _is_large(response: web.StreamResponse) -> bool:
    body = response.body if isinstance(response, web.Response) else None
    return isinstance(body, bytes) and len(body) > SINGLE_WRITE_BYTES


async def _stream(call: Call, whole: web.StreamResponse) -> web.StreamResponse:
    """Sent from here, a long answer stays within the request's ticket and its time limit."""
    assert isinstance(whole, web.Response) and isinstance(whole.body, bytes)
    headers = {**whole.headers, "Content-Length": str(len(whole.body))}
    response = await call.begin(whole.status, headers)
    await call.send(whole.body)
    return response


def _refuse(
    request: web.BaseRequest, request_id: str, call: Call | None, error: Exception
) -> web.StreamResponse:
    refusal, transport = translate(error, call.query if call else {}), request.transport
    is_gone = transport is None or transport.is_closing()
    if isinstance(error, ConnectionError) and is_gone:
        refusal = S3Error("RequestTimeout", "The client went away.")
    elif not isinstance(error, RaidpolyError):
        log.error("an S3 request failed", exc_info=error)
    elif refusal.code in ("ServiceUnavailable", "InternalError"):
        _warn_once(str(error), int(time.monotonic()))
    if call and call.response is not None and transport:
        # Ending quietly would pass off the bytes so far as the whole.
        transport.abort()
    body = documents.error_document(refusal, request_id)
    response = documents.respond(body, refusal.headers, refusal.status)
    if refusal.code == "RequestTimeout":
        response.force_close()
    return response


@functools.lru_cache(maxsize=64)
def _warn_once(cause: str, _second: int) -> None:
    """An outage fails every request for the same few reasons."""
    log.warning("an S3 request failed: %s", cause)
