"""Access keys. Checking a signature takes the secret itself, so it cannot be stored hashed."""

from collections.abc import Iterable
from typing import NamedTuple

from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Row, Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import CatalogDamagedError, NotFoundError
from raidpoly.shards.packing import pack, unpack
from raidpoly.shards.records import RecordedKey

COLUMNS = 7
_SELECT = checksums.select("access_keys")
_FORMAT_1_TYPES = str, int, bytes | None, str, str, int


class AccessKey(NamedTuple):
    identity: Identity
    secret_key: str
    name: str
    created_ns: int

    def __repr__(self) -> str:
        return f"AccessKey({self.identity!r})"


def find(sql: Sql, access_key: str) -> AccessKey | None:
    row = sql.one(f"{_SELECT} WHERE access_key = ?", access_key)
    return _parse(row) if row else None


def list_all(sql: Sql) -> list[AccessKey]:
    return [_parse(row) for row in sql.all(f"{_SELECT} ORDER BY created_ns, access_key")]


def insert(tx: Transaction, key: AccessKey) -> None:
    tx.next_sequence()
    store(tx.sql, key)


def store(sql: Sql, key: AccessKey) -> None:
    identity = key.identity
    buckets = None if identity.buckets is None else pack(sorted(identity.buckets))
    row = checksums.sealed(
        identity.access_key, int(identity.role), buckets, key.secret_key, key.name, key.created_ns
    )
    sql.run("INSERT INTO access_keys VALUES (?, ?, ?, ?, ?, ?, ?)", *row)


def revoke(tx: Transaction, access_key: str) -> AccessKey:
    key = find(tx.sql, access_key)
    if key is None:
        raise NotFoundError(f"There is no access key {access_key!r}. See: raidpoly key list")
    tx.next_sequence()
    _strike(tx.sql, access_key)
    return key


def for_record(sql: Sql, *, with_admins: bool) -> list[RecordedKey]:
    return [
        RecordedKey(
            access_key=identity.access_key,
            secret_key=secret_key,
            role=int(identity.role),
            buckets=None if identity.buckets is None else sorted(identity.buckets),
            name=name,
            created_ns=created_ns,
        )
        for identity, secret_key, name, created_ns in list_all(sql)
        if with_admins or identity.role is not Role.ADMIN
    ]


def revoked(sql: Sql) -> list[str]:
    return sorted(access_key for (access_key,) in sql.all("SELECT access_key FROM revoked_keys"))


def restore(tx: Transaction, recorded: Iterable[RecordedKey], ended: Iterable[str]) -> None:
    """Join the disks' keys to the catalog's. One that either has revoked stays revoked."""
    for key in recorded:
        if not find(tx.sql, key.access_key):
            buckets = None if key.buckets is None else frozenset(key.buckets)
            identity = Identity(key.access_key, Role(key.role), buckets)
            store(tx.sql, AccessKey(identity, key.secret_key, key.name, key.created_ns))
    for access_key in {*ended, *revoked(tx.sql)}:
        _strike(tx.sql, access_key)


def _strike(sql: Sql, access_key: str) -> None:
    sql.run("DELETE FROM access_keys WHERE access_key = ?", access_key)
    sql.run("INSERT INTO revoked_keys VALUES (?) ON CONFLICT DO NOTHING", access_key)


def drop_damaged(sql: Sql) -> None:
    for row in sql.all(_SELECT):
        if checksums.of(*row[:-1]) != row[-1]:
            sql.run("DELETE FROM access_keys WHERE access_key = ?", row[0])


def from_any_format(row: Row) -> AccessKey:
    """A row of format 1 has no checksum, and only its shape can be checked."""
    if len(row) == COLUMNS:
        return _parse(row)
    if len(row) != len(_FORMAT_1_TYPES) or not all(map(isinstance, row, _FORMAT_1_TYPES)):
        raise CatalogDamagedError("a row of its access_keys is not a key")
    return _parse(checksums.sealed(*row))


def _parse(row: Row) -> AccessKey:
    row = checksums.verified("access_keys", row)
    buckets = None if row[2] is None else frozenset(unpack(row[2], list[str]))
    return AccessKey(Identity(row[0], Role(row[1]), buckets), *row[3:])
