"""Running the cluster from the console, on one cluster and mostly in one tab."""

import contextlib
import json
import re
import socket
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from coordinator.catalog.storage import disk_history
from raidpoly.protocol.signing import Credentials
from tests.coordinator.api.console.browsing import User, admin_of, link_to
from tests.rig import BUCKET, noise

SCRIPT = "<script>top.document.title = 'ran'</script>"
SVG = f'<svg xmlns="http://www.w3.org/2000/svg" width="7" height="5">{SCRIPT}</svg>'


@pytest.fixture(scope="module")
def user(browser, served):
    """On a phone, so that every step also shows that its view fits one."""
    with contextlib.closing(browser.new_context(viewport={"width": 360, "height": 740})) as context:
        user = User(context).open(link_to(served.rig.url))
        yield user
    assert user.faults == []


def fill(user, verb, **fields):
    dialog = user.page.get_by_role("dialog")
    for name, value in fields.items():
        control = dialog.locator(f"[name={name}]")
        is_choice = control.evaluate("control => control.options !== undefined")
        control.select_option(value) if is_choice else control.fill(value)
    assert user.page.evaluate("document.documentElement.scrollWidth") <= 360
    dialog.get_by_role("button", name=verb).press("Enter")


def copied(user, label):
    return user.page.get_by_role("dialog").get_by_label(label, exact=True).input_value()


def test_a_key_shares_what_it_may_read_until_it_is_revoked(user, make_user, served, s3, bucket):
    key = "a/../ü +?.bin"
    served.run(served.rig.put(key, b"shared", bucket))
    user.visit("settings")
    user.press("New key")
    fill(user, "Create", name="<b>guest", role="read-only", buckets=f" {bucket}, other")
    made = Credentials(copied(user, "Access key"), copied(user, "Secret key"))
    user.press("Close")
    user.sees(f"Read-only · {bucket}, other")
    expect(user.page.get_by_role("textbox")).to_have_count(0)

    guest = make_user().open(link_to(served.rig.url, made))
    guest.visit("files", bucket=bucket, settings=1)
    guest.sees("Private.")
    expect(guest.page.get_by_role("button", name="Change")).to_have_count(0)
    guest.visit("files", bucket=bucket, key=key)
    guest.press("Share")
    guest.confirm("Create link")
    link = copied(guest, "Link")
    guest.press("Close")
    with guest.page.expect_response("**/sign-out"):
        guest.press("Sign out")
    assert guest.page.evaluate("async link => (await fetch(link)).text()", link) == "shared"

    def asked(**changes):
        wish = {"bucket": bucket, "key": key, "origin": served.rig.url, "lifetime_seconds": 60}
        return served.admin("console/share", made, **wish | changes).status

    assert [asked(), asked(bucket=BUCKET), asked(key="absent")] == [200, 403, 404]
    for bad in {"origin": f"{served.rig.url}/other"}, {"key": ""}, {"lifetime_seconds": 10**6}:
        assert asked(**bad) == 400
    denial = {"Effect": "Deny", "Principal": {"AWS": made.access_key}, "Action": "s3:GetObject"}
    policy = {"Statement": [denial | {"Resource": f"arn:aws:s3:::{bucket}/*"}]}
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps(policy))
    assert (asked(), served.follow("GET", link).status) == (403, 403)
    s3.delete_bucket_policy(Bucket=bucket)
    assert served.follow("GET", link).status == 200

    user.press("Revoke <b>guest")
    user.confirm("Revoke")
    user.sees("Revoked <b>guest.")
    assert served.follow("GET", link).outcome == (403, "InvalidAccessKeyId")


def test_a_grave_setting_waits_until_its_consequence_is_agreed_to(user, served, bucket):
    def settings():
        listed = admin_of(served.rig.url).get("buckets", object)
        return next(found for found in listed if found["name"] == bucket)

    user.visit("files", bucket=bucket)
    user.follow("Bucket settings")
    for title, fields, consequence, state in [
        ("Versioning", {"versioning": "on"}, None, "On. What is overwritten"),
        ("Quota", {"amount": "1.5"}, None, "1.5 GiB, of which"),
        ("CORS", {"origins": "https://a.test https://b.test"}, None, "a.test, https://b.test may"),
        ("Old versions", {"days": "9"}, "cannot be brought back", "Removed 9 days after"),
        ("Public access", {"public": "read"}, "without a key", "open to anyone"),
        ("Lock", {"mode": "compliance", "days": "2"}, "not even an admin", "2 days, under compl"),
        ("Profile", {"profile": "1+2"}, "any 1 disk will have the key", "the loss of 2 disks"),
    ]:
        before = settings()
        user.press(f"Change {title}")
        fill(user, "Save", **fields)
        if consequence:
            user.sees(consequence)
            user.confirm("Save")
            assert settings() == before
            user.page.get_by_label("I understand").press("Space")
            user.confirm("Save")
        user.sees(state)
        expect(user.page.get_by_role("dialog")).to_have_count(0)


def test_an_alert_is_tested_and_its_secret_never_shown(user):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{refusing.getsockname()[1]}/hook/hush"
        user.visit("settings")
        user.press("Add alert")
        fill(user, "Add", url="hush")
        user.sees("That is not a URL")
        fill(user, "Add", url=url)
        user.press("Send a test")
        user.sees("The latest attempt failed")
    user.sees(urlsplit(url).netloc)
    assert "hush" not in user.page.content()
    user.card("Alerts").get_by_role("button", name="Remove").click()
    user.confirm("Remove")
    user.sees("Nobody is told")


def test_a_preview_is_bounded_and_runs_nothing(user, s3, bucket):
    def open_object(key, body, **headers):
        s3.put_object(Bucket=bucket, Key=key, Body=body, **headers)
        user.visit("files", bucket=bucket, key=key)
        return user.card("Preview")

    picture = open_object("drawing.svg", SVG).get_by_role("img")
    expect(picture).to_have_js_property("naturalWidth", 7)
    assert user.page.title() == "drawing.svg · raidpoly"
    page = SCRIPT.ljust((64 << 10) - 1, "x")
    text = open_object("page", f"{page}éTAIL", ContentType="text/html").locator("pre")
    expect(text).to_have_text(page)
    user.sees("These are the first 64.0 KiB")
    assert user.page.evaluate("document.documentElement.scrollWidth") == 360
    expect(open_object("false.png", SCRIPT)).to_contain_text("could not show")
    expect(open_object("huge.png", bytes((16 << 20) + 1))).to_contain_text("has no preview")


def test_a_disk_is_added_drained_and_replaced(user, served):
    rig, data = served.rig, noise(100_000)
    served.run(rig.put("kept", data))
    user.visit("disks")
    user.sees(admin_of(rig.url).get("encryption", object)["summary"])
    user.sees("no errors · not yet verified")
    user.press("Drain disk0 on node0")
    user.confirm("Drain")
    user.sees("Add a disk first")
    user.press("Cancel")
    user.press("Add disk")
    fill(user, "Add", path=str(rig.root / "added"), node="node0")
    user.press("Drain disk0 on node0")
    user.confirm("Drain")
    user.sees("Everything was moved off.")
    user.press("Cancel drain disk0 on node0")
    user.press("Replace disk1 on node1")
    fill(user, "Replace", path=str(rig.root / "successor"))
    user.sees("The old disk is out of the cluster.")
    user.sees("Replacement of disk1 on node1")
    rows = user.card("All disks").get_by_role("listitem")
    names = "added", "disk0", "successor", "disk2"
    expect(rows).to_have_text([re.compile(f"/{name}Online") for name in names])
    assert served.run(rig.get("kept")) == data


def test_shards_on_a_disk_that_is_behind_are_shown_as_being_checked(user, served, bucket):
    rig = served.rig
    served.run(rig.put("file", b"file", bucket))
    (segment,) = served.run(rig.segments("file", bucket))
    disk = rig.pool.disks[segment.layout.disks[0]]

    async def set_back():
        await rig.catalog.write(disk_history.note_setback, disk.id, disk.seen)
        await rig.pool.sync()

    served.run(set_back())
    user.visit("files", bucket=bucket, key="file")
    expect(user.page.locator(".shard .state")).to_have_text(["Checking", "Good", "Good"])
    user.sees("is being checked")
