"""The home: the directory that holds a local cluster's identity, keys, catalog and logs."""

import contextlib
import fcntl
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

import msgspec
from msgspec import Struct, field

from raidpoly.durability import sync_directory
from raidpoly.errors import NewerFormatError, RaidpolyError
from raidpoly.profile import DEFAULT_PROFILE

FORMAT = 1
DEFAULT_PORT = 9440
HOST = "127.0.0.1"


class HomeError(RaidpolyError):
    """The home, or the local cluster, cannot be used as asked."""


class LocalDisk(Struct, frozen=True):
    """A disk, and the name of the node that serves it and nothing else."""

    node: str
    path: str
    id: str


class Config(Struct, kw_only=True):
    """What is not given is made up, so `Config()` is a new cluster without disks."""

    format: int = FORMAT
    cluster_id: str = field(default_factory=lambda: secrets.token_hex(8))
    cluster_secret: str = field(default_factory=lambda: secrets.token_hex(32))
    access_key: str = field(default_factory=lambda: "RP" + secrets.token_hex(9).upper())
    secret_key: str = field(default_factory=lambda: secrets.token_hex(20))
    port: int = DEFAULT_PORT
    profile: str = str(DEFAULT_PROFILE)
    disks: list[LocalDisk] = []
    nodes_named: int = 0
    """Only grows, so that a forgotten node's name is never given to another."""

    @property
    def endpoint(self) -> str:
        return f"http://{HOST}:{self.port}"

    def remember(self, path: Path, disk_id: str, node: str | None = None) -> LocalDisk:
        """Enter a disk, under the next free node name unless one is given."""
        while node is None:
            self.nodes_named += 1
            if all(disk.node != f"node{self.nodes_named}" for disk in self.disks):
                node = f"node{self.nodes_named}"
        self.disks.append(LocalDisk(node, str(path), disk_id))
        return self.disks[-1]

    def __repr__(self) -> str:
        return f"Config(cluster_id={self.cluster_id!r})"


class Home:
    """`Home()` is $RAIDPOLY_HOME, or else the platform's data directory."""

    def __init__(self, path: str | Path | None = None) -> None:
        if not (path := path or os.environ.get("RAIDPOLY_HOME")):
            import platformdirs

            path = platformdirs.user_data_dir("raidpoly")
        self.path = Path(path).expanduser().resolve()
        self.config_file = self.path / "cluster.json"
        self.catalog_file = self.path / "catalog.sqlite"
        self.run_directory = self.path / "run"
        self.launch_file = self.run_directory / "launch.json"
        self.log_directory = self.path / "logs"

    def exists(self) -> bool:
        """Whether it holds a cluster, running or not."""
        return self.config_file.exists()

    def owns(self, catalog: Path) -> bool:
        return catalog == self.catalog_file and self.exists()

    def load(self) -> Config:
        try:
            fields = msgspec.json.decode(self.config_file.read_bytes(), type=dict)
            if isinstance(version := fields.get("format"), int) and version > FORMAT:
                raise NewerFormatError(str(self.config_file), version, FORMAT)
            if missing := set(Config.__struct_fields__) - fields.keys():
                raise msgspec.ValidationError(f"{min(missing)} is missing")
            return msgspec.convert(fields, Config)
        except FileNotFoundError:
            raise HomeError(
                f"There is no cluster in {self.path}. Start one with: raidpoly up"
            ) from None
        except (msgspec.MsgspecError, UnicodeError) as error:
            raise HomeError(
                f"{self.config_file} is damaged ({error}). Restore it, or move the home's "
                "files aside and run: raidpoly recover DISK_DIR..."
            ) from None

    def save(self, config: Config) -> None:
        """Atomic and durable. To change a config that others may change too, use `editing`."""
        self.write_private(self.config_file, msgspec.json.format(msgspec.json.encode(config)))

    @contextlib.contextmanager
    def editing(self) -> Iterator[Config]:
        """The config, under the lock; saved unless the block raises."""
        with self.locked():
            config = self.load()
            yield config
            self.save(config)

    @contextlib.contextmanager
    def locked(self, name: str = "config") -> Iterator[None]:
        """Excludes other processes and threads. Not re-entrant."""
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.run_directory.mkdir(mode=0o700, exist_ok=True)
        with open(self.run_directory / f"{name}.lock", "ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def write_private(self, path: Path, content: bytes) -> None:
        """Replace a file with one that only its owner can read."""
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = path.with_name(f"{path.name}.new")
        draft.unlink(missing_ok=True)
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content + b"\n")
            file.flush()
            os.fsync(file.fileno())
        draft.rename(path)
        sync_directory(path.parent)
