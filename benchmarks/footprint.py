"""Start-up times, and each process's peak memory while one large object goes in and out.

Run `python benchmarks/footprint.py` on Linux. It exits 1 if a target is missed. It needs two and a
half times the object's size free in the temporary directory.
"""

import argparse
import os
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from blake3 import blake3
from figures import exit_status, report

from raidpoly.client.home import Home
from raidpoly.local.launcher import LocalCluster

MIB = 1 << 20
COMMAND = str(Path(sys.executable).with_name("raidpoly"))
HELP_SECONDS, UP_SECONDS, RESIDENT_MIB, IDLE_MIB = 0.25, 3.0, 200, 130


def seconds_of(*arguments):
    started = time.monotonic()
    subprocess.run([COMMAND, *map(str, arguments)], check=True, capture_output=True)
    return time.monotonic() - started


def content(size_mib):
    block = random.Random(1).randbytes(MIB - 8)
    for number in range(size_mib):
        yield number.to_bytes(8) + block


def digest_of(chunks):
    digest = blake3()
    for chunk in chunks:
        digest.update(chunk)
    return digest.digest()


def transfer(label, size_mib, arguments, feed=(), wanted=None):
    """Runs one command, with `feed` as its input. Its output must have the digest `wanted`."""
    started = time.monotonic()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([COMMAND, *map(str, arguments)], **pipes) as child:
        child.stdin.writelines(feed)
        child.stdin.close()
        received = digest_of(iter(lambda: child.stdout.read(MIB), b""))
        _, status, usage = os.wait4(child.pid, 0)
    if status or wanted not in (None, received):
        sys.exit(f"{label} failed")
    rate = f"{size_mib / (time.monotonic() - started):.0f} MiB/s"
    peak = usage.ru_maxrss / 1024
    report(f"peak of `raidpoly {label}`", peak, "MiB", below=RESIDENT_MIB, note=rate)


def peak_mib(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def idle_mib():
    """Memory that processes share is divided among them."""
    time.sleep(5)
    pids = LocalCluster(Home()).processes.running().values()
    rollups = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(int(re.search(r"Pss:\s*(\d+)", rollup)[1]) for rollup in rollups) / 1024


def measure(directory, size_mib, from_stream):
    help_seconds = statistics.median(seconds_of("--help") for _ in range(7))
    report("raidpoly --help", help_seconds, "s", below=HELP_SECONDS)
    report("raidpoly up, first run", seconds_of("up", "--detach"), "s", below=UP_SECONDS)
    seconds_of("down")
    report("raidpoly up, later run", seconds_of("up", "--detach"), "s", below=UP_SECONDS)
    report("all its processes, idle", idle_mib(), "MiB", at_most=IDLE_MIB)

    print(f"One object of {size_mib} MiB, profile 4+2:")
    wanted, path, address = digest_of(content(size_mib)), directory / "file", "bench/object"
    if from_stream:
        transfer("put -", size_mib, ["put", "-", address], feed=content(size_mib))
        transfer("get -", size_mib, ["get", address, "-"], wanted=wanted)
    else:
        with path.open("wb") as file:
            file.writelines(content(size_mib))
        transfer("put FILE", size_mib, ["put", path, address])
        path.unlink()
        transfer("get FILE", size_mib, ["get", address, path])
        with path.open("rb") as file:
            if digest_of(iter(lambda: file.read(MIB), b"")) != wanted:
                sys.exit("the file came back different")
    for name, pid in LocalCluster(Home()).processes.running().items():
        report(f"peak of {name}", peak_mib(pid), "MiB", below=RESIDENT_MIB)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size-mib", type=int, default=4096)
    parser.add_argument("--stream", action="store_true", help="use pipes in place of files")
    options = parser.parse_args()
    for name in [name for name in os.environ if name.startswith(("AWS_", "RAIDPOLY_"))]:
        del os.environ[name]
    with tempfile.TemporaryDirectory(prefix="raidpoly-") as directory:
        os.environ["RAIDPOLY_HOME"] = f"{directory}/home"
        try:
            measure(Path(directory), options.size_mib, options.stream)
        finally:
            LocalCluster(Home()).stop(kill=True)
    sys.exit(exit_status())


if __name__ == "__main__":
    main()
