"""Every view, with 200 disks and 100,000 objects, on a phone and by keyboard."""

import asyncio
import re

import pytest
from playwright.sync_api import expect

from coordinator.catalog.namespace import buckets, objects
from coordinator.catalog.transactions import checksums
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.shards.marker import format_disk
from tests.coordinator.api.console.browsing import link_to
from tests.rig import BUCKET, CLUSTER, noise
from tests.s3 import serving

OBJECTS = 100_000
LONG_KEY = "a" * 300


async def enlarge(rig):
    await rig.put(LONG_KEY, noise(1000))
    for node, count in (6, 94), (7, 100):
        disks = [rig.root / f"node{node}-disk{number}" for number in range(count)]
        for disk in disks:
            format_disk(disk, CLUSTER["cluster_id"])
        await rig.start_node(node, disks=list(map(str, disks)), zone=f"rack{node}")

    def list_many(tx):
        """Uploading them would take minutes, and a listing reads only these rows."""
        record = objects.record_id(tx.sql, BUCKET, LONG_KEY)
        rows = (
            checksums.sealed(BUCKET, b"k%06d" % n, 1, "", 0, record, 0, "")
            for n in range(1, OBJECTS)
        )
        columns = f"{checksums.COVERED['objects']}, checksum"
        tx.sql.many(f"INSERT INTO objects ({columns}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
        buckets.count(tx, BUCKET, OBJECTS - 1, OBJECTS - 1)

    await rig.catalog.write(list_many)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("large")) as served:
        served.run(enlarge(served.rig))
        yield served


def test_a_large_bucket_is_shown_a_page_at_a_time(user):
    names = user.page.locator("tbody").get_by_role("link")
    user.visit("files", bucket=BUCKET)
    user.sees("100,000 objects")
    expect(names).to_have_count(100)
    user.press("Next")
    expect(names.first).to_have_text("k000100")
    user.press("Previous")
    expect(names.first).to_have_text(LONG_KEY)
    user.page.get_by_role("searchbox").fill("k09999")
    expect(names).to_have_text([f"k09999{digit}" for digit in range(10)])
    user.page.get_by_role("searchbox").fill("z")
    user.sees("No match")


def test_disks_are_picked_by_keyboard_and_updates_keep_the_focus(user):
    keyboard, focused = user.page.keyboard, user.page.locator(":focus")
    expect(user.card("Disks").get_by_role("button")).to_have_count(200)
    user.sees("Zone rack7")
    user.page.get_by_role("link", name="Failure lab").press("Enter")
    user.sees("Real faults are off")
    expect(user.button("Fail")).to_have_count(0)
    for key in "Tab", "Space", "ArrowRight", "Space":
        keyboard.press(key)
    user.sees("One more failure could lose data")
    with user.page.expect_response("**/_admin/status"):
        keyboard.press("ArrowRight")
    keyboard.press("Enter")
    user.sees("Data would be lost")
    expect(focused).to_have_accessible_name(re.compile("^disk2 on node2, online"))


def test_durability_compares_the_profiles_asked_for(user):
    user.visit("lab")
    user.page.get_by_label("Profiles").fill("4+2, 10+4")
    user.press("Compare")
    expect(user.card("Durability").get_by_role("row", name="raidpoly 10+4")).to_contain_text(
        "1.40×"
    )
    expect(user.page.locator(".chart polyline")).to_have_count(2 + 3)
    user.page.get_by_label("Profiles").fill("4+0")
    user.press("Compare")
    expect(user.card("Durability").get_by_role("alert")).to_contain_text("4+0")


def test_a_running_job_shows_its_progress_until_it_ends(user, served):
    report, finish = RepairReport(pending_segments=30, mended_segments=10), asyncio.Event()
    served.run(served.rig.cluster.jobs.start("repair", report, lambda _: finish.wait()))
    bar = user.card("Running jobs").get_by_role("progressbar")
    expect(bar).to_have_js_property("position", 0.25)
    served.loop.call_soon_threadsafe(finish.set)
    user.sees("Nothing is running")


def test_every_view_fits_a_phone(make_user, served):
    user = make_user(viewport={"width": 360, "height": 740}, has_touch=True)
    user.open(link_to(served.rig.url))
    for view, parameters, last in [
        ("overview", {}, "200 online"),
        ("files", {}, "100,000"),
        ("files", {"bucket": BUCKET}, "k000099"),
        ("files", {"bucket": BUCKET, "key": LONG_KEY}, "ETag"),
        ("audits", {}, "No audits yet"),
        ("lab", {}, "RAID 6"),
    ]:
        user.visit(view, **parameters)
        user.sees(last)
        assert user.page.evaluate("document.documentElement.scrollWidth") == 360, (view, parameters)


def test_the_theme_follows_the_system_until_it_is_switched(make_user, served):
    user = make_user(color_scheme="dark").open(link_to(served.rig.url))
    body = user.page.locator("body")
    expect(body).to_have_css("background-color", "rgb(14, 16, 22)")
    user.press("Switch theme")
    user.page.reload()
    expect(body).to_have_css("background-color", "rgb(245, 246, 249)")
