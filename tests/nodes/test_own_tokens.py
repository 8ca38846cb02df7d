"""A token from `raidpoly node add NAME` is good for that node alone, until it is removed."""

import asyncio
import contextlib
import shutil

import pytest
from msgspec.structs import replace

from nodes.joining import load_node_settings
from nodes.lifecycle import serving
from raidpoly.client.admin import Admin
from raidpoly.client.connection import Connection
from raidpoly.client.errors import AccessDeniedError, NotFoundError
from raidpoly.errors import RaidpolyError
from raidpoly.protocol import messages
from raidpoly.protocol.join_token import JoinToken
from raidpoly.protocol.messages import ANNOUNCE_PATH, Announcement, Empty, NodeError, Signer
from raidpoly.protocol.node_secret import LAUNCHED, node_secret
from raidpoly.protocol.peer import Peer
from raidpoly.protocol.reports.members import Invitation
from raidpoly.protocol.reports.recovery import RecoverReport
from raidpoly.protocol.signing import Credentials
from raidpoly.shards.marker import read_marker
from tests.administration import Operator
from tests.rig import ACCESS_KEY, BUCKET, CLUSTER, until
from tests.s3 import boto_client, refusal
from tests.services import METRICS_TOKEN, fetch


class Site(Operator):
    """Two nodes with the shared secret, and those that join with tokens."""

    def __init__(self, rig):
        super().__init__(rig)
        self.running = {}

    async def invite(self, name):
        invitation = await self.post(
            "node/token", Invitation, coordinators=[self.rig.url], node=name
        )
        return JoinToken.decode(invitation.token)

    async def join(self, token, *directories, **flags):
        disks = [str(self.rig.root / directory) for directory in directories]
        settings = load_node_settings({"join": token.encode(), "disks": disks, **flags})
        stack = contextlib.AsyncExitStack()
        await stack.enter_async_context(serving(settings))
        self.running[settings.name] = stack
        await self.rig.pool.refresh()

    async def stop(self, *names):
        for name in names:
            await self.running.pop(name).aclose()
        await self.rig.pool.refresh()

    async def lose_catalog(self):
        await self.stop(*self.running)
        await self.rig.lose_catalog()

    def place_of(self, directory):
        """The node that the disk counts as being on, and whether it is in use."""
        link = self.rig.pool.disks[read_marker(self.rig.root / directory).disk]
        return link.row.node, link.online

    def url_of(self, name):
        return self.rig.pool.nodes[name].address.url

    async def warnings(self):
        return " ".join((await self.status()).warnings)


async def call(token, url, path, message):
    with contextlib.closing(Peer(url, Signer(token.cluster_id, token.cluster_secret))) as peer:
        return await peer.call(path, message, object, 10)


@pytest.fixture
async def site(make_rig):
    site = Site(await make_rig(2, profile="1+1", metrics_token=METRICS_TOKEN))
    yield site
    for stack in site.running.values():
        await stack.aclose()


@pytest.fixture
async def tokens(site):
    """Of the nodes `a` and `b`, which have joined with the disks `a` and `b`."""
    tokens = {name: await site.invite(name) for name in "ab"}
    for name, token in tokens.items():
        await site.join(token, name)
    return tokens


async def test_a_token_is_refused_everywhere_but_on_its_node(site, tokens):
    token, rig = tokens["a"], site.rig
    await (await site.fill([100, 300_000] * 3)).assert_whole()
    own = {node.name: node.has_own_secret for node in (await site.status()).nodes}
    assert own == {"a": True, "b": True, "node0": False, "node1": False}
    assert token.cluster_secret != CLUSTER["cluster_secret"]
    assert (await call(token, site.url_of("a"), "/v1/status", Empty()))["node"] == "a"

    # What the coordinator sends to `a` is signed alike, so this covers a replay too.
    for link in rig.pool.disks.values():
        for path in [] if link.row.node == "a" else ["/v1/status", f"/v1/disks/{link.id}/list"]:
            with pytest.raises(NodeError, match="wrong signature"):
                await call(token, site.url_of(link.row.node), path, messages.List())
    for name in "b", "node0", "stranger", "\0":
        for generation in None, LAUNCHED, 0, 1:
            posing = Announcement(name, site.url_of("a"), "", generation)
            with pytest.raises(NodeError, match="wrong signature"):
                await call(token, rig.url, ANNOUNCE_PATH, posing)
    with pytest.raises(RaidpolyError, match="for node a alone"):
        await site.join(token, "c", name="c")

    def try_as_a_client(secret):
        admin = Admin(Connection(rig.url, Credentials(ACCESS_KEY, secret)))
        with pytest.raises(AccessDeniedError):
            admin.get("status", object)
        s3 = boto_client(rig.url, (ACCESS_KEY, secret))
        assert refusal(s3.list_objects_v2, Bucket=BUCKET)[0] == 403
        assert fetch(f"{rig.url}/_metrics", {"Authorization": f"Bearer {secret}"})[0] == 401

    for secret in token.cluster_secret, token.encode():
        await asyncio.to_thread(try_as_a_client, secret)


async def test_a_node_cannot_announce_the_address_of_another(site, tokens):
    before = site.url_of("a")
    await site.stop("a")
    for other in "b", "node0":
        posing = Announcement("a", site.url_of(other), "", 0)
        with pytest.raises(NodeError, match="cannot reach this node"):
            await call(tokens["a"], site.rig.url, ANNOUNCE_PATH, posing)
    assert site.url_of("a") == before


async def test_the_disk_of_an_absent_node_moves_only_when_the_operator_says_so(site, tokens):
    await site.stop("a", "b")
    await site.rig.stop_nodes(1)
    await site.join(tokens["a"], "a", "b", "disk1")
    assert (site.place_of("b"), site.place_of("disk1")) == (("b", False), ("node1", False))
    assert f"raidpoly disk add {site.rig.root}/b --node a" in await site.warnings()
    await site.post("disk/add", path=f"{site.rig.root}/b", node="a")
    assert (site.place_of("b"), site.place_of("disk1")) == (("a", True), ("node1", False))


async def test_nodes_of_up_take_disks_from_each_other_but_not_from_a_token(site, tokens):
    await site.stop("b")
    await site.rig.stop_nodes(1)
    secret = node_secret(*CLUSTER.values(), "local", LAUNCHED)
    await site.join(replace(tokens["a"], node="local", cluster_secret=secret), "b", "disk1")
    assert (site.place_of("b"), site.place_of("disk1")) == (("b", False), ("local", True))


async def test_removal_ends_a_token_even_if_the_name_returns_or_never_joined(site):
    first, unused = await site.invite("a"), await site.invite("never")
    assert await site.invite("a") == first
    await site.join(first, "a")
    await site.stop("a")
    for name, ended in ("a", first), ("never", unused):
        assert (await site.run("node/remove", node=name)).removed
        with pytest.raises(NotFoundError):
            await site.run("node/remove", node=name)
        with pytest.raises(RaidpolyError, match="was removed"):
            await site.join(ended, "new")
        renewed = await site.invite(name)
        with pytest.raises(RaidpolyError, match="token ended"):
            await site.join(ended, "new")
        for generation in None, 1:
            posing = Announcement(name, site.url_of("node0"), "", generation)
            with pytest.raises(NodeError, match="wrong signature"):
                await call(ended, site.rig.url, ANNOUNCE_PATH, posing)
        await site.join(renewed, f"{name}-again")
        assert site.place_of(f"{name}-again") == (name, True)


async def test_tokens_and_their_ends_outlive_the_catalog(site, tokens):
    for name in "ab":
        await site.run("node/remove", node=name)
    await site.stop("a", "b")
    renewed = await site.invite("a")
    await site.join(renewed, "a-again")
    await site.fill([100, 300_000] * 3)
    await site.post("members/record")
    await site.lose_catalog()

    # The empty catalog knows no better, but a newer token proves that the older has ended.
    for name in "ab":
        await site.join(tokens[name], name)
    stale = site.running.pop("a")
    async with stale:
        await site.join(renewed, "a-again")
    assert (await site.run("recover", RecoverReport)).whole
    assert site.rig.pool.nodes.keys() == {"a", "node0", "node1"}
    await site.stop("b")
    await site.invite("b")
    with pytest.raises(RaidpolyError, match="token ended"):
        await site.join(tokens["b"], "b")
    assert await site.invite("a") == renewed
    await site.assert_whole()


@pytest.mark.parametrize("is_contested", [True, False])
async def test_recovery_takes_back_a_disk_that_was_claimed_first(site, tokens, is_contested):
    await site.fill([100, 300_000] * 3)
    await site.post("members/record")
    await site.lose_catalog()
    shutil.copytree(site.rig.root / "b", site.rig.root / "copy")
    await site.join(tokens["a"], "a", "copy")
    if is_contested:
        await site.join(tokens["b"], "b")
    assert site.place_of("b") == ("a", True)
    report = await site.run("recover", RecoverReport)
    assert site.place_of("b") == ("b", is_contested)
    if not is_contested:
        assert f"disk add {site.rig.root}/copy --node a" in " ".join(report.warnings)
        await site.join(tokens["b"], "b")
    await until(lambda: site.place_of("b") == ("b", True))
    await site.assert_readable()


async def test_a_node_goes_from_the_shared_secret_to_its_own(site):
    await site.fill([100])
    await site.rig.stop_nodes(0)
    await site.join(await site.invite("node0"), "disk0")
    assert site.place_of("disk0") == ("node0", True)
    await site.assert_whole()
