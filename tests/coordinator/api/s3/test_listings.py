import asyncio
import itertools
import random

import pytest

from coordinator.catalog.namespace import listing, objects
from tests.s3 import refusal

ALPHABET = ["a", "B", "/", "+", " ", "%", "é", "\uffee", "😀", "--"]
KEYS = sorted(
    {"".join(random.Random(n).choices(ALPHABET, k=1 + n % 5)) for n in range(150)}, key=str.encode
)


def expected(prefix, delimiter, after=""):
    """The listing, the slow way."""
    found = set()
    for key in KEYS:
        if key.startswith(prefix):
            stem, cut, _ = key[len(prefix) :].partition(delimiter or "\0")
            found.add(prefix + stem + cut)
    return sorted((name for name in found if name.encode() > after.encode()), key=str.encode)


def names_in(page, entries):
    names = [entry["Key"] for entry in page.get(entries, [])]
    assert names == sorted(names, key=str.encode)
    return sorted(names + [p["Prefix"] for p in page.get("CommonPrefixes", [])], key=str.encode)


@pytest.fixture(scope="module")
def filled(served):
    async def fill():
        await served.rig.store.create_bucket("filled")
        await asyncio.gather(*(served.rig.put(key, b"", "filled") for key in KEYS))

    served.run(fill())
    return "filled"


@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2", "list_object_versions"])
def test_pages_add_up_to_the_keys_in_utf8_order(s3, filled, operation):
    entries = "Versions" if "versions" in operation else "Contents"
    for prefix, delimiter, size in ("", "", 40), ("", "/", 17), ("a", "+", 1), ("", "--", 1000):
        pages = s3.get_paginator(operation).paginate(
            Bucket=filled, Prefix=prefix, Delimiter=delimiter, PaginationConfig={"PageSize": size}
        )
        found = [names_in(page, entries) for page in pages]
        assert [len(page) for page in found[:-1]] == [size] * (len(found) - 1)
        assert list(itertools.chain(*found)) == expected(prefix, delimiter)


def test_a_listing_starts_after_any_string(served, filled):
    chance = random.Random(1)
    for _ in range(300):
        prefix, after = ("".join(chance.choices(ALPHABET, k=chance.randrange(n))) for n in (2, 4))
        delimiter, limit = chance.choice(["", *ALPHABET]), chance.randrange(1, 40)
        scope = listing.Scope(filled, prefix, delimiter, after, limit)
        page = served.run(served.rig.catalog.read(listing.list_objects, scope))
        whole = expected(prefix, delimiter, after)
        assert [getattr(item, "key", item) for item in page.items] == whole[:limit]
        assert page.truncated == (len(whole) > limit)


def test_a_common_prefix_is_skipped_and_not_read(served, bucket, monkeypatch):
    async def fill():
        await asyncio.gather(*(served.rig.put(f"{n % 3}/{n}", b"", bucket) for n in range(300)))

    served.run(fill())
    rows, page = [], objects.page
    monkeypatch.setattr(objects, "page", lambda *a: rows.extend(found := page(*a)) or found)
    assert served.request("GET", f"/{bucket}?delimiter=/").body.count(b"<CommonPrefixes>") == 3
    assert 3 <= len(rows) < 30


def test_url_encoding_covers_plus_in_keys_and_prefixes(served, s3, bucket):
    for key in "a+b c", "d+e/f":
        s3.put_object(Bucket=bucket, Key=key)
    for version in "", "&list-type=2", "&versions":
        body = served.request("GET", f"/{bucket}?delimiter=/&encoding-type=url{version}").body
        assert b"<Key>a%2Bb%20c</Key>" in body and b"<Prefix>d%2Be/</Prefix>" in body


def test_a_listing_agrees_with_the_headers_quotes_included(s3, bucket):
    s3.put_object(Bucket=bucket, Key="key", Body=b"x")
    (entry,) = s3.list_objects_v2(Bucket=bucket)["Contents"]
    head = s3.head_object(Bucket=bucket, Key="key")
    assert (entry["ETag"], entry["LastModified"]) == (head["ETag"], head["LastModified"])
    assert entry["ETag"][0] == entry["ETag"][-1] == '"'


def test_uploads_are_listed_by_key_then_age_in_pages(s3, bucket):
    made = [
        (key, s3.create_multipart_upload(Bucket=bucket, Key=key)["UploadId"])
        for key in ("b", "a", "b", "d/1", "b", "d/2", "e")
    ]
    paginate = s3.get_paginator("list_multipart_uploads").paginate
    pages = list(paginate(Bucket=bucket, Delimiter="/", PaginationConfig={"PageSize": 1}))
    listed = [(u["Key"], u["UploadId"]) for page in pages for u in page.get("Uploads", [])]
    assert listed == [made[number] for number in (1, 0, 2, 4, 6)]
    assert [p["Prefix"] for page in pages for p in page.get("CommonPrefixes", [])] == ["d/"]
    under = s3.list_multipart_uploads(Bucket=bucket, Prefix="d/")["Uploads"]
    assert [upload["Key"] for upload in under] == ["d/1", "d/2"]


def test_bad_listing_arguments_are_named(s3, bucket):
    for arguments in {"MaxKeys": -1}, {"ContinuationToken": "é?"}, {"EncodingType": "rot13"}:
        assert refusal(s3.list_objects_v2, Bucket=bucket, **arguments) == (400, "InvalidArgument")
