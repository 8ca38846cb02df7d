"""What the watchdog of a detached cluster has had to do, in words."""

import time

import msgspec

from raidpoly.client.home import Home
from raidpoly.client.running import WATCHDOG, RunningProcesses
from raidpoly.wording import count_text

TOLD_FOR_SECONDS = 86400


class _Restarts(msgspec.Struct):
    count: int = 0
    last_ns: int = 0
    problem: str = ""
    """Why the latest attempt started no process at all."""
    pause_seconds: float = 0.0


def restart_warnings(home: Home) -> list[str]:
    """For a cluster whose coordinator is running."""
    processes, warnings = RunningProcesses(home), []
    for name, restarts in sorted(_history(home).items()):
        if processes.has_died(name):
            warnings.append(describe_death(home, name))
        elif processes.pid(name) and 0 <= time.time() - restarts.last_ns / 1e9 < TOLD_FOR_SECONDS:
            when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(restarts.last_ns / 1e9))
            warnings.append(
                f"The {name} process ended, and was restarted {count_text(restarts.count, 'time')}"
                f", last at {when}. See: raidpoly logs {name}"
            )
    if not processes.pid(WATCHDOG):
        warnings.append(
            "The watchdog has ended, so nothing restarts a process that dies. Run: raidpoly up"
        )
    return warnings


def describe_death(home: Home, name: str) -> str:
    processes, restarts = RunningProcesses(home), _history(home).get(name, _Restarts())
    cause = restarts.problem or f"Its last words were: {processes.last_words(name)}"
    if not processes.pid(WATCHDOG):
        return f"The {name} process has ended. {cause} Start it with: raidpoly up"
    if not restarts.count:
        return f"The {name} process has ended, and is about to be restarted. {cause}"
    return (
        f"The {name} process has ended, after {count_text(restarts.count, 'attempt')} to restart "
        f"it. {cause} The next comes within {max(restarts.pause_seconds, 1):g} s, or at once "
        "with: raidpoly up"
    )


def _history(home: Home) -> dict[str, _Restarts]:
    """It is only told, and never acted on, so a damaged file counts as an empty one."""
    try:
        return msgspec.json.decode(home.restarts_file.read_bytes(), type=dict[str, _Restarts])
    except (OSError, msgspec.MsgspecError, UnicodeError):
        return {}
