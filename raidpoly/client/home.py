"""The home: the directory that holds a local cluster's identity, keys, catalog and logs."""

import contextlib
import errno
import fcntl
import os
import secrets
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import msgspec
from msgspec import Struct, field

from raidpoly.errors import NewerFormatError, RaidpolyError
from raidpoly.filesystem import redundant_file
from raidpoly.filesystem.ballast import Ballast, is_shortage
from raidpoly.filesystem.durability import sync_directory
from raidpoly.shards.marker import read_marker
from raidpoly.shards.profile import DEFAULT_PROFILE, Profile

HOME_FORMAT = 2
DEFAULT_PORT = 9440
HOST = "127.0.0.1"


class HomeError(RaidpolyError):
    """The home, or the local cluster, cannot be used as asked."""


class DamagedHomeError(HomeError):
    def __init__(self, config_file: Path) -> None:
        super().__init__(
            f"{config_file} is damaged, and holds no good copy. "
            "Restore it, or run: raidpoly recover DISK_DIR..."
        )


class LocalDisk(Struct, frozen=True):
    """A disk, and the name of the node that serves it and nothing else."""

    node: str
    path: str
    id: str


class Network(Struct, frozen=True):
    """Where a cluster serves other machines. Its files are kept as their `path_name`."""

    host: str
    certificate: str = ""
    key: str = ""
    authority: str = ""

    @property
    def scheme(self) -> str:
        return "https" if self.certificate else "http"

    @property
    def certificate_path(self) -> Path | None:
        return _path_named(self.certificate)

    @property
    def key_path(self) -> Path | None:
        return _path_named(self.key)

    @property
    def authority_path(self) -> Path | None:
        return _path_named(self.authority)


class Config(Struct, kw_only=True):
    """What is not given is made up, so `Config()` is a new cluster without disks."""

    format: int = HOME_FORMAT
    cluster_id: str = field(default_factory=lambda: secrets.token_hex(8))
    cluster_secret: str = field(default_factory=lambda: secrets.token_hex(32))
    access_key: str = field(default_factory=lambda: "RP" + secrets.token_hex(9).upper())
    secret_key: str = field(default_factory=lambda: secrets.token_hex(20))
    port: int = DEFAULT_PORT
    profile: str = str(DEFAULT_PROFILE)
    disks: list[LocalDisk] = []
    nodes_named: int = 0
    """Only grows, so that a forgotten node's name is never given to another."""
    home: str = ""
    """The `Home.name` under which it was last used. Unknown for format 1."""
    former_homes: list[str] = []
    """Where it was copied or moved from, until the catalog has followed."""
    key_file: str = ""
    """Where the key file was last, in the form of `home`."""
    network: Network | None = None
    local_port: int = 0
    """For plain HTTP on 127.0.0.1, if `network` takes up `port` there."""
    workers: int = 0
    """The coordinator's setting."""

    @property
    def saved_in(self) -> Path | None:
        return _path_named(self.home)

    @property
    def former_paths(self) -> list[Path]:
        return [path for name in self.former_homes if (path := _path_named(name))]

    @property
    def key_file_path(self) -> Path | None:
        return _path_named(self.key_file)

    def remember_key_file(self, path: Path | None) -> None:
        self.key_file = path_name(path)

    @property
    def endpoint(self) -> str:
        """For this machine."""
        return f"http://{HOST}:{self.local_port or self.port}"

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
        # No number of copies in one file outlives a cut near its start.
        self.spare_config_file = self.path / "cluster.spare.json"
        self.catalog_file = self.path / "catalog.sqlite"
        self.run_directory = self.path / "run"
        self.launch_file = self.run_directory / "launch.json"
        self.restarts_file = self.run_directory / "restarts.json"
        self.log_directory = self.path / "logs"
        self.ballast = Ballast(self.catalog_file)
        self.name = quote(os.fsencode(self.path))
        """Its path, in a form that JSON can hold whatever its bytes."""

    def exists(self) -> bool:
        """Whether it holds a cluster, running or not."""
        return bool(self.config_files)

    @property
    def config_files(self) -> list[Path]:
        """Those that are there."""
        return [path for path in (self.config_file, self.spare_config_file) if path.exists()]

    def owns(self, catalog: Path) -> bool:
        return catalog == self.catalog_file and self.exists()

    def load(self) -> Config:
        """Damage is mended on the way, unless another process is changing the file."""
        try:
            reading = redundant_file.read(self.config_file)
        except FileNotFoundError:
            if not self.exists():
                raise HomeError(
                    f"There is no cluster in {self.path}. Start one with: raidpoly up"
                ) from None
            reading = redundant_file.Reading(None, intact=False, content=b"")
        # In format 1 the number has no checksum, and every later format has copies.
        if not reading.fields and (config := _parse(fields_of_format_1(reading.content) or {})):
            self._locate_disks(config)
            config.cluster_id = _cluster_of_disks(config) or config.cluster_id
            return config
        fields = reading.fields or self._spare_fields() or {}
        if (version := fields.get("format", 0)) > HOME_FORMAT:
            raise NewerFormatError(str(self.config_file), version, HOME_FORMAT)
        if (config := _parse(fields)) is None:
            raise DamagedHomeError(self.config_file)
        self._locate_disks(config)
        if not reading.intact:
            with contextlib.suppress(OSError), self.locked(wait=False):
                if (
                    not self.config_file.exists()
                    or self.config_file.read_bytes() == reading.content
                ):
                    self.save(config)
        return config

    def save(self, config: Config) -> None:
        """Atomic and durable. To change a config that others may change too, use `editing`."""
        config.home = config.home or self.name
        disks = [LocalDisk(d.node, _relative(d.path, self.path), d.id) for d in config.disks]
        stored = msgspec.structs.replace(config, disks=disks)
        content = redundant_file.encode(msgspec.to_builtins(stored))
        for path in self.spare_config_file, self.config_file:
            self.write_private(path, content)

    def _spare_fields(self) -> dict[str, Any] | None:
        try:
            return redundant_file.read(self.spare_config_file).fields
        except OSError:
            return None

    @contextlib.contextmanager
    def editing(self) -> Iterator[Config]:
        """The config, under the lock; saved unless the block raises."""
        with self.locked():
            config = self.load()
            yield config
            self.save(config)

    @contextlib.contextmanager
    def locked(self, name: str = "config", *, wait: bool = True) -> Iterator[None]:
        """Excludes other processes and threads. Not re-entrant. May raise BlockingIOError."""
        path = self.run_directory / f"{name}.lock"
        with self.explaining_failures():
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.run_directory.mkdir(mode=0o700, exist_ok=True)
            descriptor = _open_lock(path)
        with open(descriptor, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield

    def write_private(self, path: Path, content: bytes) -> None:
        """Replace a file with one that only its owner can read."""
        draft = path.with_name(f"{path.name}.new")

        def write() -> None:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft.unlink(missing_ok=True)
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.rename(path)
            sync_directory(path.parent)

        with self.explaining_failures():
            self.ballast.spend_on(write)

    @contextlib.contextmanager
    def explaining_failures(self) -> Iterator[None]:
        """For writes to the home."""
        try:
            yield
        except OSError as error:
            if is_shortage(error):
                cause = "its file system is full. Free some space or inodes there"
            elif error.errno == errno.EROFS:
                cause = "its file system is read-only. Check the drive and mount it read-write"
            elif isinstance(error, PermissionError):
                cause = "it is read-only for this user. Check its owner and permissions"
            else:
                cause = f"{error.strerror}. Check its drive and its files"
            raise HomeError(
                f"Cannot write to the home, {self.path}: {cause}, and try again."
            ) from None

    def ask_catalog(self, query: str, *values: str) -> list[str]:
        """One column, unverified. Empty if the catalog cannot be read."""
        import sqlite3

        uri = f"{self.catalog_file.as_uri()}?mode=ro"
        with (
            contextlib.suppress(sqlite3.Error, UnicodeError),
            contextlib.closing(sqlite3.connect(uri, uri=True)) as database,
        ):
            return [str(value) for (value,) in database.execute(query, values)]
        return []

    def _locate_disks(self, config: Config) -> None:
        """Those inside the home are stored by relative paths, except in format 1."""
        former = None if config.home else self._former_place(config)
        config.home = config.home or (Home(former) if former else self).name
        config.disks = [
            LocalDisk(d.node, str(self.path / _relative(d.path, former)), d.id)
            for d in config.disks
        ]

    def _former_place(self, config: Config) -> Path | None:
        """Format 1 does not say where its home was, but the disks that came along show it."""
        if any(Path(disk.path).is_relative_to(self.path) for disk in config.disks):
            return None
        for disk in config.disks:
            for place in Path(disk.path).parents:
                if holds_disk(self.path / Path(disk.path).relative_to(place), disk.id) and (
                    os.path.exists(place / self.config_file.name)
                    or not holds_disk(disk.path, disk.id)
                ):
                    return place
        return None


def _open_lock(path: Path) -> int:
    """A home that has turned read-only can still be locked, and so stopped."""
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError:
        if not path.exists():
            raise
        return os.open(path, os.O_RDONLY)


def path_name(path: Path | None) -> str:
    """Links are not followed: a file that is renewed may be a link that moves on."""
    return quote(os.fsencode(os.path.abspath(path))) if path else ""


def _path_named(name: str) -> Path | None:
    return Path(os.fsdecode(unquote_to_bytes(name))) if name else None


def _relative(path: str, directory: Path | None) -> str:
    if directory and Path(path).is_relative_to(directory):
        return str(Path(path).relative_to(directory))
    return path


def holds_disk(directory: str | Path, disk_id: str) -> bool:
    with contextlib.suppress(RaidpolyError, OSError, ValueError):
        return (marker := read_marker(Path(directory))) is not None and marker.disk == disk_id
    return False


def fields_of_format_1(content: bytes) -> dict[str, Any] | None:
    """Of a file from before there were copies, which is plain JSON."""
    if b'"blake3"' in content:
        return None
    try:
        return msgspec.json.decode(content, type=dict)
    except (msgspec.MsgspecError, UnicodeError):
        return None


def _parse(fields: dict[str, Any]) -> Config | None:
    fields = fields | {"format": HOME_FORMAT}
    optional = {"home", "former_homes", "key_file", "network", "local_port", "workers"}
    if set(Config.__struct_fields__) - optional - fields.keys():
        return None
    try:
        config = msgspec.convert(fields, Config)
        Profile.parse(config.profile)
    except (msgspec.MsgspecError, RaidpolyError, ValueError):
        return None
    return config if len({disk.node for disk in config.disks}) == len(config.disks) else None


def _cluster_of_disks(config: Config) -> str | None:
    """The cluster that most of the remembered disks name."""
    votes: Counter[str] = Counter()
    for disk in config.disks:
        with contextlib.suppress(RaidpolyError, OSError, ValueError):
            if (marker := read_marker(Path(disk.path))) and marker.disk == disk.id:
                votes[marker.cluster] += 1
    return next((id_ for id_, count in votes.items() if 2 * count > len(config.disks)), None)
