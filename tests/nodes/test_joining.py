import asyncio
import contextlib
import shutil

import pytest
import trustme
from click.testing import CliRunner

from nodes.joining import load_node_settings
from nodes.lifecycle import serving
from raidpoly.cli.node import token as token_command
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.join_token import JoinToken
from raidpoly.protocol.reports.members import Invitation
from raidpoly.shards.marker import read_marker
from tests.administration import Operator
from tests.rig import ACCESS_KEY, CLUSTER, SECRET_KEY, Rig, until
from tests.services import issue_certificate


class Machine:
    """`async with machine.join("a", "b")` is `raidpoly-node --join TOKEN a b`."""

    def __init__(self, operator, token):
        self.operator, self.rig, self.token = operator, operator.rig, token

    @contextlib.asynccontextmanager
    async def join(self, *directories, **flags):
        disks = [str(self.rig.root / directory) for directory in directories]
        flags = {"join": self.token, "name": "far", "disks": disks, **flags}
        async with serving(load_node_settings(flags)):
            await self.rig.pool.refresh()
            yield

    async def states(self):
        disks = await self.operator.get("disks")
        return {d["path"].rpartition("/")[2]: d["state"] for d in disks if d["node"] == "far"}

    def formatted(self, *directories):
        return [bool(read_marker(self.rig.root / directory)) for directory in directories]


@pytest.fixture
async def machine(make_rig):
    operator = Operator(await make_rig(2, profile="1+1"))
    invitation = await operator.post("node/token", Invitation, coordinators=[operator.rig.url])
    return Machine(operator, invitation.token)


async def test_only_the_first_joining_formats(machine):
    async with machine.join("a", "b"):
        assert await machine.states() == {"a": "online", "b": "online"}
    for unmounted in "a", "b":
        shutil.rmtree(machine.rig.root / unmounted)
        (machine.rig.root / unmounted).mkdir()
        async with machine.join("a", "b", "c"):
            assert (await machine.states())[unmounted] == "offline"
        assert machine.formatted(unmounted, "c") == [False, False]


async def test_a_lost_catalog_does_not_make_a_node_new(machine):
    async with machine.join("a"):
        pass
    shutil.rmtree(machine.rig.root / "a")
    await machine.rig.lose_catalog()
    async with machine.join("a"):
        assert machine.formatted("a") == [False]


async def test_one_unusable_directory_stops_all_formatting(machine):
    (machine.rig.root / "b" / "photos").mkdir(parents=True)
    with pytest.raises(RaidpolyError, match="not empty"):
        async with machine.join("a", "b"):
            pass
    assert machine.formatted("a") == [False]
    async with machine.join("a"):
        assert await machine.states() == {"a": "online"}


async def test_an_added_disk_is_served_again_after_a_restart(machine):
    async with machine.join("a"):
        await machine.operator.post("disk/add", path=f"{machine.rig.root}/b", node="far")
    async with machine.join("a"):
        assert await machine.states() == {"a": "online", "b": "online"}


async def test_an_added_disk_is_remembered_across_a_lost_catalog(machine):
    async with machine.join("a"):
        await machine.operator.post("disk/add", path=f"{machine.rig.root}/b", node="far")
        address = machine.rig.pool.nodes["far"].address
        await machine.rig.lose_catalog()
        await machine.rig.pool.announce(address)
        await machine.rig.pool.refresh()
    async with machine.join("a"):
        assert await machine.states() == {"a": "online", "b": "online"}


async def test_a_second_node_of_one_name_is_refused(machine):
    async with machine.join("a"):
        with pytest.raises(RaidpolyError, match="Another node named far"):
            async with machine.join("b"):
                pass
        assert await machine.states() == {"a": "online"}
    assert machine.formatted("b") == [False]


async def test_a_removed_node_joins_again_only_when_let_in(machine):
    async with machine.join("a"):
        assert (await machine.operator.run("node/remove", node="far")).removed
    with pytest.raises(RaidpolyError, match="raidpoly node add far"):
        async with machine.join("b"):
            pass
    await machine.operator.post("node/token", coordinators=[machine.rig.url], readmit="far")
    async with machine.join("b"):
        assert await machine.states() == {"b": "online"}


async def test_a_node_joins_when_its_coordinator_comes_up(machine):
    rig = machine.rig
    await rig.stop_coordinator()
    flags = {"join": machine.token, "name": "far", "disks": [f"{rig.root}/a"]}
    async with serving(load_node_settings(flags)):
        assert machine.formatted("a") == [False]
        await rig.start_coordinator()
        await until(lambda: len(rig.pool.disks) == 3)


async def test_an_address_that_leads_to_another_node_is_not_entered(machine, caplog):
    async with machine.join("a", advertise=machine.rig.pool.nodes["node0"].address.url):
        assert "far" not in machine.rig.pool.nodes
    assert "--advertise" in caplog.text


async def test_a_token_with_another_secret_is_refused_at_once(machine):
    token = JoinToken([machine.rig.url], CLUSTER["cluster_id"], "not-the-secret-of-this-cluster")
    with pytest.raises(RaidpolyError, match="wrong signature"):
        async with machine.join("a", join=token.encode()):
            pass
    with pytest.raises(RaidpolyError, match="Leave one of them out"):
        load_node_settings({"join": machine.token, "cluster_id": "another"})


async def test_a_token_carries_the_authority_and_no_private_key(tmp_path):
    files = issue_certificate(tmp_path, trustme.CA())
    bundle = tmp_path / "bundle.pem"
    bundle.write_text((tmp_path / "key.pem").read_text() + (tmp_path / "authority.pem").read_text())
    env = {"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}
    env |= {"AWS_CA_BUNDLE": str(bundle), "RAIDPOLY_HOME": str(tmp_path / "home")}
    async with contextlib.AsyncExitStack() as stack:
        rig = Rig(tmp_path, **files)
        stack.push_async_callback(rig.close)
        await rig.start_coordinator()
        result = await asyncio.to_thread(
            CliRunner().invoke, token_command, ["--endpoint", rig.url], env=env
        )
        assert "PRIVATE" not in JoinToken.decode(result.stdout).authority
        flags = {"join": result.stdout.strip(), "disks": [f"{tmp_path}/a"]}
        async with serving(load_node_settings(flags | {"name": "far"})):
            await until(lambda: rig.pool.disks)
