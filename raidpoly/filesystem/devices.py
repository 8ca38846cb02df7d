"""Which directories one failing device would take together."""

import functools
import os
import socket
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path


def sharing_a_device(directories: Iterable[str | Path]) -> list[list[str]]:
    groups = defaultdict(list)
    for directory in directories:
        if os.path.isdir(directory):
            groups[device_name(os.stat(directory).st_dev)].append(str(directory))
    return [group for group in groups.values() if len(group) > 1]


def looks_unmounted(directory: Path, others: Iterable[Path]) -> bool:
    """Whether it is an empty directory with nothing mounted on it, beside some that have drives."""
    try:
        is_bare = not os.path.ismount(directory) and not any(directory.iterdir())
    except OSError:
        return False
    return is_bare and any(p.parent == directory.parent and os.path.ismount(p) for p in others)


def device_name(number: int) -> str:
    """Unique among machines. On Linux, partitions and volumes on one drive count as that drive."""
    path = Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}").resolve()
    while len(below := list(path.glob("slaves/*"))) == 1:
        path = below[0].resolve()
    return f"{_machine()}/{(path.parent if (path / 'partition').exists() else path).name}"


def file_system_name(number: int) -> str:
    return f"{_machine()}/{number}"


@functools.cache
def _machine() -> str:
    """Containers have names of their own, but share their host's kernel and its drives."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()[:13]
    except OSError:
        return socket.gethostname()
