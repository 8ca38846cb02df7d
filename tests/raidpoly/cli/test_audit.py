from pathlib import Path

import pytest

from raidpoly.shards.directory import SHARDS
from tests.live import running
from tests.rig import MIB, flip, noise

KEY = "photos/\x1b[2Jcat.jpg"


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    source = tmp_path_factory.mktemp("audit") / "cat.jpg"
    source.write_bytes(noise(MIB))
    # Background repair stands still, so that what one command finds is there for the next.
    with running("2+2", job_interval_seconds=1e6) as live:
        live("put", source, f"bucket/{KEY}")
        yield live


def test_a_clean_audit_exits_0_with_its_figures(live):
    text = live("audit", "--exact").stdout
    assert text.startswith("Clean. No damage in 1 segment")
    for part in "fingerprints", "2.0 MiB of shards", "Moved", "at most 2^-62", "zero on 4 of 4":
        assert part in text


def test_damage_is_named_and_exits_1_until_it_is_mended(live):
    disk = live.cluster.disks[1]
    (shard,) = Path(disk.path, SHARDS).glob("*/*")
    flip(shard, 1000)
    text = live("audit", "bucket/photos/", status=1).stdout
    (row,) = (line for line in text.splitlines() if line.startswith("rotted"))
    for part in r"bucket/photos/\x1b[2Jcat.jpg", disk.node, disk.id, "Berlekamp–Welch":
        assert part in row
    assert "\x1b" not in text and "raidpoly audit bucket/photos/ --repair" in text
    report = live.json("audit", "--deep", "--repair")
    assert report["verdict"] == "repaired"
    assert [(f["key"], f["disk"], f["mended"]) for f in report["findings"]] == [
        (KEY, disk.id, True)
    ]


def test_an_unreachable_node_is_named_and_exits_1(live):
    live.cluster.kill("node1")
    try:
        text = live("audit", "--repair", status=1).stdout
    finally:
        live.cluster.restart()
    assert "Unreachable:" in text and "node1" in text and "Incomplete." in text


def test_a_bad_target_is_refused(live):
    assert "no bucket 'absent'" in live("audit", "absent", status=1).stderr
    assert "does not begin with a bucket" in live("audit", "/key", status=2).stderr
