"""Turns an admin request into one typed call, and its result into JSON."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import msgspec
from aiohttp import web

from coordinator import errors
from coordinator.api.auth.arrival import facts_of_arrival
from coordinator.api.auth.gate import Gate
from coordinator.api.auth.rules.decision import Question
from coordinator.catalog.access.identity import Identity, Role
from coordinator.cluster import Cluster
from raidpoly.errors import RaidpolyError

A = TypeVar("A")

PREFIX = "/_admin/"
MAX_BODY_BYTES = 1 << 20

Authenticate = Callable[[web.BaseRequest, int], Awaitable[tuple[Identity, bytes]]]
"""Given a request and a limit on its body: who signed it, and the body that they signed."""

_STATUS: list[tuple[type[Exception], int]] = [
    (errors.ForbiddenError, 403),
    (errors.NotFoundError, 404),
    (errors.NoSuchBucketError, 404),
    (errors.NoSuchKeyError, 404),
    (errors.NoSuchVersionError, 404),
    (errors.UnavailableError, 503),
]


class NoArguments(msgspec.Struct, forbid_unknown_fields=True):
    pass


@dataclass(frozen=True)
class Route(Generic[A]):
    """The arguments are the query of a GET, or the JSON body of a POST."""

    method: str
    name: str
    arguments: type[A]
    call: Callable[[Cluster, Identity, A], Awaitable[object]]
    role: Role = Role.ADMIN
    asks: Callable[[Identity, A], Iterable[Question]] = lambda _identity, _arguments: ()
    """What it amounts to in S3, so that a bucket's policy can deny it."""


class AdminApi:
    def __init__(
        self, cluster: Cluster, routes: Iterable[Route[Any]], authenticate: Authenticate, gate: Gate
    ) -> None:
        self._cluster = cluster
        self._routes = {(route.method, PREFIX + route.name): route for route in routes}
        self._authenticate = authenticate
        self._gate = gate

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            identity, body = await self._authenticate(request, MAX_BODY_BYTES)
            route = self._routes.get((request.method, request.path))
            if route is None:
                raise errors.NotFoundError("The admin API has no such route.")
            identity.require(route.role)
            if request.method == "GET":
                arguments = msgspec.convert(dict(request.query), route.arguments, strict=False)
            else:
                arguments = msgspec.json.decode(body or b"{}", type=route.arguments)
            for question in route.asks(identity, arguments):
                identity.require(Role.READ_ONLY, question.bucket)
                arrival = facts_of_arrival(request, identity, self._cluster.settings)
                facts = {**question.facts(), **arrival}.copy
                version = getattr(arguments, "version", None)
                await self._gate.admit(question._replace(facts=facts), version, fresh=True)
            return _json(200, await route.call(self._cluster, identity, arguments))
        except (msgspec.DecodeError, UnicodeError) as error:
            return _json(400, {"error": f"Bad arguments: {error!a}"})
        except RaidpolyError as error:
            status = next((code for kind, code in _STATUS if isinstance(error, kind)), 400)
            return _json(status, {"error": str(error)})


def _json(status: int, value: object) -> web.Response:
    return web.Response(
        status=status,
        body=msgspec.json.encode(value),
        content_type="application/json",
        headers={"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"},
    )
