"""Takes an S3 request from its first line to its answer."""

import contextlib
import functools
import logging
import time

from aiohttp import web

from coordinator.api.auth.authenticator import Authenticator, is_signed, stranger
from coordinator.api.auth.claim import Message
from coordinator.api.auth.gate import Gate
from coordinator.api.auth.rules import actions
from coordinator.api.s3 import address, authorization, documents, encryption
from coordinator.api.s3.admission import Admission, Ticket
from coordinator.api.s3.attributes import parse_acl
from coordinator.api.s3.call import REQUEST_ID, Call
from coordinator.api.s3.errors import S3Error, invalid_argument, translate
from coordinator.api.s3.operations import POST_OBJECT, Operation, find_operation
from coordinator.api.s3.reads import SINGLE_WRITE_BYTES
from coordinator.api.s3.sharing import acls, cors, forms
from coordinator.api.s3.unsupported import refuse_unsupported_headers
from coordinator.cluster import Cluster
from coordinator.errors import NoSuchBucketError
from raidpoly.errors import RaidpolyError
from raidpoly.service import logs

log = logging.getLogger(__name__)

# The JavaScript SDK presigns an upload with the checksum of no bytes, not knowing them yet.
_PLACEHOLDER = ("x-amz-checksum-crc32", "AAAAAA==")


class S3Api:
    def __init__(self, cluster: Cluster, authenticator: Authenticator, gate: Gate) -> None:
        self._cluster = cluster
        self._authenticator = authenticator
        self._gate = gate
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
                if request.method == "OPTIONS":
                    ticket.confine(self._admission.for_preflights)
                    response: web.StreamResponse = await self._preflight(request)
                else:
                    operation, call = await self._accept(request, request_id, ticket)
                    await self._authorize(operation, call)
                    response = await operation.run(call)
                    if _is_large(response):
                        response = await _stream(call, response)
                    elif not response.prepared:
                        response.headers.update(call.success_headers)
        except Exception as error:
            response = _refuse(request, request_id, call, error)
            if request.method != "OPTIONS" and not (call and call.cors_headers is not None):
                response.headers.update(await self._cors_of_refusal(request, response.status))
        if not response.prepared:
            response.headers[REQUEST_ID] = request_id
            if call and call.cors_headers:
                response.headers.update(call.cors_headers)
            if "Expect" in request.headers and not (call and call.body_read):
                # The client may or may not send the body, so the next request's start is unknown.
                response.force_close()
        connection = None if call and call.caller.identity else request.transport
        if connection and not self._admission.lets_stranger_keep(connection):
            response.force_close()
        if call:
            call.end()
        return response

    async def _accept(
        self, request: web.BaseRequest, request_id: str, ticket: Ticket
    ) -> tuple[Operation, Call]:
        raw_path, _, raw_query = request.raw_path.partition("?")
        host_bucket = self.bucket_in_host(request)
        target, query = address.parse_path(raw_path, host_bucket), address.parse_query(raw_query)
        message = Message(
            method=request.method,
            raw_path=raw_path,
            raw_query=raw_query,
            query=query,
            headers=request.headers,
            host_bucket=host_bucket,
        )
        is_stranger, admission = not is_signed(message), self._admission
        caller = (
            stranger(message) if is_stranger else await self._authenticator.authenticate(message)
        )
        headers = _headers_of(request, query)
        operation = find_operation(request.method, target, query, headers)
        call = Call(
            self._cluster, self._gate, request, request_id, caller, *target, query, headers, ticket
        )
        if operation is POST_OBJECT:
            ticket.confine(admission.for_unread_forms)
            await forms.open_form(call, self._authenticator)
            ticket.confine(None)
        if not call.caller.identity:
            ticket.confine(admission.for_strangers)
        return operation, call

    async def _authorize(self, operation: Operation, call: Call) -> None:
        """No handler runs unless this has returned."""
        cluster, query, version = self._cluster, call.query, call.query.get("versionId")
        if call.bucket and not address.is_bucket_name(call.bucket):
            if operation.name != "CreateBucket":
                raise NoSuchBucketError(call.bucket)
            raise S3Error(
                "InvalidBucketName", address.BUCKET_NAME_RULE, {"BucketName": call.bucket}
            )
        cluster.pool.require_proven_catalog()
        question = authorization.question_of(call, operation.action, operation.judged_elsewhere)
        if operation.keys_in_body:
            question = question._replace(key=None)
        is_shared = operation.creates_object and bool(parse_acl(call.headers))
        is_plain = (call.key or operation.action is actions.LIST_BUCKET) and not (
            is_shared or version is not None or "acl" in query or "Origin" in call.request.headers
        )
        call.permit = await self._gate.admit(question, version, fresh=not is_plain)
        call.cors_headers = cors.headers_for(call.request, call.permit.settings)
        if operation.also:
            call.require(operation.also, version=version)
        refuse_unsupported_headers(call.headers, cluster.settings.cluster_id)
        encryption.require_available(call, call.headers.get(encryption.HEADER))
        call.success_headers = encryption.confirmation(cluster.catalog.keyring, operation.name)
        if version is not None:
            address.parse_version(version)
        if not call.caller.identity and any(name.startswith("response-") for name in query):
            # Anyone could otherwise make a link that serves a public file as something else.
            raise S3Error("InvalidRequest", "Only a signed request may override response headers.")
        if operation.creates_object:
            authorization.require_for_new_object(call)
            if is_shared:
                await acls.prepare_for_public_object(call)

    async def _preflight(self, request: web.BaseRequest) -> web.Response:
        bucket = self._bucket_of(request)
        return cors.preflight(request, await self._gate.settings_of(bucket) if bucket else None)

    async def _cors_of_refusal(self, request: web.BaseRequest, status: int) -> dict[str, str]:
        """Without them, a page is not told why it was refused."""
        bucket = self._bucket_of(request)
        settings = self._gate.last_settings_of(bucket)
        if bucket and "Origin" in request.headers and status != 503:
            with contextlib.suppress(RaidpolyError):
                settings = await self._gate.settings_of(bucket)
        return cors.headers_for(request, settings)

    def _bucket_of(self, request: web.BaseRequest) -> str:
        """Even if the rest of the address is at fault."""
        in_path = request.raw_path.partition("?")[0][1:].partition("/")[0]
        name = self.bucket_in_host(request) or in_path
        return name if address.is_bucket_name(name) else ""


def _headers_of(request: web.BaseRequest, query: dict[str, str]) -> dict[str, str]:
    stated = request.headers
    headers = {name.lower(): value for name, value in stated.items()}
    if len(headers) < len(stated):
        headers = {name: ",".join(stated.getall(name)) for name in headers}
    if not query:
        return headers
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
        if (call and not call.caller.identity) or request.method == "OPTIONS":
            # The cause names disks, nodes and paths.
            refusal = S3Error(refusal.code, "The store cannot do this now. Try again later.")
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
