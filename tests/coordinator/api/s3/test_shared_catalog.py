"""Two coordinators on one PostgreSQL catalog, whose locale sorts as English does."""

import json

from tests.rig import BUCKET, Rig
from tests.s3 import Served, refusal


def test_order_is_by_bytes_and_a_revocation_holds_everywhere_at_once(serve, postgres_url, tmp_path):
    first = serve(3, profile="2+1", catalog=postgres_url)
    s3, keys = (
        first.client(),
        ["B", "Z/1", "_", "a", "a\0", "a b", "a/1", "ab", "é", "\uffee", "😀"],
    )
    for key in reversed(keys):
        s3.put_object(Bucket=BUCKET, Key=key)
        s3.create_multipart_upload(Bucket=BUCKET, Key=key)
    second = Served(Rig(tmp_path, profile="2+1", catalog=postgres_url), first.loop)
    second.run(second.rig.start_coordinator())
    try:
        made = first.request("POST", "/_admin/key/create", body=b'{"role": "read-only"}').body
        access_key, secret_key = (json.loads(made)[name] for name in ("access_key", "secret_key"))
        reader = second.client((access_key, secret_key))
        assert [o["Key"] for o in reader.list_objects_v2(Bucket=BUCKET)["Contents"]] == keys
        uploads = reader.list_multipart_uploads(Bucket=BUCKET, KeyMarker="ab")["Uploads"]
        assert [upload["Key"] for upload in uploads] == keys[-3:]
        revocation = json.dumps({"access_key": access_key}).encode()
        assert first.request("POST", "/_admin/key/revoke", body=revocation).status == 200
        assert refusal(reader.list_buckets) == (403, "InvalidAccessKeyId")
    finally:
        second.run(second.rig.close())
