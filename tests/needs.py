"""The groups of tests that need more than Python, and what becomes of them on a machine without it.

A test joins a group by `@pytest.mark.needs("group")`, or by using one of the group's fixtures. A
group that cannot run is left out, and named at the end. With `--leave-nothing-out`, as in CI, its
tests fail instead.
"""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[1]
RELEASED_COMMIT = "09b77fd120b92cae4a418a8df0328972293638c1"
CLIENT_LIBRARIES = Path(sys.prefix, "clients")

INSTALL = "Install their tools with: sudo tests/install-tools"
BE_ROOT = "They need root, with the right to mount. Run: sudo make test"
ALLOW_NAMESPACES = "They need root, or a kernel that lets ordinary users make user namespaces."
FETCH_HISTORY = "They install the last release, so they need a git clone with the whole history."
FETCH_CLIENTS = "Download their Python packages with: make clients"


def program(name):
    """Its path, or None. Debian keeps some programs off an ordinary user's PATH."""
    servers = Path("/usr/lib/postgresql").glob("*/bin")
    newest_first = sorted(servers, key=lambda folder: -float(folder.parent.name))
    folders = [*newest_first, *os.get_exec_path(), "/usr/sbin", "/sbin"]
    return shutil.which(name, path=os.pathsep.join(map(str, folders)))


def browser_program():
    """The shell is Chromium without its own windows, which cost a second for each context."""
    return program("chromium-headless-shell") or program("chromium")


def faketime_library():
    return next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)


def _succeeds(*command, script=""):
    try:
        done = subprocess.run(command, input=script, text=True, capture_output=True, timeout=60)
    except OSError:
        return False
    return done.returncode == 0


def _compiles(source, *flags, compiler="gcc"):
    with tempfile.TemporaryDirectory() as folder:
        command = [compiler, *flags, "-xc", "-", "-o", f"{folder}/program"]
        return _succeeds(*command, script=f"{source}\nint main(void) {{ return 0; }}")


def _may_mount(*unshare_flags):
    mount = ["mount", "-t", "tmpfs", "tmpfs", tempfile.gettempdir()]
    return _succeeds("unshare", *unshare_flags, "--mount", *mount)


def _may_make_hosts():
    as_root = ["--map-root-user"] * (os.geteuid() != 0)
    return _succeeds("unshare", *as_root, "--net", "--pid", "--fork", "--mount-proc", "true")


class Group(NamedTuple):
    programs: str = ""
    """Separated by spaces. tests/install-tools provides them all."""
    is_met: Callable[[], object] = lambda: True
    remedy: str = INSTALL
    """What to do where `is_met` is false."""
    fixture: str | None = None


GROUPS = {
    "gcc": Group("gcc"),
    "sanitizers": Group("gcc", lambda: _compiles("", "-fsanitize=address,undefined")),
    "simde": Group("gcc", lambda: _compiles("#include <simde/simde-arch.h>")),
    "cross compiler": Group(
        "gcc qemu-aarch64 qemu-x86_64",
        lambda: _compiles("", "-static", compiler="aarch64-linux-gnu-gcc"),
    ),
    "postgresql": Group("initdb postgres pg_basebackup", fixture="postgres_server"),
    "chromium": Group(is_met=browser_program, fixture="browser"),
    "nginx": Group("nginx"),
    "rclone": Group("rclone"),
    "restic": Group("restic"),
    "prometheus": Group("promtool"),
    "docker-compose": Group("docker-compose"),
    "systemd": Group("systemd-analyze"),
    "libfaketime": Group(is_met=faketime_library),
    "client libraries": Group(
        is_met=lambda: all((CLIENT_LIBRARIES / name).is_dir() for name in ("s3fs", "awscrt")),
        remedy=FETCH_CLIENTS,
        fixture="script",
    ),
    "git history": Group(
        "git",
        lambda: _succeeds("git", "-C", ROOT, "cat-file", "-e", RELEASED_COMMIT),
        FETCH_HISTORY,
    ),
    "mount namespaces": Group(
        "unshare mount", lambda: _may_mount("--map-root-user"), ALLOW_NAMESPACES
    ),
    "network namespaces": Group("unshare nsenter ip tc nft", _may_make_hosts, ALLOW_NAMESPACES),
    "hosts with a database": Group(
        "initdb postgres pg_basebackup", lambda: os.geteuid() == 0, BE_ROOT
    ),
    "sandbox": Group("unshare mount findmnt setpriv", _may_mount, BE_ROOT),
    "loop drives": Group(
        "unshare mount findmnt losetup mkfs.ext4 chattr fincore",
        lambda: os.access("/dev/loop-control", os.W_OK) and _may_mount(),
        BE_ROOT,
        fixture="make_drives",
    ),
}


@functools.cache
def remedy_for(name):
    """None if the group can run here."""
    group = GROUPS[name]
    if not all(map(program, group.programs.split())):
        return INSTALL
    return None if group.is_met() else group.remedy


def unmet_needs(item):
    marked = {name for mark in item.iter_markers("needs") for name in mark.args}
    if unknown := marked - GROUPS.keys():
        raise pytest.UsageError(f"{item.nodeid} needs {unknown}, which tests/needs.py lacks.")
    used = {name for name, group in GROUPS.items() if group.fixture in item.fixturenames}
    return sorted(filter(remedy_for, marked | used))


LEFT_OUT = pytest.StashKey[dict]()
"""By remedy and then by group, the number of tests."""


def pytest_addoption(parser):
    parser.addoption(
        "--leave-nothing-out",
        action="store_true",
        help="fail the tests whose tools or rights are missing, instead of leaving them out",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*groups): needs what tests/needs.py lists for them")


@pytest.hookimpl(trylast=True)  # After -k and -m, so that only tests that were asked for count.
def pytest_collection_modifyitems(config, items):
    left_out, kept, dropped = defaultdict(dict), [], []
    for item in items:
        unmet = unmet_needs(item)
        if not unmet or config.getoption("leave_nothing_out"):
            kept.append(item)
            continue
        dropped.append(item)
        for name in unmet:
            counts = left_out[remedy_for(name)]
            counts[name] = counts.get(name, 0) + 1
    items[:] = kept
    config.hook.pytest_deselected(items=dropped)
    config.stash[LEFT_OUT] = dict(left_out)
    if hasattr(config, "workeroutput"):  # With xdist the workers collect, and another reports.
        config.workeroutput["left_out"] = dict(left_out)


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    if left_out := getattr(node, "workeroutput", {}).get("left_out"):
        node.config.stash[LEFT_OUT] = left_out


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    for name in unmet_needs(item):
        pytest.fail(f"The tests of the group {name!r} cannot run. {remedy_for(name)}", False)


def pytest_terminal_summary(terminalreporter, config):
    if left_out := config.stash.get(LEFT_OUT, None):
        terminalreporter.section("groups of tests that were left out", yellow=True)
        for remedy, counts in sorted(left_out.items()):
            groups = ", ".join(f"{name} ({count})" for name, count in sorted(counts.items()))
            terminalreporter.line(f"{groups}\n    {remedy}")
