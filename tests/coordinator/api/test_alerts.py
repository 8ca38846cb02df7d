import asyncio
import itertools
import logging

import pytest
from aiohttp import web

from coordinator.api.alerts import alerter, troubles
from coordinator.api.alerts.troubles import Sign, Watch
from raidpoly.client.errors import RequestError
from raidpoly.protocol.reports.alerts import Target
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.protocol.reports.recovery import RecoverReport
from tests.administration import Operator
from tests.rig import MIB, flip, until

SECRET = "s3cr3t-t0k3n"
QUICK = {"job_interval_seconds": 0.1, "profile": "2+1", "lease_seconds": 1}


class Inbox:
    def __init__(self):
        self.messages, self.status, self.refused = [], 200, 0

    async def take(self, request):
        if self.status == 200:
            self.messages.append(await request.json())
        self.refused += self.status != 200
        return web.Response(status=self.status)

    async def next_of(self, kind, state):
        def find():
            return next(
                (m for m in self.messages if (m["kind"], m["state"]) == (kind, state)), None
            )

        return await until(find)

    def kinds(self, kind):
        return [message["state"] for message in self.messages if message["kind"] == kind]


@pytest.fixture
async def inbox(monkeypatch):
    for name in "PATIENCE_SECONDS", "QUIET_SECONDS":
        monkeypatch.setattr(troubles, name, 0.2)
    monkeypatch.setattr(troubles, "LOW_SPACE_SHARE", 0)
    monkeypatch.setattr(alerter, "FIRST_RETRY_SECONDS", 0.1)
    monkeypatch.setattr(alerter, "LONGEST_RETRY_SECONDS", 0.2)
    inbox = Inbox()
    runner = web.ServerRunner(web.Server(inbox.take, access_log=None))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    inbox.place = f"127.0.0.1:{runner.addresses[0][1]}"
    inbox.url = f"http://user:{SECRET}@{inbox.place}/{SECRET}?key={SECRET}"
    yield inbox
    await runner.cleanup()


async def watched(make_rig, inbox, **settings):
    rig = await make_rig(3, **QUICK | settings)
    operator = await Operator(rig).fill([MIB])
    await operator.post("alert/add", url=inbox.url)
    await until(lambda: rig.catalog.read(lambda sql: sql.one("SELECT 1 FROM alert_memory")))
    return rig, operator


async def test_a_dead_disk_is_told_of_once_and_so_is_its_return(make_rig, inbox):
    rig, operator = await watched(make_rig, inbox, narrow_writes=False)
    disk = operator.disk_of(1)
    await rig.stop_nodes(1)
    message = await inbox.next_of("disk", "firing")
    assert message["disks"] == [{"id": disk, "node": "node1", "path": str(rig.directory(1))}]
    assert (message["survives_disks"], disk in message["command"]) == (0, True)
    for words in str(rig.directory(1)), "survives no more disk failures", message["command"]:
        assert words in message["text"]
    await inbox.next_of("writes", "firing")

    async def is_noted():
        memory = await rig.catalog.read(alerter._memory)
        told = sum(trouble.is_told for trouble in memory.watch.troubles.values())
        return told == 2 and not any(queue.waiting for queue in memory.queues.values())

    await until(is_noted)
    await rig.stop_coordinator()
    await rig.start_coordinator()
    await rig.start_node(1)
    assert str(rig.directory(1)) in (await inbox.next_of("disk", "resolved"))["text"]
    await inbox.next_of("writes", "resolved")
    assert inbox.kinds("disk") == inbox.kinds("writes") == ["firing", "resolved"]


async def test_damage_low_space_and_a_late_scrub_each_begin_and_end(make_rig, inbox, monkeypatch):
    rig, operator = await watched(make_rig, inbox)
    (segment,) = await rig.segments("key000")
    flip(rig.shard_file(segment, 0), 5)
    await operator.run("audit", AuditReport)
    assert (await inbox.next_of("damage", "firing"))["disks"][0]["id"] == segment.layout.disks[0]
    with monkeypatch.context() as stricter:
        stricter.setattr(troubles, "LOW_SPACE_SHARE", 1)
        stricter.setattr(troubles, "OVERDUE_PERIODS", 0)
        assert len((await inbox.next_of("space", "firing"))["disks"]) == 3
        assert (await inbox.next_of("scrub", "firing"))["command"] == "raidpoly audit"
    for kind in "damage", "space", "scrub":
        await inbox.next_of(kind, "resolved")
    assert len(inbox.messages) == 6


async def test_a_catalog_that_stops_answering_is_told_of(make_rig, inbox, postgres, postgres_url):
    await watched(make_rig, inbox, catalog=postgres_url)
    await asyncio.to_thread(postgres.crash)
    assert "catalog does not answer" in (await inbox.next_of("writes", "firing"))["text"]
    await asyncio.to_thread(postgres.start)
    await inbox.next_of("writes", "resolved")


async def test_a_failed_delivery_is_shown_and_tried_again_and_shows_no_secret(
    make_rig, inbox, caplog
):
    caplog.set_level(logging.DEBUG)
    rig, operator = await watched(make_rig, inbox)
    for url in f"json://{inbox.place}/{SECRET}", f"https://127.0.0.1:1/{SECRET}":
        await operator.post("alert/add", url=url)
    tried = await operator.post("alert/test", list[Target])
    assert sorted(bool(target.last_error) for target in tried) == [False, False, True]
    assert sorted("kind" in message for message in inbox.messages) == [False, True]
    for target in tried:
        if not target.url.startswith("http:"):
            await operator.post("alert/remove", target=target.id)
    inbox.messages, inbox.status = [], 500
    await rig.stop_nodes(0)

    async def warnings():
        return [text for text in (await operator.status()).warnings if "HTTP status 500" in text]

    shown = [tried, await until(warnings), await operator.get("alerts")]
    await until(lambda: inbox.refused > 2)
    inbox.status = 200
    await inbox.next_of("disk", "firing")
    await until(lambda: _lacks(warnings))
    for url in f"nonsense://{SECRET}", SECRET, f"http://[{SECRET}", "http://", "http://a\nb":
        with pytest.raises(RequestError, match="Write it like") as refusal:
            await operator.post("alert/add", url=url)
        shown.append(refusal.value)
    assert SECRET not in f"{shown} {caplog.text}"


async def _lacks(find):
    return not await find()


async def test_the_places_come_back_with_a_lost_catalog(make_rig, inbox):
    rig, operator = await watched(make_rig, inbox)
    before = await operator.get("alerts")
    await rig.lose_catalog()
    await operator.run("recover", RecoverReport)
    assert await operator.get("alerts") == before
    await operator.post("alert/remove", target=inbox.url)
    assert await operator.get("alerts") == []


@pytest.mark.parametrize(("down", "up"), [(3, 3), (12, 20), (60, 100), (30, 900)])
def test_a_disk_that_flaps_all_day_is_told_of_and_sends_no_flood(down, up):
    watch, sign, count = Watch(), Sign("disk", None, "It is gone.", "raidpoly status"), 0
    pattern = itertools.cycle([[sign]] * (down // 3) + [[]] * (up // 3))
    for signs in itertools.islice(pattern, 86400 // 3):
        count += sum(map(len, troubles.advance(watch, signs, 3)))
    assert 1 <= count <= 8


def test_a_quick_restart_is_not_told_of():
    watch, sign = Watch(), Sign("disk", None, "It is gone.", "raidpoly status")
    for signs in [[sign]] * 3 + [[]] * 50:
        assert troubles.advance(watch, signs, 3) == ([], [])
    assert watch == Watch()
