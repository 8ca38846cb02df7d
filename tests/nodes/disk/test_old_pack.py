"""Format 1's packs are converted, whatever state they are in."""

import contextlib
import os
import random
import shutil
import sqlite3

import pytest

from nodes.disk import old_pack
from nodes.disk.disk import Disk
from raidpoly.protocol.messages import Mark, NodeError
from raidpoly.shards.pack_pages import PACK, PACK_WAL, PackRows
from tests.nodes.disk.old_packs import SEQUENCE, make_old_disk, make_shards
from tests.nodes.disk.test_log import failing_reads, held, opened
from tests.nodes.shards import WRITER
from tests.rig import flip

SHARDS = make_shards(60, sizes=(4096, 4096, 100, 40_000))


def converted(root):
    with opened(root) as disk:
        before = held(disk)
        disk.tidy()
        assert not (root / PACK).exists() and not (root / PACK_WAL).exists()
        assert (held(disk), disk.marks()) == (before, [Mark(WRITER, SEQUENCE)])
    return before


@pytest.fixture
def no_background(monkeypatch):
    monkeypatch.setattr(Disk, "_keep_tidy", lambda disk: disk._pack and disk._pack.examine())


@pytest.mark.parametrize("killed", [False, True])
def test_a_sound_pack_is_converted_and_removed(tmp_path, killed):
    root = make_old_disk(tmp_path / "disk", SHARDS, killed=killed)
    assert converted(root) == SHARDS
    assert not any(root.glob("pack*"))


@pytest.mark.parametrize("at", [3, 16, 20, 31, 63, 100], ids=str)
def test_a_bad_byte_in_the_header_costs_nothing(tmp_path, at):
    """At 63 is the pack's format number."""
    root = make_old_disk(tmp_path / "disk", SHARDS)
    flip(root / PACK, at)
    assert converted(root) == SHARDS


@pytest.mark.parametrize("at", [0, 17, 33, 40, 60, 9000, 100_000, -4100], ids=str)
def test_a_bad_byte_in_the_log_of_a_killed_node_costs_one_byte_at_most(tmp_path, at):
    root = make_old_disk(tmp_path / "disk", SHARDS, killed=True)
    flip(root / PACK_WAL, at % (root / PACK_WAL).stat().st_size)
    damaged = (root / PACK_WAL).read_bytes()
    found = converted(root)
    assert found.keys() == SHARDS.keys()
    assert sum(a != b for n in found for a, b in zip(found[n], SHARDS[n], strict=True)) <= 1
    assert next(root.glob(f"{PACK}.damaged-*-wal")).read_bytes() == damaged


@pytest.mark.parametrize("sector", [0, 1, 20])
def test_a_zeroed_sector_in_that_log_costs_only_the_rows_in_it(tmp_path, sector):
    root = make_old_disk(tmp_path / "disk", SHARDS, killed=True)
    with (root / PACK_WAL).open("r+b") as file:
        os.pwrite(file.fileno(), bytes(4096), sector * 4096)
    found = converted(root)
    assert sum(found.get(name) != shard for name, shard in SHARDS.items()) <= 1


def test_a_zeroed_interior_page_costs_nothing_and_the_pack_is_kept(tmp_path):
    root = make_old_disk(tmp_path / "disk", SHARDS)
    content = bytearray((root / PACK).read_bytes())
    assert content[2 * 4096] == 5, "the table's root is no longer an interior page"
    content[2 * 4096 : 3 * 4096] = bytes(4096)
    (root / PACK).write_bytes(content)
    assert converted(root) == SHARDS
    assert next(root.glob(f"{PACK}.damaged-*[0-9]")).read_bytes() == content


@pytest.mark.parametrize("killed", [False, True])
def test_no_byte_costs_more_than_the_rows_of_its_page(tmp_path, killed):
    shards = make_shards(8, sizes=(4096, 40_000))
    root = make_old_disk(tmp_path / "disk", shards, killed=killed)
    path, chance = root / (PACK_WAL if killed else PACK), random.Random(0)
    starts = range(56, path.stat().st_size, 4120) if killed else range(0, path.stat().st_size, 4096)
    for _ in range(60 if killed else 600):
        at = chance.choice(starts) + chance.choice([chance.randrange(14), chance.randrange(4096)])
        flip(path, at)
        with contextlib.closing(PackRows(root)) as rows:
            assert sum(rows.get(name) != shard for name, shard in shards.items()) <= 3
        flip(path, at)


def test_a_rotted_mark_is_not_believed(tmp_path):
    root = make_old_disk(tmp_path / "disk", SHARDS, marks=[(WRITER, 2**40), (b"", 2**41)])
    assert converted(root) == SHARDS
    with opened(root) as disk:
        disk.delete([], Mark(WRITER, SEQUENCE + 1))


def test_the_fence_outlives_the_pack(tmp_path):
    root = make_old_disk(tmp_path / "disk", SHARDS, marks=[(WRITER, 50), (b"", 50)])
    with opened(root) as disk:
        disk.tidy()
        with pytest.raises(NodeError, match="overtaken"):
            disk.delete(list(SHARDS), Mark(WRITER, 49))


def test_read_errors_during_the_conversion_lose_nothing(tmp_path, monkeypatch, no_background):
    root = make_old_disk(tmp_path / "disk", SHARDS)
    with failing_reads(monkeypatch):
        monkeypatch.setattr(
            "raidpoly.filesystem.redundant_file.read", lambda p: (None, False, p.read_bytes())
        )
        disk = Disk(root, "cluster")
        with pytest.raises(OSError):
            disk.tidy()
        assert (root / PACK).exists()
    with contextlib.closing(disk):
        disk.tidy()
    with opened(root) as disk:
        disk.tidy()
        assert held(disk) == SHARDS
    assert not any(root.glob("pack*"))


def test_a_bad_count_of_a_pages_rows_hides_none(tmp_path):
    root = make_old_disk(tmp_path / "disk", SHARDS)
    content = bytearray((root / PACK).read_bytes())
    for start in range(4096, len(content), 4096):
        if content[start] == 13:
            content[start + 4] -= 1
    (root / PACK).write_bytes(content)
    assert converted(root) == SHARDS


@pytest.mark.parametrize("damaged", [False, True])
def test_a_kill_at_any_step_loses_and_revives_nothing(
    tmp_path, monkeypatch, no_background, damaged
):
    root, images = make_old_disk(tmp_path / "disk", SHARDS, killed=damaged), []
    if damaged:
        flip(root / PACK, 3)
    monkeypatch.setattr(old_pack, "STEP_BYTES", 80_000)
    deleted = list(SHARDS)[:5]

    def taking_an_image(call):
        def wrapped(*arguments):
            images.append(shutil.copytree(root, tmp_path / f"image{len(images)}"))
            return call(*arguments)

        return wrapped

    with opened(root) as disk, monkeypatch.context() as patch:
        disk.delete(deleted, Mark(WRITER, SEQUENCE))
        for call in "fdatasync", "unlink", "rename":
            patch.setattr(os, call, taking_an_image(getattr(os, call)))
        disk.tidy()
    assert len(images) > 5
    for image in images:
        assert converted(image) == {n: s for n, s in SHARDS.items() if n not in deleted}


def test_a_pack_that_sqlite_wrote_reads_the_same_page_by_page(tmp_path):
    shards = make_shards(300, sizes=(1, 4096, 15_000, 16_300, 260_000))
    root = make_old_disk(tmp_path / "disk", shards)
    with contextlib.closing(sqlite3.connect(root / PACK, isolation_level=None)) as db:
        db.executescript("PRAGMA secure_delete = OFF; PRAGMA synchronous = OFF")
        for name in list(shards)[::3]:
            db.execute("DELETE FROM shards WHERE name = ?", (name,))
            del shards[name]
        db.executescript("PRAGMA incremental_vacuum")
        with contextlib.closing(PackRows(root)) as rows:
            assert {name: rows.get(name) for name in rows.names_after(b"", 1000)} == shards
            assert rows.pages.has_sound_wal and not rows.pages.has_gaps
