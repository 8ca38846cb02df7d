"""Disks as format 1 left them."""

import contextlib
import json
import shutil
import sqlite3

from raidpoly.shards.encoder import encode_segment
from raidpoly.shards.marker import MARKER
from raidpoly.shards.names import segment_id, shard_name
from raidpoly.shards.pack_pages import PACK
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import Tombstone, encode_record
from tests.nodes.shards import WRITER
from tests.rig import noise

SCHEMA = """
PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;
CREATE TABLE shards (name BLOB NOT NULL UNIQUE, data BLOB NOT NULL);
CREATE TABLE marks (writer BLOB PRIMARY KEY, sequence INTEGER NOT NULL) WITHOUT ROWID;
PRAGMA user_version = 1;
"""
SEQUENCE = 41


def write_released_marker(root, disk="a1b2c3d4e5f6", cluster="cluster"):
    fields = {"format": 1, "cluster": cluster, "disk": disk}
    (root / MARKER).write_text(json.dumps(fields, separators=(",", ":")) + "\n")


def make_shards(count, sizes=(4096,)):
    """Real ones, and last a record."""
    contents = {
        segment_id(WRITER, n, record=False): (Profile(4, 2), noise(sizes[n % len(sizes)], n))
        for n in range(count)
    }
    record = encode_record(SEQUENCE, Tombstone("bucket", "key"))
    contents[segment_id(WRITER, 0, record=True)] = Profile(1, 5), record
    return {
        shard_name(segment, profile, 0): encode_segment(segment, profile, content)[1][0]
        for segment, (profile, content) in contents.items()
    }


def make_old_disk(root, shards, *, killed=False, marks=((WRITER, SEQUENCE),)):
    """A node that was killed leaves its rows in SQLite's write-ahead log."""
    running = root.with_name(f"{root.name}.running")
    running.mkdir()
    write_released_marker(running)
    with contextlib.closing(sqlite3.connect(running / PACK, isolation_level=None)) as db:
        db.executescript(SCHEMA)
        db.executemany("INSERT INTO marks VALUES (?, ?)", marks)
        db.executemany("INSERT INTO shards VALUES (?, ?)", shards.items())
        if killed:
            shutil.copytree(running, root)
    if not killed:
        running.rename(root)
    return root
