"""Which bucket and key a URL names. It is decoded once and never normalised."""

import functools
import re
from collections import Counter
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from coordinator.api.s3.errors import S3Error, invalid_argument, not_implemented
from coordinator.errors import NoSuchBucketError
from coordinator.objects.store import Source
from raidpoly.protocol.signing import wire_bytes
from raidpoly.shards.records import NULL_VERSION, is_version_id, version_text

SOURCE_HEADER = "x-amz-copy-source"
MAX_KEY_BYTES = 1024
MAX_QUERY_FIELDS = 128
BUCKET_NAME_RULE = (
    "A bucket's name is 3 to 63 lower-case letters, digits, hyphens and single dots. "
    "It begins and ends with a letter or a digit, and is not an IP address."
)

_BUCKET = re.compile(r"(?!.*\.\.)(?![0-9]+(\.[0-9]+){3}$)[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]")


class Address(NamedTuple):
    bucket: str
    """Empty for the service itself."""
    key: str
    """Empty for the bucket itself."""


@functools.lru_cache(maxsize=256)
def is_bucket_name(name: str) -> bool:
    return _BUCKET.fullmatch(name) is not None


@functools.lru_cache(maxsize=256)
def bucket_in_host(host: str, domain: str) -> str:
    """The BUCKET of BUCKET.DOMAIN, or nothing."""
    name, suffix = host.partition(":")[0].lower(), f".{domain.lower()}"
    return name.removesuffix(suffix) if name.endswith(suffix) else ""


def parse_path(raw_path: str, host_bucket: str = "") -> Address:
    if not raw_path.startswith("/"):
        raise _unparsable(raw_path)
    if host_bucket:
        return Address(host_bucket, check_key(decode(raw_path[1:])))
    bucket, slash, key = raw_path[1:].partition("/")
    if slash and not bucket:
        raise _unparsable(raw_path)
    return Address(decode(bucket), check_key(decode(key)))


def parse_query(raw_query: str) -> dict[str, str]:
    if not raw_query:
        return {}
    fields = [field.partition("=") for field in raw_query.replace("+", " ").split("&") if field]
    query = {decode(name): decode(value) for name, _, value in fields}
    # A signature sorts the fields, so it could not tell which of two values came last.
    if len({name.lower() for name in query}) < len(fields) or len(query) > MAX_QUERY_FIELDS:
        ((name, _),) = Counter(decode(name).lower() for name, _, _ in fields).most_common(1)
        raise invalid_argument(name, None, "The query repeats a parameter, or has too many.")
    return query


def parse_copy_source(header: str) -> Source:
    path, _, query = header.partition("?")
    version = parse_version(parse_query(query).get("versionId", "")) if query else None
    # As in S3. s5cmd writes a space as a plus sign, and clients write a plus sign as %2B.
    bucket, _, key = decode(path.replace("+", " ")).removeprefix("/").partition("/")
    if bucket.startswith("arn:"):
        raise not_implemented("access points", SOURCE_HEADER)
    if not (bucket and key):
        raise invalid_argument(
            SOURCE_HEADER, header, f"{SOURCE_HEADER} must be BUCKET/KEY, URL-encoded."
        )
    if not is_bucket_name(bucket):
        raise NoSuchBucketError(bucket)
    return Source(bucket, check_key(key), version)


def parse_version(text: str, name: str = "versionId") -> str:
    if text == version_text(NULL_VERSION):
        return NULL_VERSION
    if not is_version_id(text):
        raise invalid_argument(
            name, text, "That is not a version id. List the versions to get one."
        )
    return text


def parse_upload_id(text: str) -> bytes:
    """Empty, which no upload has, for anything that is not an id."""
    return bytes.fromhex(text) if re.fullmatch("([0-9a-f]{2}){1,64}", text) else b""


def check_key(key: str) -> str:
    if (size := len(key.encode())) > MAX_KEY_BYTES:
        raise S3Error(
            "KeyTooLongError",
            f"A key may be at most {MAX_KEY_BYTES} bytes of UTF-8.",
            {"Size": size, "MaxSizeAllowed": MAX_KEY_BYTES},
        )
    return key


def decode(text: str) -> str:
    if text.isascii() and "%" not in text:
        return text
    try:
        return unquote_to_bytes(wire_bytes(text)).decode()
    except UnicodeError:
        raise _unparsable(text) from None


def _unparsable(text: str) -> S3Error:
    return S3Error("InvalidURI", "Couldn't parse the specified URI.", {"URI": text})
