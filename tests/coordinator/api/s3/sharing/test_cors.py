import pytest

from raidpoly.protocol.signing import Credentials
from tests.s3 import refusal

SITE = "https://app.example.com"
ALLOW_ORIGIN = "Access-Control-Allow-Origin"
RULE = {"AllowedOrigins": [SITE], "AllowedMethods": ["GET"]}


def put_rules(s3, bucket, *rules):
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": rules})


def test_the_first_rule_that_allows_all_of_a_preflight_answers_it(served, s3, bucket):
    uploads = {
        "ID": "uploads",
        "AllowedHeaders": ["Content-Type", "x-amz-*"],
        "AllowedMethods": ["PUT", "GET"],
        "AllowedOrigins": ["https://*.Example.com:443/"],
        "ExposeHeaders": ["ETag"],
        "MaxAgeSeconds": 0,
    }
    anyone = RULE | {"AllowedOrigins": ["*"]}
    put_rules(s3, bucket, uploads, anyone)
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == [uploads, anyone]

    def ask(origin, method, names="", path=f"/{bucket}/key?X-Amz-Algorithm=wrong"):
        asked = {"access-control-request-method": method, "access-control-request-headers": names}
        reply = served.send("OPTIONS", path, {"origin": origin, **asked})
        prefix = "Access-Control-"
        found = {n.removeprefix(prefix): v for n, v in reply.headers.items() if prefix in n}
        return found or reply.outcome

    assert ask(SITE, "PUT", "X-Amz-Acl, content-type") == {
        "Allow-Origin": SITE,
        "Allow-Credentials": "true",
        "Allow-Methods": "PUT, GET",
        "Allow-Headers": "x-amz-acl, content-type",
        "Expose-Headers": "ETag",
        "Max-Age": "0",
    }
    assert ask("null", "GET") == {"Allow-Origin": "*", "Allow-Methods": "GET"}
    for refused in [
        (SITE, "DELETE"),
        (SITE, "PUT", "range"),
        (f"{SITE}.evil.test", "PUT"),
        ("https://\udcff.example.com", "PUT"),
        (SITE, "GET", "", "/absent/key"),
        (SITE, "GET", "", "/"),
    ]:
        assert ask(*refused) == (403, "AccessForbidden")


def test_every_answer_has_the_headers_errors_and_streams_included(served, s3, bucket):
    put_rules(s3, bucket, RULE)
    s3.put_object(Bucket=bucket, Key="large", Body=bytes(200_000))
    origin, path = {"origin": SITE}, f"/{bucket}/large"
    replies = [
        served.request("GET", path, origin),
        served.request("GET", path, origin | {"if-none-match": "*"}),
        served.request("GET", f"{path}-not", origin),
        served.send("GET", path, origin),
        served.request("GET", path, origin, credentials=Credentials("a", "b")),
        served.send("GET", f"/{bucket}/%ff", origin),
        served.request("GET", f"{path}?novel", origin),
    ]
    assert [reply.status for reply in replies] == [200, 304, 404, 403, 403, 400, 501]
    assert [reply.headers.get_all(ALLOW_ORIGIN) for reply in replies] == [[SITE]] * 7
    for headers in {}, {"origin": "https://other.test"}:
        plain = served.request("GET", path, headers).headers
        assert ALLOW_ORIGIN not in plain and plain["Vary"].startswith("Origin")
    assert ALLOW_ORIGIN not in served.request("GET", "/_admin/status", origin).headers


@pytest.mark.parametrize(
    "rules",
    [
        [RULE] * 101,
        [RULE | {"AllowedMethods": ["OPTIONS"]}],
        [RULE | {"AllowedOrigins": ["https://*.*.com"]}],
        [RULE | {"AllowedOrigins": [f"{SITE}/page"]}],
        [RULE | {"AllowedOrigins": [f"{SITE},{SITE}"]}],
        [RULE | {"AllowedHeaders": ["a, b"]}],
        [RULE | {"ExposeHeaders": ["ETag\r\nSet-Cookie: a"]}],
        [RULE | {"MaxAgeSeconds": -1}],
        [RULE | {"AllowedOrigins": []}],
        [RULE | {"AllowedHeaders": ["x" * 70_000]}],
        [],
    ],
    ids=range(11),
)
def test_rules_that_could_never_work_are_refused(s3, bucket, rules):
    assert (
        refusal(s3.put_bucket_cors, Bucket=bucket, CORSConfiguration={"CORSRules": rules})[0] == 400
    )
    assert refusal(s3.get_bucket_cors, Bucket=bucket) == (404, "NoSuchCORSConfiguration")
