import re

from playwright.sync_api import expect

from tests.coordinator.api.console.browsing import REMOTE_HOST, link_to
from tests.live import wait_for
from tests.rig import MIB, noise
from tests.s3 import ADMINISTRATOR

MARKUP = "<img src=x onerror=alert(1)>"


def file(name, content):
    return {"name": name, "mimeType": "text/plain", "buffer": content}


def keys(s3, bucket):
    return [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


def test_a_dropped_folder_keeps_its_paths_and_is_deleted_whole(user, s3, bucket, tmp_path):
    (tmp_path / "trip/day 1").mkdir(parents=True)
    (tmp_path / "trip/day 1/a+b.txt").write_bytes(b"ab")
    (tmp_path / "trip/empty").touch()
    s3.put_object(Bucket=bucket, Key="trip.txt", Body=b"stays")
    user.visit("files", bucket=bucket)
    user.sees("trip.txt")
    user.drop(tmp_path / "trip")
    user.sees("2 files stored")
    assert keys(s3, bucket) == ["trip.txt", "trip/day 1/a+b.txt", "trip/empty"]
    user.follow("trip/")
    assert user.download("Download empty") == b""
    user.follow(bucket)
    user.press("Delete trip/")
    user.confirm("Delete")
    user.sees("Deleted 2 objects.")
    assert keys(s3, bucket) == ["trip.txt"]


def test_an_object_is_replaced_only_when_the_user_says_so(user, s3, bucket):
    s3.put_object(Bucket=bucket, Key="notes", Body=b"old")
    user.visit("files", bucket=bucket)
    user.upload(file("notes", b"new"))
    user.sees("Exists")
    assert user.download("Download notes") == b"old"
    user.press("Replace notes")
    user.sees("1 file stored")
    assert user.download("Download notes") == b"new"


def test_a_cancelled_upload_leaves_nothing_and_a_broken_part_is_resent(user, s3, bucket, tmp_path):
    content, held = noise(9 * MIB), []
    (tmp_path / "big").write_bytes(content)
    user.visit("files", bucket=bucket)
    user.page.route(re.compile("partNumber=2"), lambda route: held.append(route), times=1)
    user.upload(tmp_path / "big")
    user.page.wait_for_selector(f"progress[value='{8 * MIB}']")
    user.press("Cancel big")
    user.sees("Cancelled")
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)
    assert keys(s3, bucket) == []
    user.page.route(re.compile("partNumber=2"), lambda route: route.abort(), times=1)
    user.upload(tmp_path / "big")
    user.sees("1 file stored")
    assert s3.get_object(Bucket=bucket, Key="big")["Body"].read() == content


def test_odd_names_stay_text_and_name_the_right_object(user, s3, bucket):
    odd = [MARKUP, "a/../b", "a//b", "./b", "q?x=1&y#z", "100% é+'(*)", "gpj\u202e.exe", "a\nb"]
    for key in "b", "a/b", *odd:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode(), Metadata={"note": MARKUP})
    user.visit("files", bucket=bucket)
    for name in MARKUP, "100% é+'(*)", r"gpj\u202e.exe", r"a\u000ab":
        expect(user.page.get_by_role("link", name=name, exact=True)).to_be_visible()
    for key in odd:
        user.visit("files", bucket=bucket, key=key)
        shown = key.replace("\u202e", r"\u202e").replace("\n", r"\u000a")
        expect(user.card("Details")).to_contain_text(f"Key{shown}Size")
        expect(user.card("Details")).to_contain_text(f"x-amz-meta-note{MARKUP}")
        assert user.download() == key.encode()
    assert user.page.locator("main img").count() == 0
    user.visit("files", bucket=bucket, key="a/../b")
    expect(user.card("Details")).to_contain_text("a/../b")
    user.press("Delete")
    user.confirm("Delete")
    user.sees("Deleted a/../b.")
    assert set(keys(s3, bucket)) == {"b", "a/b", *odd} - {"a/../b"}


def test_a_key_that_a_browser_would_take_for_the_bucket_is_refused(user, served, s3, bucket):
    served.run(served.rig.put(".", b"dot", bucket))
    user.visit("files", bucket=bucket)
    user.press("Delete .")
    user.confirm("Delete")
    user.sees("A browser cannot address an object named “.”")
    assert keys(s3, bucket) == ["."]


def test_rows_stay_put_when_the_totals_of_a_new_bucket_arrive(user, s3):
    expect(user.page.get_by_role("status", name="Health")).to_have_text("Healthy")
    held = []
    user.page.route("**/_admin/status*", lambda route: held.append(route))
    # Playwright runs the route's handler only during a call of its own.
    wait_for(lambda: user.page.wait_for_timeout(1) or held)
    s3.create_bucket(Bucket="newcomer")
    s3.put_object(Bucket="newcomer", Key="key", Body=b"data")
    user.visit("files", bucket="newcomer")
    before = user.button("Delete key").bounding_box()
    user.page.unroute_all()
    user.sees("1 object · 4 B")
    assert user.button("Delete key").bounding_box()["y"] == before["y"]


def test_plain_http_from_afar_works_and_warns(make_user, served, s3, bucket):
    user, url = make_user(), served.rig.url.replace("127.0.0.1", REMOTE_HOST)
    user.page.goto(f"{url}/_console/")
    user.sees("This connection is not encrypted")
    assert user.page.evaluate("crypto.subtle === undefined")
    user.sign_in(url, ADMINISTRATOR).sees("Admin key")
    user.visit("files", bucket=bucket)
    # The coordinator checks each SHA-256, here on both sides of every boundary of the padding.
    sizes = [0, 1, 55, 56, 63, 64, 65, 119, 120, MIB + 3]
    user.upload(*(file(str(size), noise(size)) for size in sizes))
    user.sees(f"{len(sizes)} files stored")
    assert s3.get_object(Bucket=bucket, Key=str(MIB + 3))["Body"].read() == noise(MIB + 3)


def test_what_is_missing_or_out_of_reach_is_said(make_user, serve):
    served = serve(3, profile="2+1")
    served.run(served.rig.put("kept", noise(1000)))
    user = make_user().open(link_to(served.rig.url))
    user.visit("files", bucket="absent")
    user.sees("There is no bucket 'absent'")
    user.visit("nowhere")
    user.sees("There is no such page")
    user.visit("files", bucket="bucket", key="kept")
    user.sees("Survives 1 more failure")
    # The first byte stays readable, and the download must still be seen to fail.
    (segment,) = served.run(served.rig.segments("kept"))
    served.run(served.rig.stop_nodes(*map(served.rig.node_of, segment.layout.disks[1:])))
    user.sees("Too few good shards")
    user.press("Download")
    expect(user.button("Dismiss")).to_be_visible()
    served.run(served.rig.stop_coordinator())
    user.sees("This page is out of date")
    served.run(served.rig.start_coordinator())
    expect(user.page.get_by_role("status", name="Health")).to_have_text("Critical")
