"""The watchdog's short-lived helper: starts the dead processes that it is given, and names them."""

import contextlib
import sys

from raidpoly.client.admin import Admin
from raidpoly.client.home import Home
from raidpoly.client.running import COORDINATOR
from raidpoly.errors import RaidpolyError
from raidpoly.local.launcher import LocalCluster
from raidpoly.protocol.reports.status import Status

ASK_SECONDS = 10.0


def main(names: list[str]) -> None:
    cluster = LocalCluster(Home("."))
    try:
        started = cluster.restart_dead(names, unless=_killed_by_simulation(cluster, names))
    except (RaidpolyError, OSError) as error:
        sys.exit(str(error))
    for name in started:
        print(name)


def _killed_by_simulation(cluster: LocalCluster, names: list[str]) -> set[str]:
    """Those stay dead until `simulate restore`. The coordinator notes the fault before the kill."""
    if cluster.allows_faults and names != [COORDINATOR]:
        with contextlib.suppress(RaidpolyError):
            faults = Admin(cluster.connection, ASK_SECONDS).get("status", Status).faults
            return {fault.node for fault in faults if fault.kind == "kill" and fault.node}
    return set()


if __name__ == "__main__":
    main(sys.argv[1:])
