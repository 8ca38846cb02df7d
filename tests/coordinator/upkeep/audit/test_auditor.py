import asyncio
import contextlib
import itertools
import os
import random
import shutil
import threading

import pytest
from msgspec.structs import replace

from coordinator.api.admin.audit import Audit, start_audit
from coordinator.catalog.namespace import objects
from coordinator.catalog.storage import segments
from coordinator.catalog.upkeep import audit_scope
from coordinator.errors import NoSuchBucketError, NotFoundError, RefusedError, UnavailableError
from coordinator.upkeep.audit import report_builder
from nodes.api import audit as node_audit
from raidpoly.codec import Codec
from raidpoly.protocol.audit_messages import Answers, Challenge
from raidpoly.shards.directory import SHARDS
from raidpoly.shards.marker import MARKER
from raidpoly.shards.profile import Profile
from tests.coordinator.upkeep.audit.scenes import (
    DATA,
    audit,
    disk_of,
    found,
    name_of,
    payload_of,
    put_small,
    replace_payload,
    stored,
)
from tests.disasters import forge_shard
from tests.rig import BUCKET, MIB, flip, noise, until


def append(path, extra):
    with path.open("ab") as file:
        file.write(extra)


def pad_payload(path, length):
    shard = path.read_bytes()
    path.write_bytes(shard[:length] + bytes(8) + shard[length:])


def make_unreadable(path):
    path.unlink()
    path.mkdir()


DAMAGE = {
    "deleted": ("missing", lambda path, _: path.unlink()),
    "one byte": ("rotted", lambda path, _: flip(path, 300_000)),
    "last byte": ("rotted", lambda path, length: flip(path, length - 1)),
    "overwritten": ("rotted", lambda path, _: path.write_bytes(noise(path.stat().st_size, 7))),
    "emptied": ("truncated", lambda path, _: os.truncate(path, 0)),
    "halved": ("truncated", lambda path, length: os.truncate(path, length // 2)),
    "a byte short": ("truncated", lambda path, _: os.truncate(path, path.stat().st_size - 1)),
    "footer": ("footer", lambda path, length: flip(path, length + 70)),
    "trailer": ("footer", lambda path, _: flip(path, path.stat().st_size - 8)),
    "appended": ("footer", lambda path, _: append(path, bytes(3))),
    "zeros before the footer": ("footer", pad_payload),
    "forged": ("tampered", lambda path, _: forge_shard(path)),
}


def lie(rig, segment, index, edit):
    """Make a node pass its answers about one shard through `edit`."""

    def answer(disk, challenge):
        honest = node_audit.fingerprint(disk, challenge).answers
        return Answers(
            [
                edit(given) if question.name == name_of(segment, index) else given
                for question, given in zip(challenge.questions, honest, strict=True)
            ]
        )

    rig.nodes[rig.node_of(segment.layout.disks[index])].on_disk("fingerprint", Challenge, answer)


async def test_a_clean_audit_covers_everything_and_moves_almost_nothing(rig):
    await rig.put("large", noise(32 * MIB))
    await rig.put("empty", b"")
    report = await audit(rig)
    assert (report.verdict, report.complete, report.ok) == ("clean", True, True)
    assert report.methods == ["inventory", "fingerprint"]
    assert (report.checked_segments, report.checked_records) == (8, 3)
    assert 48 * MIB <= report.checked_bytes < 49 * MIB
    assert 0 < report.moved_bytes < report.checked_bytes / 1000
    assert 0 < report.miss_probability <= 2**-60
    deep = await audit(rig, deep=True)
    assert deep.ok and deep.moved_bytes > deep.checked_bytes == report.checked_bytes


@pytest.mark.parametrize("deep", [False, True])
async def test_each_kind_of_damage_is_named_and_mended(rig, deep):
    expected, originals = set(), {}
    for number, (key, (kind, damage)) in enumerate(DAMAGE.items()):
        segment, index = await stored(rig, key), number % 6
        path, disk = rig.shard_file(segment, index), segment.layout.disks[index]
        originals[path] = path.read_bytes()
        damage(path, payload_of(segment))
        expected.add((kind, BUCKET, key, index, f"node{rig.node_of(disk)}", disk))
    report = await audit(rig, deep=deep, repair=True)
    named = [(f.kind, f.bucket, f.key, f.index, f.node, f.disk) for f in report.findings]
    assert sorted(named) == sorted(expected)
    assert report.verdict == "repaired" and all(f.mended for f in report.findings)
    assert all(path.read_bytes() == content for path, content in originals.items())
    assert (await audit(rig, deep=True)).verdict == "clean"


async def test_berlekamp_welch_names_a_rotted_shard_without_downloading_it(rig):
    segment = await stored(rig)
    flip(rig.shard_file(segment, 2), 5)
    report = await audit(rig)
    assert [(f.kind, f.index, f.method) for f in report.findings] == [
        ("rotted", 2, "berlekamp-welch")
    ]
    assert (report.verdict, report.ok) == ("damaged", False)
    assert report.moved_bytes < 20_000
    assert report.next_steps == ["Mend the damage: raidpoly audit --repair"]
    assert (await rig.segments("file"))[0].layout.owed == {2}
    assert found(await audit(rig)) == [("rotted", 2)]


async def test_damage_past_the_bound_is_judged_by_digests(rig):
    segment = await stored(rig)
    for index in range(6):
        flip(rig.shard_file(segment, index), 1000 * index)
    report = await audit(rig, repair=True)
    assert found(report) == [("rotted", index) for index in range(6)]
    assert {finding.method for finding in report.findings} == {"digests"}
    assert report.verdict == "repaired" and await rig.get("file") == DATA


async def test_a_shard_under_another_name_is_misplaced(rig):
    segment, other = await stored(rig), await stored(rig, "other", noise(MIB, 1))
    shutil.copy(rig.shard_file(other, 0), rig.shard_file(segment, 0))
    shutil.copy(rig.shard_file(segment, 3), rig.shard_file(segment, 4))
    report = await audit(rig)
    assert found(report) == [("misplaced", 0), ("misplaced", 4)]
    assert other.id.hex() in report.findings[0].detail


async def test_an_io_error_is_told_from_a_missing_shard(rig):
    make_unreadable(rig.shard_file(await stored(rig), 1))
    assert found(await audit(rig)) == [("unreadable", 1)]


async def test_shards_are_named_when_every_footer_is_damaged(rig):
    segment = await stored(rig)
    for index in range(6):
        flip(rig.shard_file(segment, index), payload_of(segment) + 70)
    report = await audit(rig, deep=True, repair=True)
    assert found(report) == [("footer", index) for index in range(6)]
    assert report.verdict == "repaired"


async def test_a_damaged_record_is_named_by_its_object(rig):
    await rig.put("tiny", b"x")
    record_id = await rig.catalog.read(objects.record_id, BUCKET, "tiny")
    record = await rig.catalog.read(segments.get, record_id)
    for index in range(3):
        disk, name = disk_of(rig, record.layout.disks[index]), name_of(record, index)
        disk.log.put([(name, b"?" + disk.log.get(name)[1:])], {})
    report = await audit(rig, repair=True)
    assert found(report) == [("rotted", 0), ("rotted", 1), ("rotted", 2)]
    assert {(f.key, f.record) for f in report.findings} == {("tiny", True)}
    assert report.verdict == "repaired"


async def test_mixed_data_shows_both_groups_and_which_is_true(make_rig):
    rig = await make_rig(10, profile="3+7")
    other = await stored(rig, "other", noise(len(DATA), 1))
    whole, bare = await stored(rig, "whole"), await stored(rig, "bare")
    for index in 0, 2, 5, 6, 9:
        shutil.copy(rig.shard_file(other, index), rig.shard_file(whole, index))
    for index in range(5):
        replace_payload(rig, bare, index, rig.shard_file(other, index).read_bytes())
    report = await audit(rig, repair=True)
    groups = {mixed.key: [(g.indices, g.true) for g in mixed.groups] for mixed in report.mixed}
    assert groups == {
        "whole": [([0, 2, 5, 6, 9], False), ([1, 3, 4, 7, 8], True)],
        "bare": [([0, 1, 2, 3, 4], False), ([5, 6, 7, 8, 9], True)],
    }
    assert report.counts == {"misplaced": 5, "rotted": 5}
    assert {finding.method for finding in report.findings} == {"mixed-data"}
    assert report.verdict == "repaired"
    assert await rig.get("whole") == await rig.get("bare") == DATA


async def test_liars_cannot_frame_an_honest_node(rig):
    """Two of them move to a codeword that differs from the true one in shards 3, 4 and 5."""
    segment = await stored(rig)
    length = payload_of(segment)
    shift = Codec(4, 2).encode(bytes(3 * length) + noise(length, 3))
    for index in 4, 5:
        true = rig.shard_file(segment, index).read_bytes()[:length]
        shifted = int.from_bytes(true) ^ int.from_bytes(shift[index])
        replace_payload(rig, segment, index, shifted.to_bytes(length))
        lie(rig, segment, index, lambda answer: replace(answer, failed_check=False))
    report = await audit(rig)
    assert "berlekamp-welch" in report.methods
    assert found(report) == [("tampered", 4), ("tampered", 5)]


async def test_a_node_that_invents_fingerprints_is_named(rig):
    segment = await stored(rig)
    lie(rig, segment, 1, lambda answer: replace(answer, fingerprint=os.urandom(8)))
    report = await audit(rig, repair=True)
    assert found(report) == [("tampered", 1)]
    assert report.verdict == "damaged"
    assert any(report.findings[0].node in step for step in report.next_steps)


async def test_only_a_deep_audit_catches_all_nodes_colluding_on_zeros(rig):
    segment = await stored(rig)
    for index in range(6):
        replace_payload(rig, segment, index, bytes(MIB))
        lie(rig, segment, index, lambda answer: replace(answer, failed_check=False))
    assert (await audit(rig)).verdict == "clean"
    report = await audit(rig, deep=True, repair=True)
    assert found(report) == [("tampered", index) for index in range(6)]
    assert report.verdict == "damaged" and not any(f.mended for f in report.findings)
    assert [(loss.key, loss.ranges) for loss in report.repair.losses] == [
        ("file", [(0, len(DATA))])
    ]
    assert (await audit(rig)).verdict == "damaged"


async def test_the_same_rot_in_every_shard_is_found_though_it_is_a_codeword(rig):
    segment = await stored(rig)
    for index in range(6):
        flip(rig.shard_file(segment, index), 1000)
    assert found(await audit(rig)) == [("rotted", index) for index in range(6)]


async def test_an_unreachable_node_makes_the_audit_incomplete_and_owes_nothing(rig):
    segment = await stored(rig)
    await rig.stop_nodes(rig.node_of(segment.layout.disks[0]))
    report = await audit(rig)
    assert (report.verdict, report.complete, report.findings) == ("incomplete", False, [])
    assert [entry.disk for entry in report.unreachable] == [segment.layout.disks[0]]
    assert not (await rig.segments("file"))[0].layout.owed
    # With no redundancy left among the answers, the bytes themselves are checked.
    await rig.stop_nodes(rig.node_of(segment.layout.disks[1]))
    flip(rig.shard_file(segment, 4), 0)
    report = await audit(rig)
    assert (found(report), report.complete) == ([("rotted", 4)], False)


async def test_a_node_that_miscounts_its_answers_is_unreachable(rig):
    await stored(rig)
    rig.nodes[0].on_disk("fingerprint", Challenge, lambda *_: Answers([]))
    report = await audit(rig)
    assert (report.verdict, [entry.node for entry in report.unreachable]) == (
        "incomplete",
        ["node0"],
    )


async def test_a_disk_that_hangs_during_the_audit_is_given_up_once_it_is_offline(rig):
    await stored(rig)
    released = threading.Event()

    def hang(disk, _):
        (disk.root / MARKER).unlink()
        released.wait()
        return Answers([])

    rig.nodes[0].on_disk("fingerprint", Challenge, hang)
    try:
        report = await audit(rig)
    finally:
        released.set()
    assert (report.verdict, report.findings) == ("incomplete", [])
    assert "holds no disk" in report.unreachable[0].problem


async def test_a_degraded_write_is_a_finding_and_a_good_shard_is_no_longer_owed(rig):
    await stored(rig, "sound")
    (sound,) = await rig.segments("sound")
    await rig.catalog.write(segments.mark_damaged, [(name_of(sound, 1), sound.layout.disks[1])])
    await rig.stop_nodes(3)
    await stored(rig, "degraded")
    await rig.start_node(3)
    report = await audit(rig)
    assert {(f.kind, f.key) for f in report.findings} == {("missing", "degraded")}
    assert not (await rig.segments("sound"))[0].layout.owed
    assert (await audit(rig, repair=True)).verdict == "repaired"


async def test_a_scope_limits_what_is_checked(rig, monkeypatch):
    monkeypatch.setattr(audit_scope, "PAGE_SEGMENTS", 8)
    await rig.store.create_bucket("narrow", Profile(2, 1))
    await rig.put("a/1", DATA, "narrow")
    await put_small(rig, 15)
    rig.shard_file(await stored(rig, "b/1"), 0).unlink()
    assert (await audit(rig, bucket="narrow")).ok
    report = await audit(rig, bucket=BUCKET, prefix="small/", exact=True)
    assert (report.ok, report.checked_segments, report.checked_records) == (True, 15, 15)
    assert (await audit(rig, bucket=BUCKET)).checked_records == 17
    report = await audit(rig, bucket=BUCKET, prefix="b/")
    assert found(report) == [("missing", 0)]
    assert report.next_steps == ["Mend the damage: raidpoly audit bucket/b/ --repair"]


async def test_a_scope_that_names_nothing_is_refused(rig):
    for arguments, error in [
        (Audit(bucket="absent"), NoSuchBucketError),
        (Audit(bucket=BUCKET, prefix="typo"), NotFoundError),
        (Audit(prefix="a"), RefusedError),
    ]:
        with pytest.raises(error):
            await start_audit(rig.cluster, None, arguments)


async def test_an_outdated_catalog_is_not_audited(rig):
    await stored(rig)
    await rig.stop_coordinator()
    await rig.start_coordinator(catalog=str(rig.root / "empty.sqlite"))
    await until(lambda: rig.pool.outdated_by)
    with pytest.raises(UnavailableError, match="raidpoly recover"):
        await audit(rig, repair=True)


async def test_counts_go_on_when_the_list_of_findings_is_full(rig, monkeypatch):
    monkeypatch.setattr(report_builder, "MAX_LISTED", 2)
    monkeypatch.setattr(report_builder, "MAX_REMEMBERED_SEGMENTS", 3)
    for number in range(5):
        await rig.put(str(number), noise(MIB, number))
    shutil.rmtree(rig.directory(0) / SHARDS)
    report = await audit(rig, repair=True)
    assert (len(report.findings), report.counts) == (2, {"missing": 5})
    assert report.verdict == "repaired"


async def test_writes_deletes_repair_and_collection_raise_no_false_alarm(make_rig):
    rig = await make_rig(job_interval_seconds=0.02, background_share=1)
    writes = 0

    async def churn(seed):
        nonlocal writes
        chance = random.Random(seed)
        while True:
            key = str(chance.randrange(12))
            await rig.put(key, noise(chance.choice([0, 10, 5000, 400_000]), seed))
            await rig.store.delete(BUCKET, [str(chance.randrange(12))])
            writes += 1
            # The audit shares this event loop, and would get one turn for each of theirs.
            await asyncio.sleep(chance.uniform(0, 0.3))

    tasks = [asyncio.create_task(churn(seed)) for seed in range(4)]
    try:
        for round_ in itertools.count():
            report = await audit(rig, deep=round_ % 3 == 2, exact=round_ == 1)
            assert report.verdict == "clean", report.findings
            if round_ >= 5 and writes >= 100:
                break
    finally:
        for task in tasks:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
    assert rig.cluster.collector.collected_shards
