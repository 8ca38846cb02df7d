import os
import subprocess
import sys
from pathlib import Path

import pytest

# The scenario is process 1 of its namespaces. They have no route out, and when it ends, however it
# ends, the kernel ends every process and removes every link that it made.
ISOLATE = ["unshare", *["--map-root-user"] * (os.geteuid() != 0)]
ISOLATE += ["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


def run_isolated(module, directory):
    subprocess.run(
        [*ISOLATE, sys.executable, "-m", module, directory],
        cwd=Path(__file__).parents[2],
        env={k: v for k, v in os.environ.items() if not k.startswith(("AWS_", "RAIDPOLY_"))},
        check=True,
        timeout=220,
    )


@pytest.mark.needs("network namespaces")
def test_nothing_is_lost_to_packet_loss_a_partition_or_a_dead_zone(tmp_path):
    run_isolated("tests.hosts.scenario", tmp_path)


@pytest.mark.needs("network namespaces")
def test_a_local_cluster_serves_the_network_and_takes_in_another_machine(tmp_path):
    run_isolated("tests.hosts.growing", tmp_path)
