"""A key that is limited to some buckets learns nothing of the others from any admin route."""

import json
from urllib.parse import urlencode

import msgspec
import pytest

from coordinator.api import admin
from coordinator.catalog.access.identity import Role
from coordinator.catalog.upkeep import losses
from raidpoly.shards.profile import Profile
from tests.rig import BUCKET, noise
from tests.services import fetch

OTHER = "the-other-bucket"
# They answer with new random keys, and take no bucket.
SIGNING_IN = {"console/ticket", "console/sign-in"}
REQUIRED = {"key": "key", "profile": "1+1"}


@pytest.fixture
def cluster(serve):
    cluster = serve(3, profile="1+2", metrics_token="the-token-for-the-metrics")
    cluster.run(cluster.rig.put("key", noise(1000)))
    return cluster


def ask(cluster, key, route, bucket=None):
    fields = msgspec.structs.fields(route.arguments) if route.arguments is not dict else []
    given = {f.name: REQUIRED.get(f.name, "1") for f in fields if f.required}
    given |= {f.name: bucket for f in fields if f.name == "bucket" and bucket}
    if route.method == "POST":
        reply = cluster.admin(route.name, key, **given)
    else:
        reply = cluster.request("GET", f"/_admin/{route.name}?{urlencode(given)}", credentials=key)
    return reply.status, json.loads(reply.body)


def status(cluster, key):
    return json.loads(cluster.request("GET", "/_admin/status", credentials=key).body)


def fill_the_other(cluster):
    """With a weaker profile, and a segment that is lost."""

    async def fill(rig):
        await rig.store.create_bucket(OTHER, Profile(2, 1))
        await rig.put("key", noise(5000), OTHER)
        (segment,) = await rig.segments("key", OTHER)
        await rig.catalog.write(losses.put, segment.id, [(0, 1)], "lost")

    cluster.run(fill(cluster.rig))


@pytest.mark.parametrize("role", ["read-only", "read-write", "admin"])
def test_no_answer_of_any_route_depends_on_another_bucket(cluster, role):
    key = cluster.new_key(role, buckets=[BUCKET])
    routes = [route for route in admin.ROUTES if route.name not in SIGNING_IN]

    def answers():
        found = {(r.method, r.name, OTHER): ask(cluster, key, r, OTHER) for r in routes}
        reading = (route for route in routes if route.method == "GET")
        return found | {(r.method, r.name, BUCKET): ask(cluster, key, r, BUCKET) for r in reading}

    before = answers()
    assert before["GET", "object", BUCKET][0] == 200
    for route in routes:
        if route.role is Role.ADMIN:
            assert before[route.method, route.name, OTHER][0] == 403, route.name
    fill_the_other(cluster)
    cluster.run(cluster.rig.store.create_bucket("alike"))
    cluster.run(cluster.rig.put("key", noise(5000), "alike"))
    assert answers() == before
    for secret in key:
        assert fetch(f"{cluster.rig.url}/_metrics", {"Authorization": f"Bearer {secret}"})[0] == 401


def test_it_still_sees_the_health_of_its_own_data(cluster):
    fill_the_other(cluster)
    own, other, unused = (
        cluster.new_key("read-only", buckets=[b]) for b in (BUCKET, OTHER, "unused")
    )

    def health(key):
        seen = status(cluster, key)
        return seen["health"], seen["survives"]["disks"], seen["unreadable_segments"]

    assert [health(key) for key in (own, other, unused)] == [
        ("healthy", 2, 0),
        ("critical", 1, 1),
        ("healthy", None, 0),
    ]
    cluster.run(cluster.rig.stop_nodes(0))
    assert health(own) == ("degraded", 1, 0)
    assert (
        status(cluster, own)["degraded_segments"],
        status(cluster, own)["degraded_records"],
    ) == (0, 0)
