"""An authenticated S3 request, as the operations see it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from aiohttp import web

from coordinator.api import pacing
from coordinator.api.auth.authenticator import Requester
from coordinator.api.s3.admission import Ticket
from coordinator.api.s3.documents import Markup, element
from coordinator.api.s3.errors import invalid_argument
from coordinator.cluster import Cluster
from raidpoly.codec import Buffer

REQUEST_ID = "x-amz-request-id"

_NUMBER = re.compile("[0-9]{1,18}")


@dataclass(slots=True)
class Call:
    cluster: Cluster
    request: web.BaseRequest
    id: str
    caller: Requester
    bucket: str
    key: str
    query: dict[str, str]
    headers: dict[str, str]
    """By lower-case name, with those that a presigned URL carries in its query."""
    ticket: Ticket
    body_read: bool = False
    response: web.StreamResponse | None = None
    """Set once its headers have been sent."""

    def owner(self, tag: str = "Owner") -> Markup:
        """The cluster is one account: it owns everything, whichever key wrote it."""
        return element(tag, ID=self.cluster.settings.cluster_id, DisplayName="raidpoly")

    async def begin(self, status: int, headers: dict[str, str]) -> web.StreamResponse:
        """Send the headers. An error from here on can only abort the connection."""
        response = web.StreamResponse(status=status, headers=headers)
        response.headers[REQUEST_ID] = self.id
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
