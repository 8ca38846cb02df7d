"""Who gets the console's authority in a browser, and who does not."""

import pytest
from playwright.sync_api import expect

from raidpoly.protocol.reports.keys import NewKey
from raidpoly.protocol.signing import Credentials
from tests.coordinator.api.console.browsing import REMOTE_HOST, admin_of, link_to
from tests.s3 import ADMINISTRATOR

SCRIPT = "<script>document.documentElement.setAttribute('data-ran', 'yes')</script>"
PAGES = {
    "text/html": f"<html><body>page{SCRIPT}</body></html>",
    "image/svg+xml": f'<svg xmlns="http://www.w3.org/2000/svg">{SCRIPT}</svg>',
}


def test_a_link_works_once_and_leaves_no_secret_behind(make_user, served):
    link = link_to(served.rig.url)
    first, second = make_user().open(link), make_user()
    assert first.page.url == f"{served.rig.url}/_console/#/overview"
    first.page.reload()
    first.sees("Admin key")
    assert first.page.context.cookies() == []
    second.page.goto(link)
    second.sees("its link was used already")
    first.press("Sign out")
    first.page.reload()
    expect(first.button("Sign in")).to_be_visible()


def test_a_limited_key_sees_only_its_own_until_it_is_revoked(make_user, served, s3, bucket):
    url, admin = served.rig.url, admin_of(served.rig.url)
    made = admin.post("key/create", NewKey, role="read-only", buckets=[bucket])
    s3.put_object(Bucket=bucket, Key="report", Body=b"mine")
    user = make_user().sign_in(url, Credentials(made.access_key, "wrong"))
    user.sees("The signature does not match")
    user.sign_in(url, Credentials(made.access_key, made.secret_key))
    expect(user.card("Your buckets").get_by_role("link")).to_have_text([bucket])
    expect(user.page.get_by_label("Sections").get_by_role("link")).to_have_text(
        ["Overview", "Files"]
    )
    expect(user.card("Disks").or_(user.card("Redundancy"))).to_have_count(0)
    user.follow(bucket)
    assert user.download("Download report") == b"mine"
    expect(user.button("Upload files").or_(user.button("Delete report"))).to_have_count(0)
    user.visit("files", bucket="bucket")
    user.sees("This key is not allowed the bucket")
    user.visit("lab")
    user.sees("This needs an admin key")
    kept = user.page.evaluate("JSON.stringify([sessionStorage, localStorage])")
    sent = [(request.url, request.headers) for request in user.requests]
    assert made.secret_key not in f"{kept}{sent}"
    admin.post("key/revoke", object, access_key=made.access_key)
    user.sees("unknown or revoked")
    expect(user.button("Sign in")).to_be_visible()


@pytest.mark.parametrize("kind", PAGES)
def test_an_uploaded_page_does_not_run_in_the_consoles_tab(user, s3, bucket, kind):
    user.visit("files", bucket=bucket)
    user.upload({"name": "page", "mimeType": kind, "buffer": PAGES[kind].encode()})
    assert user.download("Download page") == PAGES[kind].encode()
    answer = user.page.goto(
        s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "page"})
    )
    assert (answer.status, answer.headers["content-type"]) == (200, kind)
    assert user.page.evaluate("document.documentElement.getAttribute('data-ran')") is None
    assert user.page.evaluate("origin") == "null"
    with pytest.raises(Exception, match="SecurityError"):
        user.page.evaluate("sessionStorage.length")


def test_no_string_can_become_markup(user):
    with pytest.raises(Exception, match="TrustedHTML"):
        user.page.evaluate("document.body.innerHTML = '<b>x</b>'")
    user.page.reload()
    user.faults.clear()


def test_another_site_cannot_act_for_or_frame_a_signed_in_user(make_user, served):
    url = served.rig.url
    user = make_user().sign_in(url, ADMINISTRATOR)
    user.sees("Admin key")
    user.page.goto(f"{url.replace('127.0.0.1', REMOTE_HOST)}/_live")
    assert user.page.evaluate("origin").startswith(f"http://{REMOTE_HOST}")
    with user.page.expect_event("console", lambda message: "frame-ancestors" in message.text):
        user.page.set_content(f'<iframe src="{url}/_console/"></iframe>')
    user.faults.clear()
    user.page.set_content(f'<form method=post action="{url}/_admin/repair"><button>Go</button>')
    with user.page.expect_response(f"{url}/_admin/repair") as answer:
        user.press("Go")
    assert answer.value.status == 403
