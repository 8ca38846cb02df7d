"""Two coordinators and some nodes, each on a host of its own, and PostgreSQL with a standby.

To a drill's faults and checks it looks like a LocalCluster, whose coordinator is the first.
"""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

from raidpoly.client.admin import Admin
from raidpoly.client.connection import Connection
from raidpoly.client.home import LocalDisk
from raidpoly.client.running import COORDINATOR
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.status import Status
from raidpoly.protocol.signing import Credentials
from raidpoly.shards.marker import read_marker
from raidpoly.simulation.drill import SETTINGS
from tests.hosts.network import SUBNET, Network
from tests.live import wait_for
from tests.postgres import Postgres
from tests.rig import ACCESS_KEY, SECRET_KEY
from tests.services import SECRETS

BIN = Path(sys.executable).parent
COORDINATORS = COORDINATOR, "second"
DATABASE_HOST = f"{SUBNET}.254"
PATIENCE_SECONDS = 90


class Site:
    def __init__(self, root, profile, nodes, workers):
        self.root, self.logs = root, root / "logs"
        self.logs.mkdir()
        self.nodes = [f"node{number}" for number in range(nodes)]
        network = Network()
        self.hosts = {name: network.add_host() for name in [*COORDINATORS, *self.nodes]}
        self.connections = {
            name: Connection(
                f"http://{self.hosts[name].address}:9440", Credentials(ACCESS_KEY, SECRET_KEY)
            )
            for name in COORDINATORS
        }
        self.connection = self.connections[COORDINATOR]
        self.processes = {}
        self.releases = dict.fromkeys(self.hosts, None)
        """For each, the variables that make it run an earlier release."""
        self.primary = self._start_database()
        self._add_standby()
        self._settings = SETTINGS | {
            "profile": profile,
            "catalog": self.primary.url("postgres", self.standby),
            "shutdown_seconds": 2,
        }
        self._workers = workers

    @property
    def disks(self):
        paths = {node: self.root / node for node in self.nodes}
        return [LocalDisk(node, str(path), read_marker(path).disk) for node, path in paths.items()]

    def kill(self, *names):
        for name in names:
            self.processes[name].kill()
            self.processes[name].wait()

    def stop(self, *names):
        for name in names:
            self.processes[name].terminate()
        for name in names:
            assert self.processes[name].wait(PATIENCE_SECONDS) == 0, f"{name} did not stop well"

    def is_running(self, name):
        return name in self.processes and self.processes[name].poll() is None

    def restart(self, *names, wait=True):
        """Start those that are not running, by default of all."""
        names = names or list(self.hosts)
        for name in names:
            if not wait:  # Those have been told to die, which may take them a moment.
                self.processes[name].wait(PATIENCE_SECONDS)
            if not self.is_running(name):
                self._start(name)
        if wait:
            for coordinator in filter(self.is_running, COORDINATORS):
                self._wait_until_it_reaches(coordinator, set(names).intersection(self.nodes))

    def fail_over(self):
        """The standby takes over, and commits nothing until it has a standby of its own."""
        old, self.primary = self.primary, self.standby
        old.crash()
        self.primary.promote()
        self._add_standby(old.port)

    def close(self):
        self.kill(*self.processes)
        for name, server in {"primary": self.primary, "standby": self.standby}.items():
            server.crash()
            (self.logs / f"{name}.log").write_bytes((server.root / "log").read_bytes())

    def _start_database(self, primary=None, port=None):
        server = Postgres(tempfile.mkdtemp(dir=self.root), primary, DATABASE_HOST)
        server.port = port or server.port
        server.start()
        return server

    def _add_standby(self, port=None):
        self.standby = self._start_database(self.primary, port)
        self.primary.wait_for_standby()

    def _start(self, name):
        host, release = self.hosts[name], self.releases[name]
        variables = os.environ | SECRETS | (release or {})
        if name in COORDINATORS:
            command = [BIN / "raidpoly-coordinator"]
            settings = self._settings | ({} if release else {"workers": self._workers})
            variables |= {f"RAIDPOLY_{key.upper()}": str(value) for key, value in settings.items()}
        else:
            command = [BIN / "raidpoly-node", self.root / name, "--name", name, "--allow-faults"]
            command += [f"--coordinator={each.endpoint}" for each in self.connections.values()]
            command += ["--port=9441", *["--format"] * (name not in self.processes)]
        with open(self.logs / f"{name}.log", "ab") as log:
            self.processes[name] = host.start(
                *command, "--host", host.address, env=variables, stdout=log, stderr=log
            )

    def _wait_until_it_reaches(self, coordinator, nodes):
        admin = Admin(self.connections[coordinator])

        def reaches():
            assert self.is_running(coordinator), f"{coordinator} has ended"
            with contextlib.suppress(RaidpolyError):
                status = admin.get("status", Status)
                heard = {node.name for node in status.nodes if node.online}
                return nodes <= heard & {disk.node for disk in status.disks}

        wait_for(reaches, PATIENCE_SECONDS)
