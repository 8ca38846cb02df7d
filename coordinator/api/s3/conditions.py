"""If-Match and its kin, for reads, writes, deletes and the sources of copies.

They are judged as RFC 9110 orders in section 13.2.2.
"""

from collections.abc import Mapping

from coordinator.api.dates import parse_http_date
from coordinator.api.s3.address import SOURCE_HEADER
from coordinator.api.s3.call import Call
from coordinator.api.s3.errors import S3Error
from coordinator.catalog.namespace import buckets, objects
from coordinator.catalog.namespace.edits import Condition
from coordinator.catalog.transactions.database import Sql
from coordinator.errors import NoSuchKeyError
from raidpoly.protocol.reports.files import STORED_HEADER
from raidpoly.shards.records import ObjectRecord

MATCH, NONE_MATCH = "If-Match", "If-None-Match"
UNMODIFIED, MODIFIED = "If-Unmodified-Since", "If-Modified-Since"
# If-Modified-Since means nothing on a write.
ON_WRITES = MATCH, NONE_MATCH, UNMODIFIED
_ON_READS = frozenset(name.lower() for name in (*ON_WRITES, MODIFIED))


def quoted(etag: str) -> str:
    return f'"{etag}"'


def modified_seconds(record: ObjectRecord) -> int:
    return record.modified_ns // 10**9


def wanted(headers: Mapping[str, str], record: ObjectRecord) -> bool:
    """For a read. False when the client has this version already."""
    if _ON_READS.isdisjoint(headers):
        return True
    unmet = _first_unmet(headers, record)
    if unmet in (MATCH, UNMODIFIED):
        raise _failed(unmet)
    return unmet is None


def require_of_source(headers: Mapping[str, str], record: ObjectRecord) -> None:
    if unmet := _first_unmet(headers, record, f"{SOURCE_HEADER}-"):
        raise _failed(f"{SOURCE_HEADER}-{unmet}")


def range_applies(headers: Mapping[str, str], record: ObjectRecord) -> bool:
    """A download resumed against a changed object must start again."""
    validator = headers.get("if-range")
    if validator is None or validator.strip('"') == record.etag:
        return True
    return parse_http_date(validator) == modified_seconds(record)


def for_write(headers: Mapping[str, str], bucket: str, key: str) -> Condition | None:
    """For any change to what a key holds, a delete included."""
    stated = {name: headers[name] for name in map(str.lower, ON_WRITES) if name in headers}
    if not stated:
        return None
    stored_ns = headers.get(STORED_HEADER, "")

    def check(old: ObjectRecord | None) -> None:
        if old is None:
            if "if-match" in stated:
                raise NoSuchKeyError(bucket, key)  # S3's answer, where HTTP's would be 412.
        elif unmet := _first_unmet(stated, old):
            raise _failed(unmet)
        elif stored_ns.isdecimal() and stored_ns != str(old.modified_ns):
            raise _failed(STORED_HEADER)

    return check


async def check_early(call: Call) -> None:
    """Spares the client an upload that its commit would refuse. Only the commit's check binds."""
    if condition := for_write(call.headers, call.bucket, call.key):

        def look_up(sql: Sql) -> ObjectRecord | None:
            buckets.get(sql, call.bucket)
            stored = objects.find(sql, call.bucket, call.key)
            return stored.record if stored else None

        condition(await call.cluster.catalog.read(look_up))


def _first_unmet(headers: Mapping[str, str], record: ObjectRecord, prefix: str = "") -> str | None:
    if (tags := headers.get(f"{prefix}if-match")) is not None:
        if not _matches_strongly(tags, record.etag):
            return MATCH
    elif _modified_since(headers.get(f"{prefix}if-unmodified-since"), record):
        return UNMODIFIED
    if (tags := headers.get(f"{prefix}if-none-match")) is not None:
        return NONE_MATCH if _matches_weakly(tags, record.etag) else None
    is_modified = _modified_since(headers.get(f"{prefix}if-modified-since"), record)
    return MODIFIED if is_modified is False else None


def _matches_strongly(header: str, etag: str) -> bool:
    """Clients send ETags with and without quotes."""
    return any(tag.strip() in ("*", etag, quoted(etag)) for tag in header.split(","))


def _matches_weakly(header: str, etag: str) -> bool:
    """A client that quotes the asterisk still means not to overwrite."""
    tags = (tag.strip().removeprefix("W/").strip('"') for tag in header.split(","))
    return any(tag in ("*", etag) for tag in tags)


def _failed(condition: str) -> S3Error:
    message = f"The object does not meet {condition}."
    return S3Error("PreconditionFailed", message, {"Condition": condition})


def _modified_since(header: str | None, record: ObjectRecord) -> bool | None:
    moment = parse_http_date(header) if header else None
    return None if moment is None else modified_seconds(record) > moment
