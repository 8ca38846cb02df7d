"""An S3 request, as the operations see it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import quote

from aiohttp import web

from coordinator.api import pacing
from coordinator.api.auth.authenticator import Requester
from coordinator.api.auth.gate import Gate, Permit
from coordinator.api.auth.rules.actions import Action
from coordinator.api.s3.address import bucket_in_host
from coordinator.api.s3.admission import Ticket
from coordinator.api.s3.documents import Markup, element
from coordinator.api.s3.errors import invalid_argument
from coordinator.api.s3.form_body import Form
from coordinator.cluster import Cluster
from coordinator.errors import NoSuchBucketError
from raidpoly.codec import Buffer
from raidpoly.protocol.signing import encode_path, wire_bytes
from raidpoly.shards.bucket_settings import BucketSettings

REQUEST_ID = "x-amz-request-id"

_NUMBER = re.compile("[0-9]{1,18}")


@dataclass(slots=True)
class Call:
    cluster: Cluster
    gate: Gate
    request: web.BaseRequest
    id: str
    caller: Requester
    bucket: str
    key: str
    query: dict[str, str]
    headers: dict[str, str]
    """By lower-case name, with those that a presigned URL carries in its query."""
    ticket: Ticket
    permit: Permit = field(init=False)
    """Set before the handler runs."""
    cors_headers: dict[str, str] | None = None
    form: Form | None = None
    """If there is one, its file is the body."""
    success_headers: dict[str, str] = field(default_factory=dict)
    body_read: bool = False
    response: web.StreamResponse | None = None
    """Set once its headers have been sent."""

    def require(self, action: Action, key: str | None = None, version: str | None = None) -> None:
        """A further action in this bucket, by default on this key. Raises ForbiddenError."""
        asked = self.permit.question
        further = asked._replace(
            action=action.given(version),
            key=self.key if key is None else key,
            facts=lambda: {**asked.facts(), **({"s3:versionid": [version]} if version else {})},
        )
        self.permit.require(further)

    def end(self) -> None:
        """The permit's facts refer back to this, which would leave it all to the collector."""
        self.permit = None  # type: ignore[assignment]

    async def confirm_permit(self) -> None:
        """While a body arrived, the bucket may have been closed, or deleted and made again."""
        if not (permit := self.permit).is_by_role:
            self.permit = await self.gate.admit(permit.question, permit.version)

    def settings(self) -> BucketSettings:
        """Those that the request was judged by. They are current unless it is a plain transfer."""
        if self.permit.is_of_missing_bucket:
            raise NoSuchBucketError(self.bucket)
        return self.permit.settings

    def object_url(self) -> str:
        """As the client reaches it."""
        request = self.request
        forwarded = request.headers.get("X-Forwarded-Proto", "")
        scheme = "https" if request.secure or forwarded.startswith("https") else "http"
        is_hosted = bucket_in_host(request.host, self.cluster.settings.domain)
        path = encode_path(self.key if is_hosted else f"{self.bucket}/{self.key}")
        return f"{scheme}://{quote(wire_bytes(request.host), safe=':[]')}/{path}"

    def owner(self, tag: str = "Owner") -> Markup:
        """The cluster is one account: it owns everything, whichever key wrote it."""
        return element(tag, ID=self.cluster.settings.cluster_id, DisplayName="raidpoly")

    async def begin(self, status: int, headers: dict[str, str]) -> web.StreamResponse:
        """Send the headers. An error from here on can only abort the connection."""
        response = web.StreamResponse(status=status, headers=headers)
        response.headers[REQUEST_ID] = self.id
        response.headers.update(self.cors_headers or {})
        response.headers.update(self.success_headers)
        await response.prepare(self.request)
        self.response = response
        return response

    async def send(self, chunk: Buffer) -> None:
        assert self.response is not None
        patience_seconds = self.cluster.settings.client_timeout_seconds
        await pacing.send(self.request, self.response, chunk, patience_seconds)


def number_in(fields: Mapping[str, str], name: str) -> int | None:
    text = fields.get(name)
    if text is None:
        return None
    if not _NUMBER.fullmatch(text):
        raise invalid_argument(name, text, f"{name} must be a whole number, zero or more.")
    return int(text)


def paging_number(fields: Mapping[str, str], name: str) -> int | None:
    """Some clients send every paging parameter, and leave empty those that they do not mean."""
    return number_in(fields, name) if fields.get(name) else None


def page_size(fields: Mapping[str, str], name: str, most: int = 1000) -> int:
    asked = paging_number(fields, name)
    return most if asked is None else min(asked, most)
