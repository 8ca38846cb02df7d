"""Pages of objects, versions or uploads. Keys that share a prefix up to a delimiter are one."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from coordinator.catalog.namespace import buckets, objects, uploads, versions
from coordinator.catalog.namespace.uploads import Upload, UploadDetails
from coordinator.catalog.namespace.versions import Position
from coordinator.catalog.transactions.database import Sql
from raidpoly.shards.records import NULL_VERSION, Attributes, order_of

# No UTF-8 has this byte, so it sorts after every key with a given prefix.
_PAST = b"\xff"


class _Keyed(Protocol):
    @property
    def key(self) -> str: ...


E = TypeVar("E", bound=_Keyed)


class Scope(NamedTuple):
    bucket: str
    prefix: str
    delimiter: str
    after: str
    """The key or common prefix that the page before ended with."""
    limit: int

    def common_prefix(self, key: str) -> str | None:
        if not (self.delimiter and key.startswith(self.prefix)):
            return None
        at = key.find(self.delimiter, len(self.prefix))
        return None if at < 0 else key[: at + len(self.delimiter)]

    @property
    def start(self) -> bytes:
        if common := self.common_prefix(self.after):
            return common.encode() + _PAST
        return self.after.encode() + b"\0"


class Page(NamedTuple, Generic[E]):
    items: list[E | str]
    """In the order of their UTF-8. A string is a common prefix."""
    truncated: bool

    @property
    def last(self) -> str | None:
        """Where the next page starts, if there is one."""
        if not self.truncated:
            return None
        item = self.items[-1]
        return item if isinstance(item, str) else item.key


def list_objects(sql: Sql, scope: Scope) -> Page[objects.Entry]:
    buckets.get(sql, scope.bucket)

    def fetch(past: objects.Entry | bytes, count: int) -> list[objects.Entry]:
        start = past if isinstance(past, bytes) else past.key.encode() + b"\0"
        return objects.page(sql, scope.bucket, scope.prefix, start, count)

    return _walk(scope, fetch, scope.start)


def list_versions(
    sql: Sql, scope: Scope, after_version: str | None
) -> tuple[Page[versions.Entry], set[bytes]]:
    """With the record ids of those that are their key's latest.

    Given `after_version`, the older versions of the key `scope.after` come first.
    """
    buckets.get(sql, scope.bucket)
    start = Position(scope.start)
    if after_version is not None and not scope.common_prefix(scope.after):
        start = _position_of(sql, scope, after_version)

    def fetch(past: versions.Entry | bytes, count: int) -> list[versions.Entry]:
        position = (Position(past) if past else start) if isinstance(past, bytes) else past.position
        return versions.page(sql, scope.bucket, scope.prefix, position, count)

    page = _walk(scope, fetch, b"")
    firsts = {e.key: e.record_id for e in reversed(page.items) if not isinstance(e, str)}
    if scope.after in firsts and (latest := versions.latest(sql, scope.bucket, scope.after)):
        firsts[scope.after] = latest.record_id
    return page, set(firsts.values())


def _position_of(sql: Sql, scope: Scope, version: str) -> Position:
    if version != NULL_VERSION:
        return Position(scope.after.encode(), -order_of(version), version)
    # A null version that has gone has left no trace of its place. Better repeat than skip.
    null = versions.find(sql, scope.bucket, scope.after, NULL_VERSION)
    return null.position if null else Position(scope.after.encode())


def list_uploads(sql: Sql, scope: Scope, after_upload: bytes) -> Page[Upload]:
    """Given `after_upload`, the later uploads of the key `scope.after` come first."""
    buckets.get(sql, scope.bucket)
    low = scope.prefix.encode()

    def fetch(past: Upload | bytes, count: int) -> list[Upload]:
        position = (past, b"") if isinstance(past, bytes) else (past.key.encode(), past.id)
        return uploads.page(sql, scope.bucket, max(position, (low, b"")), low + _PAST, count)

    if after_upload and scope.after and not scope.common_prefix(scope.after):
        marker = Upload(after_upload, scope.bucket, scope.after, 0, UploadDetails(Attributes()))
        return _walk(scope, fetch, marker)
    return _walk(scope, fetch, scope.start)


def _walk(scope: Scope, fetch: Callable[[E | bytes, int], Sequence[E]], past: E | bytes) -> Page[E]:
    """`fetch` gives the entries after an entry, or from a key on.

    A common prefix costs one seek however many keys it covers. Batches shrink when most of their
    rows were under a prefix and grow when they were not, so rows read stay near items returned.
    """
    items: list[E | str] = []
    batch = 16 if scope.delimiter else scope.limit + 1
    while scope.limit and len(items) <= scope.limit:
        count, before = min(batch, scope.limit + 1 - len(items)), len(items)
        entries, covering = fetch(past, count), None
        for entry in entries:
            common = scope.common_prefix(entry.key)
            if common is None:
                items.append(entry)
                past = entry
            elif common != covering:
                items.append(covering := common)
                past = common.encode() + _PAST
        if len(entries) < count:
            break
        batch = 2 * (len(items) - before)
    return Page(items[: scope.limit], len(items) > scope.limit)
