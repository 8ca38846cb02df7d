import json
from collections import Counter
from pathlib import Path

import pytest

from raidpoly.shards.profile import Profile
from raidpoly.simulation.drill import Drill
from raidpoly.simulation.schedule import KINDS, LASTING, Step, make_schedule

SABOTAGE = str(Path(__file__).with_name("sabotage"))


@pytest.mark.parametrize("profile", [Profile(2, 1), Profile(4, 2), Profile(1, 4)])
def test_a_schedule_follows_its_seed_has_every_fault_and_keeps_within_m(profile):
    schedules = [make_schedule(seed, 18, profile, profile.n + 1) for seed in range(20)]
    assert schedules[3] == make_schedule(3, 18, profile, profile.n + 1) != schedules[4]
    for schedule in schedules:
        assert {step.kind for step in schedule} >= set(KINDS)
        assert schedule == sorted(schedule, key=lambda step: step.at_seconds)
        down = set()
        for step in schedule:
            if step.kind in LASTING:
                down.add(step.node)
            elif step.kind == "restore":
                down.remove(step.node)
            assert len(down) <= profile.m


def test_the_command_shows_a_map_and_ends_with_the_seed(cli):
    done = cli("simulate", "drill", "--seed", 1, "--seconds", 3, "--profile", "2+1")
    assert "Passed." in done.stdout and "--seed 1 " in done.stdout.splitlines()[-1]
    assert "node4" in done.stderr and "█" in done.stderr
    assert not cli.home.path.exists()


def test_a_drill_with_overlapping_faults_finds_nothing():
    report = Drill(2, 4, Profile(2, 2)).run()
    assert report.violations == []
    assert sum(report.faults.values()) >= 3 and report.verified_bytes
    assert report.operations.keys() >= {"version", "old read"}


def test_skipping_verification_is_caught(monkeypatch, tmp_path):
    kinds = sabotaged(monkeypatch, tmp_path, "skip_verification collect_nothing", ["ruin"] * 4)
    assert kinds["wrong-bytes"] and kinds["leak"]


def test_forgotten_deletes_are_caught(monkeypatch, tmp_path):
    assert sabotaged(monkeypatch, tmp_path, "forget_deletes", [])["resurrected"]


def sabotaged(monkeypatch, tmp_path, ways, faults):
    monkeypatch.setenv("PYTHONPATH", SABOTAGE)
    monkeypatch.setenv("SABOTAGE", ways)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    drill = Drill(1, 0.5, Profile(2, 1), settle_seconds=0.5)
    drill.schedule = [Step(0, kind, 0, seed) for seed, kind in enumerate(faults)]
    return Counter(violation.kind for violation in drill.run().violations)


def test_acknowledging_early_is_caught_and_exits_1(cli, tmp_path):
    env = {"PYTHONPATH": SABOTAGE, "SABOTAGE": "acknowledge_early", "TMPDIR": str(tmp_path)}
    options = "--seed", 1, "--seconds", 1, "--profile", "1+1", "--json"
    report = json.loads(cli("simulate", "drill", *options, env=env, status=1).stdout)
    assert "lost-write" in {violation["kind"] for violation in report["violations"]}
    assert Path(report["directory"], "coordinator.log").exists()
