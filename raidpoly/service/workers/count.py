"""How many workers suit this machine."""

import contextlib
import math
import os
import sys
from pathlib import Path

MAX_WORKERS = 64
MAX_DEFAULT_WORKERS = 8


def suitable_workers() -> int:
    """Half of the cores are left to the workers' threads, and to nodes on the same machine."""
    if sys.platform != "linux":
        return 1  # Elsewhere, system libraries may not survive a fork.
    cores = min(len(os.sched_getaffinity(0)), _quota_cores())
    return max(1, min(int(cores) // 2, MAX_DEFAULT_WORKERS))


def _quota_cores() -> float:
    """A container, or a unit with CPUQuota, sees every core and may use only some."""
    quotas = [math.inf]
    with contextlib.suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip())
        for group in own, *own.parents:
            with contextlib.suppress(OSError, ValueError):
                quota, period = Path(f"/sys/fs/cgroup{group}/cpu.max").read_text().split()
                quotas.append(int(quota) / int(period))
    return min(quotas)
