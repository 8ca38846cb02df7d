"""Runs a scenario as process 1 of namespaces of its own.

They have no route out, and when it ends, however it ends, the kernel ends every process and removes
every link that it made.
"""

import os
import subprocess
import sys
from pathlib import Path

ISOLATE = ["unshare", *["--map-root-user"] * (os.geteuid() != 0)]
ISOLATE += ["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


def run_isolated(module, directory, seconds=220):
    subprocess.run(
        [*ISOLATE, sys.executable, "-m", module, directory],
        cwd=Path(__file__).parents[2],
        env={k: v for k, v in os.environ.items() if not k.startswith(("AWS_", "RAIDPOLY_"))},
        check=True,
        timeout=seconds,
    )
