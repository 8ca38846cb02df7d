import ssl

import pytest
from botocore.exceptions import ClientError

from tests.live import wait_for
from tests.nginx import SHIPPED, proxying
from tests.rig import ACCESS_KEY, MIB, SECRET_KEY, noise
from tests.s3 import boto_client, refusal
from tests.services import fetch

pytestmark = pytest.mark.needs("nginx")


@pytest.fixture(scope="module")
def proxy(served, tmp_path_factory):
    with proxying(tmp_path_factory.mktemp("nginx"), served.rig.url) as proxy:
        yield proxy


@pytest.fixture(scope="module")
def outer(proxy):
    return boto_client(proxy.url, verify=proxy.authority, signature_version="s3v4")


def test_keys_and_metadata_pass_unchanged(outer, s3, bucket):
    keys = sorted(["a//b", "a/../b", "./a", "a b+c%2F?#", "é\n", "😀" * 256])
    metadata = {"under_score": "1", "with.dot": "2", "long": "v" * 2000}
    headers = {"Metadata": metadata, "ContentDisposition": "d" * 5000}
    for key in keys:
        outer.put_object(Bucket=bucket, Key=key, Body=key.encode(), **headers)
        found = outer.get_object(Bucket=bucket, Key=key)
        assert (found["Body"].read(), found["Metadata"]) == (key.encode(), metadata)
    assert [entry["Key"] for entry in s3.list_objects(Bucket=bucket)["Contents"]] == keys
    longest = dict.fromkeys(["Prefix", "Delimiter", "StartAfter"], "😀" * 256)
    assert outer.list_objects_v2(Bucket=bucket, **longest)["KeyCount"] == 0


def test_nginx_itself_refuses_two_kinds_of_key(outer, bucket):
    for key in "zero\0byte", "../../above":
        assert refusal(outer.put_object, Bucket=bucket, Key=key) == (400, "400")


def test_large_bodies_ranges_and_conditions_pass(outer, proxy, bucket):
    at, data = {"Bucket": bucket, "Key": "key"}, noise(6 * MIB)
    upload = at | {"UploadId": outer.create_multipart_upload(**at)["UploadId"]}
    part = {"PartNumber": 1, "ETag": outer.upload_part(**upload, PartNumber=1, Body=data)["ETag"]}
    done = outer.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    assert done["Location"] == f"{proxy.url}/{bucket}/key"
    assert outer.get_object(**at, IfMatch=done["ETag"])["Body"].read() == data
    assert outer.get_object(**at, Range="bytes=5-9")["Body"].read() == data[5:10]
    for body in b"", data:
        refused = refusal(outer.put_object, **at, Body=body, IfNoneMatch="*")
        assert refused == (412, "PreconditionFailed")
    assert refusal(outer.get_object, Bucket=bucket, Key="absent") == (404, "NoSuchKey")


def test_a_presigned_page_is_served_as_stored_and_its_signature_is_not_logged(outer, proxy, bucket):
    at, page = {"Bucket": bucket, "Key": "page.html"}, "<p>text</p>" * 100
    outer.put_object(**at, Body=page.encode(), ContentType="text/html")
    url = outer.generate_presigned_url("get_object", at)
    tls = ssl.create_default_context(cafile=proxy.authority)
    assert fetch(url, {"Accept-Encoding": "gzip"}, tls) == (200, page)
    wait_for(lambda: f'GET "/{bucket}/page.html" 200' in proxy.log.read_text(), 30)
    assert not any("Signature" in log.read_text() for log in proxy.log.parent.glob("*.log"))


def status(services, proxy, **expected):
    env = {
        "AWS_ENDPOINT_URL": proxy.url,
        "AWS_CA_BUNDLE": proxy.authority,
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
    }
    return services.run("raidpoly", "status", env=env, **expected)


def test_the_command_works_through_it(services, proxy):
    assert "healthy" in status(services, proxy).stdout.lower()


def test_a_plain_proxy_pass_is_told_that_it_changed_the_host(served, services, tmp_path):
    plain = SHIPPED.replace("proxy_set_header Host $http_host;", "")
    advice = "changed the Host header, which arrived as 'raidpoly'"
    with proxying(tmp_path, served.rig.url, plain) as proxy:
        with pytest.raises(ClientError, match=advice):
            boto_client(proxy.url, verify=proxy.authority).list_buckets()
        assert advice in status(services, proxy, status=1).stderr
