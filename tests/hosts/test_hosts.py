import tempfile
from pathlib import Path

import pytest

from tests.hosts.drill import Plan, run_in_namespaces
from tests.hosts.isolation import run_isolated


@pytest.mark.needs("network namespaces")
def test_nothing_is_lost_to_packet_loss_a_partition_or_a_dead_zone(tmp_path):
    run_isolated("tests.hosts.scenario", tmp_path)


@pytest.mark.needs("network namespaces")
def test_a_local_cluster_serves_the_network_and_takes_in_another_machine(tmp_path):
    run_isolated("tests.hosts.growing", tmp_path)


@pytest.mark.needs("network namespaces", "hosts with a database")
def test_two_coordinators_stay_linearizable_through_a_partition_and_a_failover():
    mishaps = [("cut from the database", 0.5), ("failover", 0.0)]
    plan = Plan(1, "1+1", workers=1, mishaps=mishaps, seconds=0, clients=2)
    with tempfile.TemporaryDirectory() as directory:
        report = run_in_namespaces(plan, Path(directory))
    assert report.violations == []
    assert report.faults == {"cut from the database": 1, "failover": 1}
    assert report.operations["get"] > 0 and report.errors
