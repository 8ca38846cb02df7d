"""Runs a home's cluster as real processes: one coordinator, and one node for each disk."""

import contextlib
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import msgspec

from raidpoly.client.admin import Admin
from raidpoly.client.connection import Connection, local_connection
from raidpoly.client.errors import UnreachableError
from raidpoly.client.home import Config, Home, HomeError, LocalDisk, fields_of_format_1
from raidpoly.client.running import COORDINATOR, START_BYTES, WATCHDOG
from raidpoly.errors import RaidpolyError
from raidpoly.filesystem import redundant_file
from raidpoly.local import network, relocation
from raidpoly.local.disks import create_home, enter_disk, is_present
from raidpoly.local.network import spare_port as spare_port
from raidpoly.local.processes import Processes
from raidpoly.protocol.node_secret import LAUNCHED, node_secret
from raidpoly.protocol.reports.status import Status
from raidpoly.shards.profile import DEFAULT_PROFILE, Profile

READY_SECONDS = 60.0
# How long a disk whose node answers may stay offline before the cluster counts as up without it.
DISK_SECONDS = 3.0
NODE_TUNING = ("RAIDPOLY_NODE_PROBE_SECONDS",)
NODE_IMPORTS = ("nodes.command", "nodes.lifecycle")

Settings = Mapping[str, str | int | float | bool]


class Launch(msgspec.Struct, frozen=True):
    """How the cluster was started, so that any process restarts its parts alike."""

    allow_faults: bool
    variables: dict[str, str]
    own_secrets: bool = False
    """Not if release 1.0 started it, whose coordinator knows only the cluster's secret."""


class _ExitedError(HomeError):
    pass


class LocalCluster:
    """A handle on a home's cluster, whichever process started it.

    Every method blocks; from a coroutine, call it through `asyncio.to_thread`. A process is named
    by its node's name, or COORDINATOR.
    """

    def __init__(self, home: Home) -> None:
        self.home = home
        self.processes = Processes(home)
        self._lifeline: int | None = None

    @property
    def disks(self) -> list[LocalDisk]:
        return self.home.load().disks

    @property
    def connection(self) -> Connection:
        """For `Admin(connection)`; its fields are what an S3 client needs."""
        return local_connection(self.home)

    @property
    def running(self) -> bool:
        return self.processes.pid(COORDINATOR) is not None

    @property
    def wanted(self) -> bool:
        """Whether it has been started and not stopped since, whatever became of its processes."""
        return self.home.launch_file.exists()

    @property
    def is_up(self) -> bool:
        """Whether it is running, or lacks nothing that `restart` cannot bring back."""
        if not self.wanted or self.running:
            return self.wanted
        config = self.home.load()
        ports = {config.port, config.local_port or config.port}
        return bool(self.processes.pid(WATCHDOG)) and all(network.is_free(config, p) for p in ports)

    @property
    def allows_faults(self) -> bool:
        return self.wanted and self._launch().allow_faults

    @property
    def passing_settings(self) -> list[str]:
        """The names of those that it was started with, and that the home does not remember."""
        if not self.running or not self.wanted:
            return []
        return sorted(self._launch().variables) + ["--allow-faults"] * self.allows_faults

    def claim_home(self) -> list[str]:
        """Part a home that was copied from its original, or refuse it. Returns warnings.

        `start` does this too.
        """
        if self.home.load().saved_in == self.home.path or self.running:
            return []
        with self.home.editing() as config:
            return relocation.claim_home(self.home, config, spare_port())

    def start(
        self,
        *,
        detach: bool = False,
        port: int | None = None,
        allow_faults: bool = False,
        settings: Settings | None = None,
        discard: bool = False,
    ) -> Status:
        """Start everything, and return once the disks that are present are online.

        If detached, a process that dies is restarted. If not, the cluster ends when this process
        does, however that happens, and with `discard` the home is then removed. Without `port`,
        the remembered one is used, or another if that is taken. `settings` are the coordinator's,
        by field name.
        """
        variables = {k: v for k, v in os.environ.items() if _is_tuning(k) and not discard}
        variables |= {f"RAIDPOLY_{name.upper()}": str(v) for name, v in (settings or {}).items()}
        self.claim_home()
        with self.home.locked("processes"):
            if self.running:
                raise HomeError("The cluster is running already. Stop it with: raidpoly down")
            self._end_all(kill=False)
            relocation.require_unserved(self.home, self.home.load())
            launch = Launch(allow_faults, variables, own_secrets=True)
            encoded = redundant_file.encode(msgspec.to_builtins(launch))
            while True:
                with self.home.editing() as config:
                    network.settle_ports(config, port)
                self.home.write_private(self.home.launch_file, encoded)
                names = [COORDINATOR, *(disk.node for disk in config.disks)]
                try:
                    self._spawn_watchdog("restart") if detach else self._attach(discard)
                    self._spawn(config, names)
                    status = self._wait_until_ready(names)
                    if config.former_homes and status.catalog != "damaged":
                        with self.home.editing() as config:
                            config.former_homes = []
                    return status
                except BaseException as error:
                    self._end_all(kill=True)
                    # Another program may have taken the port since it was tried.
                    if not isinstance(error, _ExitedError) or network.is_free(config, config.port):
                        raise

    def stop(self, *, kill: bool = False) -> None:
        """End every process. Requests under way get time to finish, unless `kill`."""
        if (self.home.run_directory / "processes.lock").exists() or self.processes.running():
            with self.home.locked("processes"):
                self._end_all(kill=kill)

    def kill(self, *names: str) -> None:
        """SIGKILL these processes, and return once they are gone. They stay so until `restart`."""
        self._require_known(names)
        with self.home.locked("processes"):
            self.processes.end(names, kill=True)

    def restart(self, *names: str, wait: bool = True) -> None:
        """Start those of these processes that are not running; with no names, all that are not.

        With `wait`, returns once the coordinator, if it is running, has them online.
        """
        self._require_known(names)
        with self.home.locked("processes"):
            if not self.wanted:
                raise HomeError("The cluster is not running. Start it with: raidpoly up")
            config = self.home.load()
            wanted = names or [COORDINATOR, *(disk.node for disk in config.disks)]
            if not self.processes.pid(WATCHDOG):
                self._spawn_watchdog("restart")
            self._spawn(config, [name for name in wanted if not self.processes.pid(name)])
        if wait and self.running:
            self._wait_until_ready(wanted)

    def restart_dead(self, names: Collection[str], unless: Collection[str]) -> list[str]:
        """For the watchdog. Returns those that it started, and gives up on the others that died."""
        # `down` may end the watchdog and remove the home while this waits for the lock.
        with contextlib.suppress(BlockingIOError), self.home.locked("processes", wait=False):
            config = self.home.load()
            known = {COORDINATOR, *(disk.node for disk in config.disks)} if self.wanted else set()
            dead = [name for name in names if self.processes.has_died(name)]
            started = [name for name in dead if name in known and name not in unless]
            self.processes.end(set(dead) - set(started))
            self._spawn(config, started)
            return started
        return []

    def add_disk(self, directory: str | Path, node: str | None = None) -> LocalDisk:
        """Format an empty directory and remember it. On a running cluster, it is online on return.

        To reuse a remembered directory, `forget_disk` it first; `node` then keeps its name.
        """
        with self.home.editing() as config:
            disk = enter_disk(self.home, config, directory, node)
        if self.running:
            self.restart(disk.node)
        return disk

    def forget_disk(self, disk: str) -> LocalDisk:
        """End a disk's node and never start it again. The directory and catalog are left alone."""
        found = self.find_disk(disk)
        with self.home.locked("processes"):
            with self.home.editing() as config:
                config.disks = [other for other in config.disks if other != found]
            self.processes.end([found.node])
        return found

    def find_disk(self, text: str) -> LocalDisk:
        """By its id, its node's name or its directory."""
        for disk in self.disks:
            if text in (disk.id, disk.node) or Path(text).resolve() == Path(disk.path):
                return disk
        raise HomeError(f"The local cluster has no disk {text!r}. List them with: raidpoly status")

    def _require_known(self, names: Collection[str]) -> None:
        if unknown := set(names) - {COORDINATOR, *(disk.node for disk in self.disks)}:
            raise HomeError(
                f"The local cluster has no node {min(unknown)!r}. List them with: raidpoly status"
            )

    def _attach(self, discard: bool) -> None:
        reading, self._lifeline = os.pipe()
        try:
            self._spawn_watchdog("discard" if discard else "keep", reading)
        finally:
            os.close(reading)

    def _spawn_watchdog(self, fate: str, stdin: int = subprocess.DEVNULL) -> None:
        self.home.ballast.make_room(START_BYTES)
        with contextlib.suppress(OSError):
            self.home.restarts_file.unlink()
        arguments = ["-m", "raidpoly.local.watchdog", str(self.home.path), fate]
        self.processes.spawn(WATCHDOG, arguments, _inherited_variables(), stdin)

    def _end_all(self, *, kill: bool) -> None:
        # A home that cannot be written must still stop.
        with contextlib.suppress(OSError):
            self.home.launch_file.unlink()
        self.processes.end_services(kill=kill)
        # systemd takes SIGTERM for a clean end, and would undo any other.
        self.processes.end([WATCHDOG], kill=kill)
        if self._lifeline is not None:
            os.close(self._lifeline)
            self._lifeline = None

    def _launch(self) -> Launch:
        reading = redundant_file.read(self.home.launch_file)
        try:
            return msgspec.convert(reading.fields or fields_of_format_1(reading.content), Launch)
        except msgspec.ValidationError:
            return Launch(allow_faults=False, variables={})

    def _spawn(self, config: Config, names: Collection[str]) -> None:
        launch = self._launch()
        for_nodes = {k: v for k, v in launch.variables.items() if k in NODE_TUNING}
        tuning = {k: v for k, v in launch.variables.items() if k not in NODE_TUNING}
        self.home.ballast.make_room(START_BYTES)
        # Secrets travel in the environment: any user can read a process's arguments.
        shared = _inherited_variables() | {"RAIDPOLY_CLUSTER_ID": config.cluster_id}
        if COORDINATOR in names:
            own = {
                "RAIDPOLY_CLUSTER_SECRET": config.cluster_secret,
                "RAIDPOLY_ACCESS_KEY": config.access_key,
                "RAIDPOLY_SECRET_KEY": config.secret_key,
                "RAIDPOLY_CATALOG": str(self.home.catalog_file),
                "RAIDPOLY_KEY_FILE": str(config.key_file_path or ""),
                **network.coordinator_variables(config),
            }
            flags = [f"--port={config.port}", f"--profile={config.profile}"]
            flags += [f"--workers={config.workers}"] * bool(config.workers)
            self.processes.spawn(COORDINATOR, ["-m", "coordinator", *flags], shared | tuning | own)
        disks = [disk for disk in config.disks if disk.node in names]
        with contextlib.ExitStack() as stack:
            if len(disks) > 1:
                imports = [*NODE_IMPORTS, *["nodes.api.faults"] * launch.allow_faults]
                stack.enter_context(self.processes.forking("nodes", imports, shared | for_nodes))
            for disk in disks:
                flags = [f"--name={disk.node}", f"--coordinator={config.endpoint}"]
                flags += ["--allow-faults"] * launch.allow_faults
                own = {"RAIDPOLY_CLUSTER_SECRET": _secret_of(disk.node, config, launch)}
                self.processes.spawn(
                    disk.node, ["-m", "nodes", disk.path, *flags], shared | for_nodes | own
                )

    def _wait_until_ready(self, names: Collection[str]) -> Status:
        config, admin = self.home.load(), Admin(self.connection)
        deadline = time.monotonic() + READY_SECONDS + len(names)
        patience: float | None = None
        disks = [disk for disk in config.disks if disk.node in names or COORDINATOR in names]
        while True:
            alive = self.processes.running()
            if exited := next((name for name in names if name not in alive), None):
                last_words = self.processes.last_words(exited)
                raise _ExitedError(f"The {exited} process ended. {last_words}")
            expected = [disk for disk in disks if disk.node in alive]
            try:
                status = admin.get("status", Status)
            except RaidpolyError as error:
                problem = str(error)
            else:
                silent = {d.node for d in expected} - {n.name for n in status.nodes if n.online}
                problem = f"No answer from {', '.join(sorted(silent))}."
                if not silent:
                    patience = patience or time.monotonic() + DISK_SECONDS
                    served = {disk.node for disk in status.disks if disk.state != "offline"}
                    ready = all(d.node in served or not is_present(config, d) for d in expected)
                    if (ready and not _is_forming(status)) or time.monotonic() > patience:
                        return status
            if time.monotonic() > deadline:
                raise HomeError(
                    f"The cluster did not come up. {problem} See {self.home.log_directory}"
                )
            time.sleep(0.04)


@contextlib.contextmanager
def throwaway_cluster(
    profile: Profile = DEFAULT_PROFILE,
    *,
    disks: int | None = None,
    allow_faults: bool = False,
    settings: Settings | None = None,
) -> Iterator[LocalCluster]:
    """A running cluster in a temporary home. Nothing of it outlives the block, or this process.

    But if it or the block raises a RaidpolyError, its logs are kept, and the error says where.
    """
    cluster = LocalCluster(Home(tempfile.mkdtemp(prefix="raidpoly-")))
    try:
        paths = [cluster.home.path / f"disk{number + 1}" for number in range(disks or profile.n)]
        create_home(cluster.home, paths, profile)
        with cluster.home.editing() as config:
            config.port = spare_port()
        cluster.start(allow_faults=allow_faults, settings=settings, discard=True)
        yield cluster
    except RaidpolyError as error:
        if cluster.home.log_directory.exists():
            error.args = (_with_kept_logs(error, cluster.home),)
        raise
    finally:
        cluster.stop(kill=True)
        shutil.rmtree(cluster.home.path, ignore_errors=True)


def keep_logs(home: Home, prefix: str = "raidpoly-logs-") -> str:
    """Copy them into a temporary directory that stays."""
    kept = tempfile.mkdtemp(prefix=prefix)
    shutil.copytree(home.log_directory, kept, dirs_exist_ok=True)
    return kept


def _with_kept_logs(error: RaidpolyError, home: Home) -> str:
    kept = keep_logs(home)
    # Its own advice, to run `raidpoly up`, is for a cluster that stays.
    stopped = isinstance(error, UnreachableError)
    message = "The throwaway cluster stopped answering." if stopped else str(error)
    message = message.replace(str(home.log_directory), kept)
    return message if kept in message else f"{message} The logs are kept in {kept}"


def _inherited_variables() -> dict[str, str]:
    return {k: v for k, v in os.environ.items() if not k.startswith(("RAIDPOLY_", "AWS_"))}


def _secret_of(node: str, config: Config, launch: Launch) -> str:
    if not launch.own_secrets:
        return config.cluster_secret
    return node_secret(config.cluster_id, config.cluster_secret, node, LAUNCHED)


def _is_forming(status: Status) -> bool:
    """Whether a new cluster listed its members before the last came, and has yet to do it again."""
    has_every_disk = all(disk.state != "offline" for disk in status.disks)
    return has_every_disk and not status.segments_by_margin and status.degraded_records > 0


def _is_tuning(variable: str) -> bool:
    """Whether it is a setting that the home leaves open."""
    fixed = (
        "NODE_",
        "HOME",
        "CLUSTER_",
        "ACCESS_KEY",
        "SECRET_KEY",
        "CATALOG",
        "CONFIG",
        "TLS_",
        "KEY_FILE",
        "LOCAL_PORT",
    )
    name = variable.removeprefix("RAIDPOLY_")
    return variable in NODE_TUNING or (name != variable and not name.startswith(fixed))
