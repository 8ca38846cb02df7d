import subprocess
import sys

import pytest


@pytest.mark.parametrize("scene", ["disks_inside", "disks_elsewhere", "catalog_alone"])
@pytest.mark.needs("mount namespaces")
def test_a_file_system_that_another_program_fills_can_be_read_and_emptied(tmp_path, scene):
    (mount := tmp_path / "mount").mkdir()
    script = (
        'mount -t tmpfs -o size=96m tmpfs "$2" && exec "$0" -m tests.raidpoly.local.full_home "$@"'
    )
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, sys.executable]
    done = subprocess.run([*command, scene, mount, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr
