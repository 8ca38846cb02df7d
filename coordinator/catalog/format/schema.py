"""The catalog's tables. Each migration is a list of statements; a released one never changes.

Keys are stored as UTF-8 blobs, so both databases order them as S3 does. Times named `_ns` are
shown to users; the others are seconds by the catalog's clock, used for delays and never for order.
"""

import contextlib

import apsw

from coordinator.catalog.namespace import uploads
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import BATCH_ROWS, Row, Sql
from coordinator.catalog.transactions.keyring import UNDECIDED
from coordinator.errors import CatalogDamagedError
from raidpoly.errors import NewerFormatError, RaidpolyError

# The catalog's format is the number of migrations that it has had. Checksums came with this one.
_CHECKSUMS_FORMAT = 2
_FORMATS_TABLE = "CREATE TABLE IF NOT EXISTS migrations (format BIGINT PRIMARY KEY)"
# How many of a table's first columns are its key, where that is more than one.
_KEY_COLUMNS = {"objects": 2, "garbage": 2, "parts": 2}
# Where pages are not verified, a name is believed absent only if these lack it too.
_SECOND_INDEXES = [
    "CREATE INDEX records_of_objects ON segments (bucket, key) WHERE listed_in = 'objects'",
    "CREATE INDEX records_of_buckets ON segments (bucket) WHERE listed_in = 'buckets'",
]

MIGRATIONS: list[list[str]] = [
    [
        # One row. `record` is the segment that holds the cluster's record.
        """CREATE TABLE cluster (
            id TEXT NOT NULL, sequence BIGINT NOT NULL, record BLOB,
            moved BIGINT NOT NULL DEFAULT 0)""",
        """CREATE TABLE writers (
            id BLOB PRIMARY KEY, state TEXT NOT NULL, expires DOUBLE PRECISION NOT NULL,
            last_sequence BIGINT NOT NULL, settled BIGINT NOT NULL) WITHOUT ROWID""",
        "CREATE INDEX writers_by_state ON writers (state)",
        "CREATE TABLE leases (job TEXT PRIMARY KEY, writer BLOB NOT NULL) WITHOUT ROWID",
        """CREATE TABLE nodes (
            name TEXT PRIMARY KEY, url TEXT NOT NULL, zone TEXT NOT NULL) WITHOUT ROWID""",
        # sweeps_owed counts events that may have left strays since the disk's last inventory.
        """CREATE TABLE disks (
            id TEXT PRIMARY KEY, node TEXT NOT NULL, path TEXT NOT NULL, membership TEXT NOT NULL,
            drain_bytes BIGINT NOT NULL DEFAULT 0,
            sweeps_owed BIGINT NOT NULL DEFAULT 0) WITHOUT ROWID""",
        "CREATE INDEX disks_by_membership ON disks (membership)",
        "CREATE TABLE removed_nodes (name TEXT PRIMARY KEY) WITHOUT ROWID",
        # Each directory in which a node has had a disk. `added` ones are not in its settings.
        """CREATE TABLE bays (
            node TEXT NOT NULL, path TEXT NOT NULL, added BIGINT NOT NULL,
            PRIMARY KEY (node, path)) WITHOUT ROWID""",
        "CREATE TABLE rebalance (state BLOB NOT NULL)",
        # recode_after is NULL unless objects past that key may have another profile.
        """CREATE TABLE buckets (
            name TEXT PRIMARY KEY, profile TEXT NOT NULL, created_ns BIGINT NOT NULL,
            record BLOB NOT NULL, objects BIGINT NOT NULL DEFAULT 0,
            bytes BIGINT NOT NULL DEFAULT 0, recode_after BLOB, recoded BIGINT NOT NULL DEFAULT 0,
            recode_failures BIGINT NOT NULL DEFAULT 0) WITHOUT ROWID""",
        # What a listing shows. The rest of an object is in its record.
        """CREATE TABLE objects (
            bucket TEXT NOT NULL, key BLOB NOT NULL, size BIGINT NOT NULL, etag TEXT NOT NULL,
            modified_ns BIGINT NOT NULL, record BLOB NOT NULL,
            PRIMARY KEY (bucket, key)) WITHOUT ROWID""",
        # A record's segment also has its content here, and the data segment it stays beside.
        """CREATE TABLE segments (
            id BLOB PRIMARY KEY, layout BLOB NOT NULL, size BIGINT NOT NULL, digest BLOB NOT NULL,
            root BLOB NOT NULL, bucket TEXT NOT NULL, key BLOB NOT NULL,
            content BLOB, anchor BLOB)""",
        "CREATE INDEX segments_by_layout ON segments (layout, id)",
        """CREATE TABLE layouts (
            layout BLOB PRIMARY KEY, segments BIGINT NOT NULL,
            shard_bytes BIGINT NOT NULL, owed BIGINT NOT NULL) WITHOUT ROWID""",
        "CREATE INDEX layouts_owing ON layouts (owed) WHERE owed > 0",
        "CREATE TABLE tombstones (sequence BIGINT PRIMARY KEY, record BLOB NOT NULL) WITHOUT ROWID",
        """CREATE TABLE garbage (
            name BLOB NOT NULL, disk TEXT NOT NULL, state TEXT NOT NULL,
            since DOUBLE PRECISION NOT NULL, sequence BIGINT, token BLOB,
            PRIMARY KEY (name, disk)) WITHOUT ROWID""",
        "CREATE INDEX garbage_by_disk ON garbage (disk, since)",
        "CREATE INDEX garbage_by_sequence ON garbage (sequence) WHERE sequence IS NOT NULL",
        """CREATE TABLE losses (
            segment BLOB PRIMARY KEY, ranges BLOB NOT NULL, reason TEXT NOT NULL) WITHOUT ROWID""",
        """CREATE TABLE uploads (
            id BLOB PRIMARY KEY, bucket TEXT NOT NULL, key BLOB NOT NULL,
            created_ns BIGINT NOT NULL, touched DOUBLE PRECISION NOT NULL,
            details BLOB NOT NULL)""",
        "CREATE INDEX uploads_by_key ON uploads (bucket, key, id)",
        "CREATE INDEX uploads_by_age ON uploads (touched)",
        """CREATE TABLE parts (
            upload BLOB NOT NULL, number BIGINT NOT NULL, details BLOB NOT NULL,
            PRIMARY KEY (upload, number))""",
        # buckets is NULL for a key that may use them all.
        """CREATE TABLE access_keys (
            access_key TEXT PRIMARY KEY, role BIGINT NOT NULL, buckets BLOB,
            secret_key TEXT NOT NULL, name TEXT NOT NULL,
            created_ns BIGINT NOT NULL) WITHOUT ROWID""",
        """CREATE TABLE sign_ins (
            access_key TEXT PRIMARY KEY, parent TEXT NOT NULL, is_ticket BIGINT NOT NULL,
            expires DOUBLE PRECISION NOT NULL) WITHOUT ROWID""",
        """CREATE TABLE jobs (
            id TEXT PRIMARY KEY, kind TEXT NOT NULL, state TEXT NOT NULL, writer BLOB NOT NULL,
            started_ns BIGINT NOT NULL, ended_ns BIGINT, error TEXT, report BLOB NOT NULL)""",
        "CREATE INDEX jobs_by_kind ON jobs (kind, started_ns)",
        # At most one row. resume_after is NULL between passes.
        "CREATE TABLE scrub (started DOUBLE PRECISION NOT NULL, resume_after BLOB, report BLOB)",
        "CREATE TABLE faults (id BLOB PRIMARY KEY, entry BLOB NOT NULL)",
    ],
    [
        # NULL while the catalog may be believed.
        "ALTER TABLE cluster ADD COLUMN distrust TEXT",
        "ALTER TABLE cluster ADD COLUMN distrust_message TEXT",
        "ALTER TABLE cluster ADD COLUMN kept_file TEXT",
        # NULL while the cluster is not encrypted.
        "ALTER TABLE cluster ADD COLUMN encryption BLOB",
        "CREATE TABLE revoked_keys (access_key TEXT PRIMARY KEY) WITHOUT ROWID",
        "CREATE TABLE alert_targets (id TEXT PRIMARY KEY, url TEXT NOT NULL) WITHOUT ROWID",
        # At most one row: what has been said, and what waits to be delivered.
        "CREATE TABLE alert_memory (memory BLOB NOT NULL)",
        # Every commit sets this, so a coordinator of format 1 that was only paused makes no more.
        "ALTER TABLE writers RENAME COLUMN settled TO settled_records",
        # For the record of an object or a bucket, the table that must have a row for it.
        "ALTER TABLE segments ADD COLUMN listed_in TEXT",
        "UPDATE segments SET listed_in = 'objects' WHERE id IN (SELECT record FROM objects)",
        "UPDATE segments SET listed_in = 'buckets' WHERE id IN (SELECT record FROM buckets)",
        "ALTER TABLE migrations ADD COLUMN checksum BIGINT",
        "ALTER TABLE buckets ADD COLUMN checksum BIGINT",
        "ALTER TABLE objects ADD COLUMN checksum BIGINT",
        "ALTER TABLE segments ADD COLUMN checksum BIGINT",
        "ALTER TABLE tombstones ADD COLUMN checksum BIGINT",
        "ALTER TABLE garbage ADD COLUMN checksum BIGINT",
        "ALTER TABLE uploads ADD COLUMN checksum BIGINT",
        "ALTER TABLE parts ADD COLUMN checksum BIGINT",
        "ALTER TABLE access_keys ADD COLUMN checksum BIGINT",
        # The catalog's clock. Format 1 timed its delays by the wall clock, so they begin again.
        "ALTER TABLE cluster ADD COLUMN running DOUBLE PRECISION NOT NULL DEFAULT 0",
        "ALTER TABLE cluster ADD COLUMN date DOUBLE PRECISION",
        "UPDATE garbage SET since = 0 WHERE state <> 'kept'",
        "UPDATE uploads SET touched = 0",
        "UPDATE writers SET expires = 0",
        "ALTER TABLE sign_ins ADD COLUMN expires_running DOUBLE PRECISION NOT NULL DEFAULT 43200",
        # Of the node's own secret. NULL if it holds the cluster's.
        "ALTER TABLE nodes ADD COLUMN generation BIGINT",
        """CREATE TABLE node_tokens (
            node TEXT PRIMARY KEY, generation BIGINT NOT NULL) WITHOUT ROWID""",
        "ALTER TABLE jobs ADD COLUMN ordinal BIGINT NOT NULL DEFAULT 0",
        "UPDATE jobs SET ordinal = started_ns",
        # Format 1 did not notice a disk that went back in time, so each is inventoried once.
        "UPDATE disks SET sweeps_owed = sweeps_owed + 1",
        """CREATE TABLE disk_history (
            disk TEXT PRIMARY KEY, run BLOB, changes BIGINT NOT NULL DEFAULT 0,
            setbacks BIGINT NOT NULL DEFAULT 0, node_run TEXT NOT NULL DEFAULT '',
            node_errors BIGINT NOT NULL DEFAULT 0, errors BIGINT NOT NULL DEFAULT 0,
            damaged_shards BIGINT NOT NULL DEFAULT 0, verified_ns BIGINT) WITHOUT ROWID""",
        # The order is negated, so that a listing, which has the newest first, ascends throughout.
        "ALTER TABLE objects ADD COLUMN minus_order BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE objects ADD COLUMN version TEXT NOT NULL DEFAULT ''",
        # Versions that are not current, and delete markers, whose etag is NULL.
        """CREATE TABLE versions (
            bucket TEXT NOT NULL, key BLOB NOT NULL, size BIGINT NOT NULL, etag TEXT,
            modified_ns BIGINT NOT NULL, record BLOB NOT NULL, minus_order BIGINT NOT NULL,
            version TEXT NOT NULL, checksum BIGINT,
            PRIMARY KEY (bucket, key, minus_order, version)) WITHOUT ROWID""",
        "CREATE UNIQUE INDEX null_versions ON versions (bucket, key, version) WHERE version = ''",
        "ALTER TABLE buckets ADD COLUMN old_versions BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE buckets ADD COLUMN old_bytes BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE buckets ADD COLUMN upload_bytes BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE segments ADD COLUMN holders BIGINT NOT NULL DEFAULT 0",
        """CREATE TABLE holders (
            segment BLOB NOT NULL, bucket TEXT NOT NULL, record BLOB NOT NULL, checksum BIGINT,
            PRIMARY KEY (segment, bucket, record)) WITHOUT ROWID""",
        # Those under way. One whose writer has closed is taken up again.
        """CREATE TABLE restores (
            id TEXT PRIMARY KEY, details BLOB NOT NULL, checksum BIGINT, writer BLOB NOT NULL)""",
    ],
]


def migrate(sql: Sql, cluster: str) -> None:
    """Bring the catalog to the newest format, all in the caller's transaction."""
    upgrade(sql, len(MIGRATIONS))
    require_not_moved(sql)
    row = sql.one("SELECT id FROM cluster")
    if row is None:
        query = "INSERT INTO cluster (id, sequence, encryption) VALUES (?, 0, ?)"
        sql.run(query, cluster, UNDECIDED)
    elif row[0] != cluster:
        raise RaidpolyError(
            f"The catalog belongs to cluster {row[0]}, not {cluster}. Check --catalog. "
            "If it is the right one, it is damaged: move it aside, and run: raidpoly recover"
        )


def is_behind(sql: Sql) -> bool:
    """Whether it is a catalog of an earlier format."""
    sql.define(_FORMATS_TABLE)
    return 0 < format_of(sql) < len(MIGRATIONS)


def upgrade(sql: Sql, wanted: int) -> int:
    """Returns the format that the catalog had: 0 for an empty database."""
    sql.define(_FORMATS_TABLE)
    version = format_of(sql)
    for number, statements in enumerate(MIGRATIONS[version:wanted], version + 1):
        for statement in statements:
            sql.define(statement)
        if number == _CHECKSUMS_FORMAT:
            for table in checksums.COVERED:
                _add_checksums(sql, table)
            uploads.count_all(sql)
            for statement in [] if sql.verifies_pages else _SECOND_INDEXES:
                sql.define(statement)
        _enter_format(sql, number, checked=number >= _CHECKSUMS_FORMAT)
    return version


def format_of(sql: Sql) -> int:
    """A number that fails its checksum is damage, and never a newer format."""
    version, rows = _proven_format(sql), _format_rows(sql)
    wanted = [
        checksums.sealed(number) if version >= _CHECKSUMS_FORMAT else (number,)
        for number in range(1, version + 1)
    ]
    if set(rows) != set(wanted):
        raise CatalogDamagedError("its format number fails its checksum")
    return version


def mend_format(sql: Sql) -> None:
    version = _proven_format(sql)
    sql.run("DELETE FROM migrations")
    for number in range(1, version + 1):
        _enter_format(sql, number, checked=version >= _CHECKSUMS_FORMAT)


def _format_rows(sql: Sql) -> list[Row]:
    # In batches, which are never prepared: a migration changes the columns.
    return [row for rows in sql.batches("SELECT * FROM migrations") for row in rows]


def _proven_format(sql: Sql) -> int:
    rows = _format_rows(sql)
    if not rows or len(rows[0]) == 1:
        return min(len(rows), 1)
    intact = [row[0] for row in rows if checksums.of(row[0]) == row[1]]
    version: int = max(_CHECKSUMS_FORMAT, *intact, 0)
    if version > len(MIGRATIONS):
        raise NewerFormatError("The catalog", version, len(MIGRATIONS))
    return version


def _enter_format(sql: Sql, number: int, *, checked: bool) -> None:
    row = checksums.sealed(number) if checked else (number,)
    sql.run(f"INSERT INTO migrations VALUES ({_blanks(len(row))})", *row)


def _add_checksums(sql: Sql, table: str) -> None:
    columns, width = checksums.COVERED[table], _KEY_COLUMNS.get(table, 1)
    key, blanks = ", ".join(columns.split(", ")[:width]), _blanks(width)
    select, order = f"SELECT {columns} FROM {table}", f"ORDER BY {key} LIMIT {BATCH_ROWS}"
    rows = sql.all(f"{select} {order}")
    while rows:
        sql.many(
            f"UPDATE {table} SET checksum = ? WHERE ({key}) = ({blanks})",
            [(checksums.of(*row), *row[:width]) for row in rows],
        )
        rows = sql.all(f"{select} WHERE ({key}) > ({blanks}) {order}", *rows[-1][:width])


def tables(version: int) -> dict[str, list[str]]:
    """The tables and columns that the migrations make, so that none can be forgotten."""
    with contextlib.closing(apsw.Connection(":memory:")) as db:
        db.execute(_FORMATS_TABLE)
        for statements in MIGRATIONS[:version]:
            db.execute(";".join(statements))
        names = "SELECT name FROM sqlite_master WHERE type = 'table' AND name <> 'migrations'"
        columns = "SELECT name FROM pragma_table_info(?)"
        return {
            str(row[0]): [str(column) for (column,) in db.execute(columns, row)]
            for row in db.execute(names).fetchall()
        }


def copy_tables(source: Sql, target: Sql, version: int) -> dict[str, int]:
    """Returns the number of rows, by table."""
    return {
        table: copy_table(source, target, table, columns)
        for table, columns in tables(version).items()
    }


def copy_table(source: Sql, target: Sql, table: str, columns: list[str]) -> int:
    names, count = ", ".join(columns), 0
    for rows in source.batches(f"SELECT {names} FROM {table}"):
        target.many(f"INSERT INTO {table} ({names}) VALUES ({_blanks(len(columns))})", rows)
        count += len(rows)
    return count


def _blanks(count: int) -> str:
    return ", ".join("?" * count)


def require_not_moved(sql: Sql) -> None:
    """Two catalogs in use for one cluster would each take the other's shards for strays."""
    if sql.one("SELECT 1 FROM cluster WHERE moved = 1"):
        raise RaidpolyError(
            "This catalog has been moved. Set catalog to where it went. If you never moved it, "
            "it is damaged: put it aside, and run: raidpoly recover"
        )
