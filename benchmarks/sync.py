"""`raidpoly sync` of an unchanged tree, beside `rclone sync --size-only` of the same.

    python -m benchmarks.sync --files 100000

The two take turns on one cluster. Memory is the command's peak, also for a tenth of the tree.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from raidpoly.local.launcher import throwaway_cluster
from raidpoly.shards.profile import Profile

FOLDER_FILES = 100


def timed(command, environment):
    """Seconds, and peak memory in MiB."""
    started = time.perf_counter()
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command[0]} failed.")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--files", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as tree, throwaway_cluster(Profile(1, 1)) as cluster:
        for number in range(options.files):
            path = Path(tree, str(number % 10), str(number // (10 * FOLDER_FILES)), f"{number}.txt")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()  # Neither command reads a file that has not changed.
        endpoint = cluster.connection.endpoint
        access_key, secret_key = cluster.connection.credentials
        environment = {k: v for k, v in os.environ.items() if not k.startswith("AWS_")} | {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": access_key,
            "AWS_SECRET_ACCESS_KEY": secret_key,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        ours = [sys.executable, "-m", "raidpoly", "sync"]
        remote = f":s3,provider=Other,env_auth=true,endpoint='{endpoint}':tree"
        rclone = ["rclone", "sync", "--size-only", "--config", os.devnull, tree, remote]
        commands = {
            "raidpoly": [*ours, tree, "s3://tree", "--delete"],
            "raidpoly, a tenth": [*ours, f"{tree}/0", "s3://tree/0", "--delete"],
            "rclone": rclone,
            "rclone --fast-list": [*rclone, "--fast-list"],
        }
        timed(commands["raidpoly"], environment)
        rounds = [
            {name: timed(command, environment) for name, command in commands.items()}
            for _ in range(options.rounds)
        ]
    for name in commands:
        seconds, memory = map(statistics.median, zip(*(r[name] for r in rounds), strict=True))
        print(f"{name:20} {seconds:6.2f} s {memory:6.0f} MiB")


if __name__ == "__main__":
    main()
