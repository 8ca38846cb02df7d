"""A listing with each object's file time and mode, so that `sync` asks nothing for each file."""

import msgspec
from msgspec import Struct

from coordinator.catalog.namespace import buckets, objects
from coordinator.catalog.storage import segments
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Sql
from coordinator.errors import CatalogDamagedError
from raidpoly.filesystem.object_files import MODE_HEADER, MTIME_HEADER
from raidpoly.protocol.reports.files import FilePage, StoredFile

PAGE_FILES = 2000
_RECORDS_PER_QUERY = 100  # One may be hundreds of kilobytes long.


class _Headers(Struct, gc=False):
    mtime: str | None = msgspec.field(name=MTIME_HEADER, default=None)
    mode: str | None = msgspec.field(name=MODE_HEADER, default=None)


class _Attributes(Struct, gc=False):
    headers: _Headers | None = None


class _Object(Struct, gc=False):
    key: str
    attributes: _Attributes


# It passes over the rest of a record, and so is many times faster than decoding it.
_decode = msgspec.msgpack.Decoder(tuple[int, int, _Object]).decode


def page(sql: Sql, bucket: str, prefix: str, after: str) -> FilePage:
    buckets.get(sql, bucket)
    start = after.encode() + b"\0" if after else b""
    found = objects.rows_from(sql, bucket, prefix, start, PAGE_FILES)
    files = []
    for at in range(0, len(found), _RECORDS_PER_QUERY):
        rows = [checksums.verified("objects", row) for row in found[at : at + _RECORDS_PER_QUERY]]
        query = f"SELECT id, digest, content FROM segments WHERE id IN ({'?, ' * (len(rows) - 1)}?)"
        stored = {row[0]: row[1:] for row in sql.all(query, *(row[5] for row in rows))}
        for _, key, size, etag, modified_ns, record_id, _, _ in rows:
            record = _decode(segments.verified_content(*stored.get(record_id, (None, None))))[2]
            if record.key != key.decode():
                raise CatalogDamagedError("a key leads to the record of something else")
            headers = record.attributes.headers or _Headers()
            files.append(
                StoredFile(record.key, size, etag, modified_ns, headers.mtime, headers.mode)
            )
    return FilePage(files, len(files) < PAGE_FILES)
