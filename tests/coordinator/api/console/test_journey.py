"""From `raidpoly console` to a healed cluster, on real processes."""

import re
import shutil

import pytest
from playwright.sync_api import expect

from tests.live import running
from tests.rig import MIB, noise

FILM = noise(9 * MIB)


@pytest.fixture(scope="module")
def faulty():
    with running(allow_faults=True) as live:
        yield live


def test_a_file_outlives_two_failed_disks_rot_and_a_wipe(faulty, make_user, tmp_path):
    user = make_user().open(faulty("console", "--no-browser").stdout.strip())
    page, shards = user.page, user.card("Shard map").get_by_role("listitem")
    health = page.get_by_role("status", name="Health")
    user.sees("No data is stored yet.")
    user.follow("Add files")
    user.press("New bucket")
    page.get_by_label("Name").fill("films")
    user.confirm("Create")
    user.sees("Nothing here yet")
    (tmp_path / "film.mp4").write_bytes(FILM)
    user.drop(tmp_path / "film.mp4")
    user.sees("1 file stored")
    user.press("Close")
    user.follow("film.mp4")
    expect(shards.filter(has_text=re.compile("data.*Good"))).to_have_count(2 * 4)
    expect(shards.filter(has_text=re.compile("parity.*Good"))).to_have_count(2 * 2)

    user.follow("Open in lab")
    for node in "node1", "node2", "node3":
        user.pick(node)
    user.sees("Data would be lost")
    user.press("Fail")
    user.sees("this fault would leave")
    user.press("Dismiss")
    user.pick("node3")
    user.sees("Nothing would be lost")
    user.press("Fail")
    expect(shards.filter(has_text="Offline")).to_have_count(2 * 2)
    user.follow("films/film.mp4")
    assert user.download() == FILM
    user.follow("Overview")
    user.sees("the weakest survives no more disk failures")
    user.follow("Open the failure lab")
    user.press("Restore and repair")
    expect(health).to_have_text("Healthy")

    user.pick("node4")
    user.press("Rot")
    expect(shards.filter(has_text="Unnoticed")).to_have_count(1)
    user.follow("Audits")
    user.press("Start audit")
    expect(user.card("Verdict")).to_contain_text("Damaged")
    expect(user.card("Findings")).to_contain_text(re.compile("Rotted.*films/film.mp4.*on node4"))
    user.press("Repair")
    # The background repair, which the finding set off, may get there first.
    expect(user.card("Verdict")).to_contain_text(re.compile("Repaired|Clean"))
    user.follow("Audits")
    expect(user.card("Reports")).to_contain_text("Audit of films/film.mp4")
    expect(user.card("Reports")).to_contain_text("1 rotted")

    user.follow("Failure lab")
    user.pick("node5")
    user.press("Wipe")
    user.confirm("Wipe")
    expect(health).to_have_text("Degraded")
    user.press("Restore and repair")
    expect(shards.filter(has_text="Good")).to_have_count(2 * 6)
    expect(health).to_have_text("Healthy")
    assert faulty.json("audit", "--deep")["verdict"] == "clean"
    assert all(request.url.startswith(f"{faulty.endpoint}/") for request in user.requests)


def test_each_disk_shows_its_condition_cause_and_next_step(faulty, make_user, tmp_path):
    (tmp_path / "notes").write_text("notes")
    faulty("put", tmp_path / "notes", "papers/old")
    user = make_user().open(faulty("console", "--no-browser").stdout.strip())
    user.sees("Writes accepted")
    user.sees("Disks share devices, so no device can be lost.")
    expect(user.page.get_by_text("whole node")).to_have_count(0)
    shown = user.page.locator(".figure", has_text="Free on all disks").locator(".value")
    number, unit = shown.inner_text().split()
    free = float(number) * 1024 ** ["B", "KiB", "MiB", "GiB", "TiB"].index(unit)
    assert free == pytest.approx(shutil.disk_usage(faulty.home.path).free, rel=0.2)

    def strike(node, verb, outcome):
        user.pick(node)
        user.press(verb)
        expect(user.card("Active faults")).to_contain_text(outcome)
        expect(user.button("Restore and repair")).to_be_enabled()

    user.follow("Failure lab")
    strike("node1", "Copy", "Copied")
    faulty("put", tmp_path / "notes", "papers/new")
    strike("node1", "Roll back", "Rolled back")
    strike("node2", "Read-only", "Read-only")
    strike("node3", "Fail", "Failed")
    user.follow("Overview")
    user.sees("Writes use 2+2 in place of 4+2")
    user.sees("on node2 is read-only. Read-only file system. It still serves reads.")
    user.sees("on node3 is failing. Reads fail: Input/output error. See the kernel's log")
    expect(user.page.get_by_role("group", name="node1")).to_contain_text("damaged shard")
    user.pick("node3")
    expect(user.page.get_by_role("dialog")).to_contain_text(
        re.compile("Failing.*Next step.*disk replace.*Errors[1-9]")
    )
    user.page.keyboard.press("Escape")

    user.follow("Failure lab")
    user.press("Restore and repair")
    expect(user.card("Active faults")).to_have_count(0)
    strike("node4", "Corrupt", "Corrupted")
    user.press("Restore and repair")
    expect(user.card("Active faults")).to_have_count(0)
    expect(user.page.get_by_role("status", name="Health")).to_have_text("Healthy")
    user.follow("Overview")
    user.sees("Everything verified")
    user.page.set_viewport_size({"width": 360, "height": 740})
    assert user.page.evaluate("document.documentElement.scrollWidth") == 360


def test_the_command_hands_a_browser_a_ticket_and_not_the_key(faulty, tmp_path):
    browser = tmp_path / "browser"
    browser.write_text(f'#!/bin/sh\necho "$@" > {tmp_path}/arguments\n')
    browser.chmod(0o755)
    assert "Opened" in faulty("console", env={"BROWSER": str(browser)}).stdout
    link = (tmp_path / "arguments").read_text()
    assert link.startswith(f"{faulty.endpoint}/_console/#ticket=")
    assert faulty.secret_key not in link
    assert faulty.json("console")["url"] != link.strip()
