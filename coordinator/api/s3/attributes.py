"""What a client says about an object: content headers, user metadata and tags."""

import re
from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element

from coordinator.api.auth.rules.public_access import SHARED_ACLS
from coordinator.api.s3.address import decode
from coordinator.api.s3.documents import Markup, document, element, malformed
from coordinator.api.s3.errors import S3Error, invalid_argument
from raidpoly.protocol.signing import wire_bytes
from raidpoly.shards.records import Attributes

MAX_METADATA_BYTES = 2048
MAX_HEADER_BYTES = 8192
MAX_TAGS, MAX_TAG_KEY_LENGTH, MAX_TAG_VALUE_LENGTH = 10, 128, 256
METADATA_PREFIX = "x-amz-meta-"

# Some clients look headers up by the spelling that S3 uses.
CONTENT_HEADERS = {
    name.lower(): name
    for name in (
        "Cache-Control",
        "Content-Disposition",
        "Content-Encoding",
        "Content-Language",
        "Content-Type",
        "Expires",
    )
}

_TOKEN = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")
_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x7f]")


def parse_attributes(headers: Mapping[str, str]) -> Attributes:
    return Attributes(parse_headers(headers), parse_tag_header(headers), parse_acl(headers))


def parse_acl(headers: Mapping[str, str]) -> str:
    """Empty for private."""
    acl = headers.get("x-amz-acl", "").lower()
    return acl if acl in SHARED_ACLS else ""


def parse_headers(headers: Mapping[str, str]) -> dict[str, str]:
    kept, metadata_bytes, total_bytes = {}, 0, 0
    for name, value in headers.items():
        is_metadata = name.startswith(METADATA_PREFIX)
        if is_metadata or name in CONTENT_HEADERS:
            kept[name] = header_value(name, value)
            size = len(name) + len(kept[name].encode())
            total_bytes += size
            if is_metadata:
                metadata_bytes += size - len(METADATA_PREFIX)
    if metadata_bytes > MAX_METADATA_BYTES:
        raise S3Error(
            "MetadataTooLarge",
            f"Metadata may be at most {MAX_METADATA_BYTES} bytes.",
            {"Size": metadata_bytes, "MaxSizeAllowed": MAX_METADATA_BYTES},
        )
    if total_bytes > MAX_HEADER_BYTES:
        raise S3Error(
            "RequestHeaderSectionTooLarge",
            f"Stored headers may be {MAX_HEADER_BYTES} bytes.",
            {"MaxSizeAllowed": MAX_HEADER_BYTES},
        )
    if "aws-chunked" in kept.get("content-encoding", "").lower():
        codings = (coding.strip() for coding in kept.pop("content-encoding").split(","))
        if rest := [coding for coding in codings if coding.lower() != "aws-chunked"]:
            kept["content-encoding"] = ", ".join(rest)
    return kept


def header_value(name: str, value: str) -> str:
    """A value that is safe to store and to send back. It may have come from a query."""
    if _CONTROL.search(value) or not _TOKEN.fullmatch(name):
        raise invalid_argument(name, value, f"{name!a} holds a character that no header may.")
    try:
        return wire_bytes(value).decode()
    except UnicodeError:
        return wire_bytes(value).decode("latin-1")


def parse_tag_header(headers: Mapping[str, str]) -> dict[str, str]:
    header = headers.get("x-amz-tagging")
    if not header:
        return {}
    fields = (field.partition("=") for field in header.replace("+", " ").split("&") if field)
    pairs = [(decode(name), decode(value)) for name, _, value in fields]
    if len(dict(pairs)) < len(pairs):
        raise invalid_argument("x-amz-tagging", header, "x-amz-tagging names a tag twice.")
    return check_tags(pairs)


def parse_tag_set(tag_set: Element | None, most: int = MAX_TAGS) -> dict[str, str]:
    if tag_set is None:
        raise malformed("it has no TagSet")
    return check_tags(
        [(tag.findtext("Key", ""), tag.findtext("Value", "")) for tag in tag_set], most
    )


def describe_tags(tags: Mapping[str, str]) -> Markup:
    listed = (element("Tag", Key=name, Value=value) for name, value in tags.items())
    return document("Tagging", element("TagSet", *listed))


def check_tags(pairs: Sequence[tuple[str, str]], most: int = MAX_TAGS) -> dict[str, str]:
    if len(pairs) > most:
        raise S3Error("InvalidTag", f"There may be at most {most} tags.")
    tags = {}
    for name, value in sorted(pairs):
        if name in tags:
            raise S3Error("InvalidTag", "Each tag needs a key of its own.", {"TagKey": name})
        tags[name] = value
        fits = 0 < len(name) <= MAX_TAG_KEY_LENGTH and len(value) <= MAX_TAG_VALUE_LENGTH
        if not fits or _CONTROL.search(name + value):
            raise S3Error(
                "InvalidTag",
                f"A tag's key has 1 to {MAX_TAG_KEY_LENGTH} printable characters, "
                f"and its value up to {MAX_TAG_VALUE_LENGTH}.",
                {"TagKey": name, "TagValue": value},
            )
    return tags
