import pytest


def test_an_operator_breaks_a_cluster_and_restores_it(make_live, tmp_path):
    live = make_live("2+2", allow_faults=True)
    (tmp_path / "file").write_text(text := "line\n" * 1000)
    live("put", tmp_path / "file", "bucket/a\x1b[2Jb")
    what_if = live("simulate", "what-if", "node1", "node2", "node3").stdout
    assert "would be lost" in what_if and "a\\x1b[2Jb" in what_if
    assert live.json("simulate", "slow", "node3", "--ms", 5)[0]["delay_seconds"] == 0.005
    assert "\x1b" not in live("simulate", "lie", "node4", "bucket/a\x1b[2Jb").stdout
    live("simulate", "kill", "node1")
    assert "node1" not in live.cluster.processes.running()
    assert "--force" in live("simulate", "wipe", "node2", status=1).stderr
    live("simulate", "wipe", "disk4/", cwd=live.home.path)
    assert live("status", status=1).stdout.count("Simulated fault:") == 4
    assert len(live.json("simulate", "restore")["restored"]) == 4
    assert live.json("status")["faults"] == []
    live.cluster.kill("node2", "node3")
    assert live("get", "bucket/a\x1b[2Jb", "-").stdout == text


def test_an_operator_rolls_back_and_corrupts_disks_and_restores_them(make_live, tmp_path):
    live = make_live("2+2", allow_faults=True)
    (tmp_path / "file").write_text(text := "line\n" * 1000)
    assert "simulate rollback" in live("simulate", "copy", "node1").stderr
    live("put", tmp_path / "file", "bucket/key")
    assert live.json("simulate", "rollback", "node1")[0]["kind"] == "rollback"
    assert "corrupt: cut of" in live("simulate", "corrupt", "node2", "--harm", "cut").stdout
    live("simulate", "read-only", "node3")
    assert "Read-only file system" in live("status", status=1).stdout
    assert len(live.json("simulate", "restore")["restored"]) == 3
    assert live.json("status")["faults"] == []
    live.cluster.kill("node3", "node4")
    assert live("get", "bucket/key", "-").stdout == text


def test_durability_needs_no_cluster_and_reads_units(cli):
    options = "--disks", 100_000, "--disk-size", "16TB", "--afr", "1.5%", "--scrub-period", "2w"
    scenario = cli.json("simulate", "durability", "17+3", *options)["scenario"]
    assert (scenario["disk_bytes"], scenario["scrub_seconds"]) == (16 * 10**12, 14 * 86400)
    assert scenario["annual_failure_rate"] == pytest.approx(0.015)
    shown = cli("simulate", "durability", "4+2", "1+254", "--plot").stdout
    assert all(word in shown for word in ("RAID 6", "3× replication", "┤", "Assumptions"))


@pytest.mark.parametrize(
    "arguments", ["durability --afr nan", "durability 8+3 --disks 4", "drill --profile 200+2"]
)
def test_wrong_usage_exits_2(cli, arguments):
    assert "Error:" in cli("simulate", *arguments.split(), status=2).stderr
