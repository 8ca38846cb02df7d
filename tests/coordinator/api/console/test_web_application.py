"""A page on another origin, whose server hands it presigned URLs and forms."""

import http.server
import io
import threading
import wave

import pytest
from playwright.sync_api import expect

from tests.rig import MIB

PICTURE = b'<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"/>'

SEND = """async ([url, size]) => {
  const headers = { "Content-Type": "text/plain" };
  const answer = await fetch(url, { method: "PUT", headers, body: "x".repeat(size) });
  return answer.headers.get("ETag");
}"""
SUBMIT = """async ({ url, fields }) => {
  const body = new FormData();
  for (const field of Object.entries(fields)) body.append(...field);
  body.append("file", new File(["from a form"], "é.txt"));
  return (await fetch(url, { method: "POST", body })).status;
}"""
READ = "(url) => fetch(url).then((answer) => answer.status, () => 'blocked')"
SHOW = """(url) => {
  const picture = Object.assign(new Image(), { src: url });
  return picture.decode().then(() => picture.naturalWidth, () => 0);
}"""


class BlankPage(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


@pytest.fixture(scope="module")
def site():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), BlankPage) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_page_uploads_in_three_ways_and_shows_only_what_is_public(
    make_user, served, s3, bucket, site
):
    page, url = make_user().page, f"{served.rig.url}/{bucket}"
    page.goto(site)
    app = served.client(served.new_key("read-write", buckets=[bucket]), signature_version="s3v4")
    for key, acl in ("public", "public-read"), ("private", "private"):
        app.put_object(Bucket=bucket, Key=key, Body=PICTURE, ContentType="image/svg+xml", ACL=acl)
    assert page.evaluate(READ, f"{url}/public?before") == "blocked"
    assert served.admin("bucket/configure", bucket=bucket, cors=[site]).status == 200

    at = {"Bucket": bucket, "Key": "whole", "ContentType": "text/plain"}
    page.evaluate(SEND, [app.generate_presigned_url("put_object", at), 3])
    upload = {"Bucket": bucket, "Key": "parts"}
    upload["UploadId"] = app.create_multipart_upload(**upload)["UploadId"]
    parts = []
    for number, size in (1, 5 * MIB), (2, 1):
        target = app.generate_presigned_url("upload_part", upload | {"PartNumber": number})
        parts.append({"PartNumber": number, "ETag": page.evaluate(SEND, [target, size])})
    app.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    assert page.evaluate(SUBMIT, app.generate_presigned_post(bucket, "in/${filename}")) == 204
    stored = {"whole": b"xxx", "parts": b"x" * (5 * MIB + 1), "in/é.txt": b"from a form"}
    assert {key: s3.get_object(Bucket=bucket, Key=key)["Body"].read() for key in stored} == stored

    assert [page.evaluate(SHOW, f"{url}/{key}") for key in ("public", "private")] == [7, 0]
    assert [page.evaluate(READ, f"{url}/{key}") for key in ("public", "private")] == [200, 403]


def test_the_console_marks_a_public_bucket_whose_sound_plays_and_whose_pages_do_not_run(
    user, served, s3, bucket
):
    assert served.admin("bucket/configure", bucket=bucket, public="read").status == 200
    user.visit("files")
    user.page.reload()
    expect(user.page.get_by_role("row").filter(has_text=bucket)).to_contain_text("Public")
    sound = io.BytesIO()
    with wave.open(sound, "wb") as file:
        file.setparams((1, 1, 8000, 0, "NONE", ""))
        file.writeframes(bytes(8000))
    s3.put_object(Bucket=bucket, Key="sound", Body=sound.getvalue(), ContentType="audio/wav")
    user.page.goto(f"{served.rig.url}/{bucket}/sound")
    expect(user.page.locator("video")).to_have_js_property("duration", 1)
    script = b"<script>document.title = 'ran'</script>"
    s3.put_object(Bucket=bucket, Key="page", Body=script, ContentType="audio/wav, text/html")
    user.page.goto(f"{served.rig.url}/{bucket}/page")
    assert user.page.evaluate("[origin, document.title]") == ["null", ""]
