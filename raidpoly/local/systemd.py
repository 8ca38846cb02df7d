"""The systemd unit that starts a home's cluster at boot."""

import contextlib
import hashlib
import os
import pwd
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from raidpoly.client.home import Home, HomeError
from raidpoly.filesystem.durability import sync_directory

SYSTEM_DIRECTORY = Path("/etc/systemd/system")
CALL_SECONDS = 600.0
# No sandbox: in a mount namespace of its own, a node could keep a drive from being unmounted.
_TEMPLATE = """\
# Written by `raidpoly service install`, which overwrites it. Change it with: systemctl edit
[Unit]
Description=raidpoly local cluster
{mark}
After=network.target
# The home or the key file may be on a drive that mounts late, so it never gives up.
StartLimitIntervalSec=0

[Service]
Type=forking
PIDFile={pid_file}
{user}Environment={home}
# systemd refuses some characters in a program's path, but none in an argument.
ExecStart=/bin/sh -c 'exec "$$0" -P -m raidpoly service run' {python}
# The main process is the watchdog. It restarts the others, and on SIGINT stops them in order.
KillMode=mixed
KillSignal=SIGINT
OOMPolicy=continue
Restart=on-failure
RestartSec=10
TimeoutStartSec=300
TimeoutStopSec=150

[Install]
WantedBy={target}
"""


class Unit(NamedTuple):
    path: Path
    is_system: bool

    def command(self, program: str, *arguments: str) -> str:
        """For the user to type."""
        return shlex.join([program, *["--user"] * (not self.is_system), *arguments, self.path.name])


def unit_text(home: Home, *, is_system: bool) -> str:
    for path in str(home.path), sys.executable:
        if not path.isprintable():
            raise HomeError(f"{path!a} has characters that a unit cannot hold. Rename it.")
    return _TEMPLATE.format(
        mark=_mark(home),
        pid_file=str(main_pid_file(home)).replace("%", "%%"),
        user=f"User={home.path.stat().st_uid}\n" * is_system,
        home=_quote(f"RAIDPOLY_HOME={home.path}"),
        python=_quote(sys.executable).replace("$", "$$"),
        target="multi-user.target" if is_system else "default.target",
    )


def installed(home: Home) -> Unit | None:
    """The system's unit for this home, or this user's. A link is never one of ours."""
    for is_system in False, True:
        for unit in _candidates(home, is_system=is_system):
            with contextlib.suppress(OSError):
                lines = unit.path.read_text(errors="replace").splitlines()
                if _mark(home) in lines and not unit.path.is_symlink():
                    return unit
    return None


def install(home: Home, *, is_system: bool) -> Unit:
    """Write the unit, enable it, and return once it has taken the cluster over."""
    text = unit_text(home, is_system=is_system)
    if not is_system and home.path.stat().st_uid != os.geteuid():
        raise HomeError(f"{home.path} is another user's. Run this as that user, or give --system.")
    _require_systemd(is_system)
    unit = (earlier := installed(home)) or _unused(home, is_system=is_system)
    if unit.is_system != is_system:
        raise HomeError(f"{unit.path} starts this cluster. First run: raidpoly service remove")
    _require_rights(home, unit, "install")
    _write(unit.path, text)
    try:
        _systemctl(is_system, "daemon-reload")
        _systemctl(is_system, "enable", unit.path.name)
    except HomeError:
        if not earlier:
            unit.path.unlink()
        raise
    try:
        _systemctl(is_system, "restart", unit.path.name)
    except HomeError:
        raise HomeError(
            f"{unit.path} is installed, but did not start, and systemd keeps trying. "
            f"For the cause, run: {unit.command('journalctl', '-e', '-u')}"
        ) from None
    return unit


def remove(home: Home) -> Unit | None:
    """Stops the cluster, if the unit runs it. The home need not exist any more."""
    if unit := installed(home):
        _require_rights(home, unit, "remove")
        _require_systemd(unit.is_system)
        _systemctl(unit.is_system, "disable", "--now", unit.path.name)
        unit.path.unlink()
        _systemctl(unit.is_system, "daemon-reload")
    return unit


def enable_lingering() -> str | None:
    """Without it, a user's units run only while the user is logged in. Returns a warning."""
    command = ["loginctl", "--no-ask-password", "enable-linger", str(user := os.geteuid())]
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        subprocess.run(command, capture_output=True, check=True, timeout=CALL_SECONDS)
        return None
    with contextlib.suppress(KeyError, OSError):
        if Path("/var/lib/systemd/linger", pwd.getpwuid(user).pw_name).exists():
            return None
    return (
        "For now it runs only while you are logged in. To have it start at boot, run: "
        f"sudo loginctl enable-linger {user}"
    )


def main_pid_file(home: Home) -> Path:
    """Not the watchdog's own, because systemd deletes it whenever the unit stops or fails."""
    return home.run_directory / "service.main"


def _as_root(home: Home, verb: str) -> str:
    """A command that works although sudo changes the PATH and the home."""
    command = ["env", f"RAIDPOLY_HOME={home.path}", sys.executable, "-P", "-m", "raidpoly"]
    return shlex.join(["sudo", *command, "service", verb])


def _mark(home: Home) -> str:
    return f"X-RaidpolyHome={home.name}"


def _candidates(home: Home, *, is_system: bool) -> list[Unit]:
    settings = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    directory = SYSTEM_DIRECTORY if is_system else Path(settings, "systemd/user")
    names = "raidpoly", f"raidpoly-{hashlib.sha256(home.name.encode()).hexdigest()[:8]}"
    return [Unit(directory / f"{name}.service", is_system) for name in names]


def _unused(home: Home, *, is_system: bool) -> Unit:
    """Nor may it hide a unit of the same name in another of systemd's directories."""
    for unit in _candidates(home, is_system=is_system):
        asking = "show", "--property=FragmentPath", "--value", unit.path.name
        if not os.path.lexists(unit.path) and not os.path.exists(_systemctl(is_system, *asking)):
            return unit
    raise HomeError(f"There is a {unit.path.name} that raidpoly did not write. Rename that unit.")


def _require_systemd(is_system: bool) -> None:
    try:
        _systemctl(is_system, "show-environment")
    except HomeError as error:
        other = "Log in as this user directly, or give --system. " * (not is_system)
        raise HomeError(
            f"systemd cannot be reached: {error} {other}"
            "Without systemd, have cron or your init system run: raidpoly service run"
        ) from None


def _require_rights(home: Home, unit: Unit, verb: str) -> None:
    if unit.is_system and not os.access(unit.path.parent, os.W_OK):
        raise HomeError(f"A system unit needs root. Run: {_as_root(home, verb)}")


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(draft := path.with_name(f".{path.name}.new"), "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fchmod(file.fileno(), 0o644)
        os.fsync(file.fileno())
    draft.rename(path)
    sync_directory(path.parent)


def _systemctl(is_system: bool, *arguments: str) -> str:
    command = ["systemctl", *["--user"] * (not is_system), *arguments]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=CALL_SECONDS
        )
    except FileNotFoundError:
        raise HomeError("systemctl is not installed.") from None
    except subprocess.TimeoutExpired:
        raise HomeError(f"`{shlex.join(command)}` did not finish.") from None
    if done.returncode:
        raise HomeError(f"`{shlex.join(command)}` failed ({' '.join(done.stderr.split())}).")
    return done.stdout.strip()


def _quote(text: str) -> str:
    return '"{}"'.format(text.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%"))
