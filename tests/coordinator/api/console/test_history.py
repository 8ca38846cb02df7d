import time
from datetime import UTC, datetime

from playwright.sync_api import expect

from tests.coordinator.api.console.browsing import link_to
from tests.live import wait_for

MARKUP = "<img src=x onerror=alert(1)>"


def contents(s3, bucket):
    listed = s3.list_objects_v2(Bucket=bucket).get("Contents", [])
    return {e["Key"]: s3.get_object(Bucket=bucket, Key=e["Key"])["Body"].read() for e in listed}


def test_a_version_a_deleted_file_and_a_folder_are_restored(make_user, served, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    then = {"trip/a+b.txt": b"first", f"trip/{MARKUP}": b"markup"}
    for key, body in then.items():
        s3.put_object(Bucket=bucket, Key=key, Body=body)
    second = int(time.time()) + 1
    user = make_user(timezone_id="UTC").open(link_to(served.rig.url, served.new_key("read-write")))
    wait_for(lambda: time.time() > second)
    s3.put_object(Bucket=bucket, Key="trip/a+b.txt", Body=b"second")
    s3.delete_object(Bucket=bucket, Key=f"trip/{MARKUP}")

    user.visit("files", bucket=bucket, key="trip/a+b.txt")
    user.card("History").get_by_role("button", name="Restore the version").click()
    expect(user.card("History").locator("tbody tr")).to_have_count(3)
    user.follow("trip")
    user.press("Show deleted")
    user.press(f"Restore {MARKUP}")
    user.sees(f"Restored trip/{MARKUP}.")
    assert contents(s3, bucket) == then

    for key in then:
        s3.delete_object(Bucket=bucket, Key=key)
    s3.put_object(Bucket=bucket, Key="trip/newer", Body=b"")
    user.press("Go back…")
    moment = datetime.fromtimestamp(second, UTC).strftime("%Y-%m-%dT%H:%M:%S").removesuffix(":00")
    user.page.get_by_label("Moment, in your time zone").fill(moment)
    user.confirm("Restore")
    user.sees("brought back 2 files, reverted 0 and deleted 1")
    assert contents(s3, bucket) == then
