"""The log of small shards, under damage to each of its parts."""

import contextlib
import errno
import os
import random
import shutil

import pytest

from nodes.disk import log, log_index, log_writer
from nodes.disk.disk import Disk
from raidpoly.protocol.messages import Mark
from raidpoly.shards.log_file import END_BYTES, FRAME_BYTES, PREAMBLE, Kind, LogFile, log_file_sizes
from raidpoly.shards.marker import format_disk
from tests.fuzz.mutation import mutate
from tests.nodes.shards import NAMES, WRITER
from tests.rig import KIB, flip, noise

SHARDS = {name: noise(1300, number) for number, name in enumerate(NAMES[:100])}


@pytest.fixture
def root(tmp_path):
    format_disk(tmp_path / "disk", "cluster")
    return tmp_path / "disk"


def opened(root):
    return contextlib.closing(Disk(root, "cluster"))


def store(root, shards=SHARDS):
    with opened(root) as disk:
        disk.write_small(list(shards.items()), [Mark(WRITER, 7)])


def held(disk):
    names = list(disk.names())
    found = zip(names, disk.read_many([(name, 0, 64 * KIB) for name in names]), strict=True)
    return {name: shard for name, shard in found if isinstance(shard, bytes)}


def only_file(root):
    ((file, _),) = log_file_sizes(root)
    return LogFile(root, file)


def forget_index(root):
    (root / "log" / log_index.INDEX).unlink()


def log_bytes(root):
    return sum(size for _, size in log_file_sizes(root))


def shards_in(scan):
    return {entry.name: scan.payload(entry) for entry in scan.entries if entry.kind == Kind.SHARD}


def test_no_byte_hides_an_entry_or_harms_another(root):
    shards = {name: noise(30, number) for number, name in enumerate(NAMES[:3])}
    store(root, shards)
    file = only_file(root)
    for at in [0, *range(len(PREAMBLE) - 1, os.path.getsize(file.path))]:
        flip(file.path, at)
        scan = file.scan()
        found = shards_in(scan)
        assert found.keys() == shards.keys() and not scan.has_gaps
        wrong = sum(a != b for n in shards for a, b in zip(found[n], shards[n], strict=True))
        assert wrong <= 1
        flip(file.path, at)


@pytest.mark.parametrize("with_index", [True, False])
def test_a_zeroed_sector_costs_only_the_shards_in_it(root, with_index):
    store(root)
    file = only_file(root)
    touched = {e.name for e in file.scan().entries if e.offset < 6 * 4096 and e.end > 5 * 4096}
    with open(file.path, "r+b") as stream:
        stream.seek(5 * 4096)
        stream.write(bytes(4096))
    if not with_index:
        forget_index(root)
    with opened(root) as disk:
        found = held(disk)
    assert {name for name in SHARDS if found.get(name) != SHARDS[name]} <= touched
    assert len(touched & found.keys()) == 2, "those at the edges have one frame left"


def test_every_cut_is_noticed_and_keeps_what_lies_before_it(root):
    store(root, dict(list(SHARDS.items())[:2]))
    file = only_file(root)
    entries = [entry for entry in file.scan().entries if entry.kind == Kind.SHARD]
    for size in reversed(range(len(PREAMBLE) - 2, entries[-1].end + 1)):
        os.truncate(file.path, size)
        scan = file.scan()
        assert scan.has_gaps
        assert shards_in(scan) == {
            e.name: SHARDS[e.name][: size - e.offset - FRAME_BYTES]
            for e in entries
            if e.offset + FRAME_BYTES <= size
        }


def test_the_scanner_invents_nothing_even_among_stored_copies_of_logs(root, tmp_path):
    store(root, dict(list(SHARDS.items())[:3]))
    file = only_file(root)
    inner = open(file.path, "rb").read()  # noqa: SIM115
    os.unlink(file.path)
    shards = {name: inner[n:] for n, name in enumerate(NAMES[200:206])}
    writer = log_writer.LogWriter(str(root), 0)
    writer._create = lambda: os.open(file.path, os.O_RDWR | os.O_CREAT)  # The very same key.
    writer.newest_file, writer.end = file.id, len(PREAMBLE)
    written = writer.append([log_writer.NewEntry(data, name) for name, data in shards.items()])
    content, chance = open(file.path, "rb").read(), random.Random(0)  # noqa: SIM115
    for _ in range(1500):
        damaged = bytearray(content)
        for entry in chance.sample(written, 3):
            at = chance.choice([entry.offset, entry.end - FRAME_BYTES]) + chance.randrange(-9, 40)
            damaged[at : at + 30] = chance.choice([bytes(30), chance.randbytes(30)])
        with open(file.path, "wb") as stream:
            stream.write(mutate(damaged, chance) if chance.random() < 0.5 else damaged)
        assert set(file.scan().entries) <= set(written)


def test_no_damage_to_the_index_makes_a_shard_absent(root, tmp_path):
    shards = {name: noise(20, number) for number, name in enumerate(NAMES)}
    store(root, shards)
    index, chance = root / "log" / log_index.INDEX, random.Random(0)
    size = index.stat().st_size
    for at in [*range(14, 32), *(chance.randrange(size) for _ in range(40))]:
        content = bytearray(index.read_bytes())
        if at % 3 == 0 and at > 32:
            del content[at - at % chance.choice([1, 4096]) :]
        elif at % 3 == 1 and at > 32:
            content[at - at % 4096 : at - at % 4096 + 4096] = bytes(4096)
        else:
            content[at % len(content)] ^= 1 << chance.randrange(8)
        index.write_bytes(content)
        with opened(root) as disk:
            assert [disk.read(name, 0, 20) for name in shards] == list(shards.values())
            assert (list(disk.names()), disk.marks()) == (sorted(shards), [Mark(WRITER, 7)])
        forget_index(root)
        store(root, {})


def test_an_index_that_is_cut_while_open_is_not_saved_over(root):
    store(root, {NAMES[0]: b"first"})
    index = root / "log" / log_index.INDEX
    with opened(root) as disk:
        disk.write_small([(NAMES[1], b"second")], [Mark(WRITER, 8)])
        os.truncate(index, index.stat().st_size - 385)
    with opened(root) as disk:
        assert held(disk) == {NAMES[0]: b"first", NAMES[1]: b"second"}
        assert disk.marks() == [Mark(WRITER, 8)]


def test_no_damage_revives_a_deleted_shard(root):
    store(root, {NAMES[0]: b"first"})
    store(root, {NAMES[0]: b"rewritten", NAMES[1]: b"kept"})
    old_index = (root / "log" / log_index.INDEX).read_bytes()
    with opened(root) as disk:
        disk.delete(NAMES[:1], Mark(WRITER, 8))
    *older, newest = (LogFile(root, file) for file, _ in sorted(log_file_sizes(root)))
    os.truncate(newest.path, 0)  # With it goes the note of the delete.
    for file in older:
        for at in range(len(PREAMBLE), os.path.getsize(file.path) - END_BYTES):
            flip(file.path, at)
            assert NAMES[0] not in shards_in(file.scan())
            flip(file.path, at)
    (root / "log" / log_index.INDEX).write_bytes(old_index)
    with opened(root) as disk:
        assert held(disk) == {NAMES[1]: b"kept"}


def test_a_torn_rewrite_does_not_hide_the_good_shard(root, tmp_path):
    store(root, {NAMES[0]: b"good"})
    before = shutil.copytree(root, tmp_path / "before")
    store(root, {NAMES[0]: b"good"})
    newest = LogFile(root, max(log_file_sizes(root))[0])
    flip(newest.path, newest.scan().entries[-1].offset + FRAME_BYTES)
    shutil.copy(newest.path, before / "log")
    with opened(before) as disk:
        assert held(disk) == {NAMES[0]: b"good"}


def test_a_damaged_mark_is_ignored(root):
    store(root)
    file = only_file(root)
    (marks,) = [e for e in file.scan().entries if e.kind == Kind.MARKS]
    flip(file.path, marks.offset + FRAME_BYTES + 8)
    forget_index(root)
    with opened(root) as disk:
        assert disk.marks() == []


@pytest.mark.parametrize("seed", range(4))
def test_it_follows_a_dictionary_through_kills_and_compactions(root, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(log, "FILE_BYTES", 200 * KIB)
    monkeypatch.setattr(log, "MOVE_STEP_BYTES", 20 * KIB)
    monkeypatch.setattr(log_index, "SAVE_AT_CHANGES", 40)
    chance, model, disk = random.Random(seed), {}, Disk(root, "cluster")
    for step in range(1, 150):
        names = chance.sample(NAMES, chance.randint(1, 30))
        if chance.random() < 0.55:
            model |= (new := {name: chance.randbytes(chance.randint(1, 9000)) for name in names})
            disk.write_small(list(new.items()), [Mark(WRITER, step)])
        else:
            disk.delete(names, Mark(WRITER, step))
            model = {name: shard for name, shard in model.items() if name not in names}
        if chance.random() < 0.15:
            with disk._delete_lock, disk.log._write_lock:  # A kill leaves one instant's files.
                root = shutil.copytree(root, tmp_path / f"after {step}")
            disk.close()
            if chance.random() < 0.3:
                forget_index(root)
            disk = Disk(root, "cluster")
            assert (held(disk), disk.marks()) == (model, [Mark(WRITER, step)])
    disk.tidy()
    assert held(disk) == model
    assert log_bytes(root) < 1.5 * sum(map(len, model.values())) + 600 * KIB
    disk.close()


def test_space_returns_after_deletes_and_the_marks_stay(root):
    shards = {name: noise(60 * KIB, 1) for name in NAMES}
    store(root, shards)
    with opened(root) as disk:
        disk.delete(NAMES[::2], Mark(WRITER, 8))
        disk.tidy()
        assert log_bytes(root) < 130 * 60 * KIB
        assert held(disk) == {name: shards[name] for name in NAMES[1::2]}
        disk.delete(NAMES, Mark(b"a writer", 9))
        disk.tidy()
    assert log_bytes(root) < 64 * KIB
    forget_index(root)
    with opened(root) as disk:
        assert set(disk.marks()) == {Mark(WRITER, 8), Mark(b"a writer", 9)}


def test_compaction_trusts_the_file_and_not_the_index(root):
    store(root)
    with opened(root) as disk:
        disk.log._forget(disk.log._indexed(NAMES).values())
        disk.tidy()
        assert held(disk) == SHARDS


@contextlib.contextmanager
def failing_reads(monkeypatch, sector=None):
    real = os.pread

    def pread(descriptor, length, offset):
        if sector is None or offset < (sector + 1) * 4096 < offset + length + 4096:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return real(descriptor, length, offset)

    with monkeypatch.context() as patch:
        patch.setattr(os, "pread", pread)
        yield


def test_read_errors_are_neither_absence_nor_lasting(root, monkeypatch):
    store(root)
    forget_index(root)
    with failing_reads(monkeypatch, sector=5):
        disk = Disk(root, "cluster")
        results = disk.read_many([(name, 0, 1300) for name in SHARDS])
        errors = [result.errno for result in results if isinstance(result, OSError)]
        assert set(errors) == {errno.EIO} and len(errors) <= 5
        disk.tidy()
    with contextlib.closing(disk):
        assert held(disk) == SHARDS
        with failing_reads(monkeypatch), pytest.raises(OSError) as failure:
            disk.read(NAMES[0], 0, 1)
        assert failure.value.errno == errno.EIO
        assert held(disk) == SHARDS


def test_a_read_that_a_compaction_cuts_short_is_made_again(root, monkeypatch):
    store(root)
    file, name, pread = only_file(root), NAMES[0], os.pread
    with opened(root) as disk:

        def overtaken(descriptor, length, offset):
            monkeypatch.undo()
            start = pread(descriptor, FRAME_BYTES + 10, offset)
            disk.log._empty(file.id)
            return start

        disk.tidy()
        monkeypatch.setattr(os, "pread", overtaken)
        assert disk.log.get(name) == SHARDS[name]
        assert not os.path.exists(file.path)
