"""Decides which directories may become a home's disks, and formats them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from raidpoly.client.home import Config, Home, HomeError, LocalDisk, holds_disk
from raidpoly.errors import RaidpolyError
from raidpoly.shards.marker import MARKER, common_cluster, format_disk, read_marker
from raidpoly.shards.profile import DEFAULT_PROFILE, Profile

Directories = Iterable[str | Path]

_PROFILES_FOR_FEW_DISKS = {2: Profile(1, 1), 3: Profile(2, 1), 4: Profile(2, 2), 5: Profile(3, 2)}


def fitting_profile(disk_count: int) -> Profile:
    return _PROFILES_FOR_FEW_DISKS.get(disk_count, DEFAULT_PROFILE)


def create_home(
    home: Home,
    directories: Directories = (),
    profile: Profile = DEFAULT_PROFILE,
    key_file: Path | None = None,
) -> Config:
    """A new cluster on empty or absent directories; with none, on n of them under the home.

    Formats all of them or none.
    """
    paths = _resolve(directories) or [
        home.path / "disks" / f"disk{number + 1}" for number in range(profile.n)
    ]
    require_enough(len(paths), profile)
    _require_apart(home, paths)
    for path in paths:
        if read_marker(path):
            raise HomeError(
                f"{path} is a disk of a cluster that {home.path} does not know. Set RAIDPOLY_HOME "
                "to that cluster's home or, if it is lost, run: raidpoly recover DISK_DIR..."
            )
    config = Config(profile=str(profile))
    config.remember_key_file(key_file)
    with home.locked():
        _require_unused(home)
        if home.catalog_file.exists():
            raise HomeError(
                f"{home.path} has a catalog, but has lost its {home.config_file.name}. To bring "
                "the cluster back, run: raidpoly recover DISK_DIR... For a new cluster, set "
                "RAIDPOLY_HOME to a new place."
            )
        try:
            for path in paths:
                config.remember(path, format_disk(path, config.cluster_id).disk)
            home.save(config)
        except BaseException:
            # Nothing was ever stored on these, and their markers would block a second try.
            for disk in config.disks:
                Path(disk.path, MARKER).unlink()
            raise
    return config


def adopt_disks(
    home: Home,
    directories: Directories,
    profile: Profile = DEFAULT_PROFILE,
    node_names: Mapping[str, str] | None = None,
) -> Config:
    """A new home, with a new secret and keys, around the disks of one existing cluster.

    Writes to none of them. `node_names` gives nodes their earlier names, by disk id.
    """
    paths = _resolve(directories)
    _require_apart(home, paths)
    markers = {}
    for path in paths:
        if (marker := read_marker(path)) is None:
            raise HomeError(f"{path} is not a disk. Check its mount, or leave it out.")
        markers[path] = marker
    if not markers:
        raise HomeError("No marker can be read. To get the files back, run: raidpoly rescue")
    if (cluster := common_cluster(markers.values())) is None:
        clusters = {marker.cluster for marker in markers.values()}
        raise HomeError(f"These are disks of {len(clusters)} clusters. Give those of one.")
    config = Config(cluster_id=cluster, profile=str(profile))
    names = node_names or {}
    numbers = (name.removeprefix("node") for name in names.values())
    config.nodes_named = max((int(n) for n in numbers if n.isdecimal()), default=0)
    for path, marker in markers.items():
        if twin := next((disk for disk in config.disks if disk.id == marker.disk), None):
            raise twins_error(path, twin.path)
        name = names.get(marker.disk)
        taken = any(disk.node == name for disk in config.disks)
        config.remember(path, marker.disk, None if taken else name)
    with home.locked():
        _require_unused(home)
        home.save(config)
    return config


def enter_disk(home: Home, config: Config, directory: str | Path, node: str | None) -> LocalDisk:
    """Add a directory to the config: an empty one is formatted, one of this cluster is kept."""
    (path,) = _resolve([directory])
    if known := next((disk for disk in config.disks if disk.path == str(path)), None):
        raise HomeError(
            f"{path} is already the directory of disk {known.id}. "
            f"If that disk is dead, run: raidpoly disk replace {known.id} NEW_DIR"
        )
    _require_apart(home, [path, *(Path(disk.path) for disk in config.disks)])
    marker = read_marker(path) or format_disk(path, config.cluster_id)
    if not marker.is_of(config.cluster_id):
        raise HomeError(f"{path} is a disk of another cluster. Give an empty directory.")
    if any(disk.id == marker.disk for disk in config.disks):
        raise HomeError(
            f"{path} holds disk {marker.disk} or a copy of it. Give an empty directory."
        )
    return config.remember(path, marker.disk, node)


def follow_disks(config: Config, directories: Directories) -> None:
    """Check that each directory is remembered, or holds a remembered disk that has moved."""
    remembered = {disk.path for disk in config.disks}
    moves: dict[str, str] = {}
    for path in _resolve(directories):
        if str(path) in remembered:
            continue
        marker = read_marker(path)
        if marker is None or all(disk.id != marker.disk for disk in config.disks):
            raise HomeError(
                f"{path} is not one of this cluster's disks. To add it, start the cluster with a "
                "bare `raidpoly up` and run: raidpoly disk add. For a second cluster, set "
                "RAIDPOLY_HOME to another directory."
            )
        if moves.setdefault(marker.disk, str(path)) != str(path):
            raise twins_error(path, moves[marker.disk])
        for place in remembered:
            if holds_disk(place, marker.disk) and not path.samefile(place):
                raise HomeError(
                    f"{path} holds a copy of disk {marker.disk}, which is still in {place}. Leave "
                    "the copy out. If it is to take over, first unmount or rename the original."
                )
    config.disks = [LocalDisk(d.node, moves.get(d.id, d.path), d.id) for d in config.disks]


def twins_error(one: str | Path, other: str | Path) -> HomeError:
    return HomeError(f"One of {one} and {other} is a copy of the other. Give only the newer.")


def is_present(config: Config, disk: LocalDisk) -> bool:
    """Whether its directory holds a disk of the cluster. Mounts may have swapped places."""
    try:
        marker = read_marker(Path(disk.path))
    except RaidpolyError:
        return False
    return marker is not None and marker.is_of(config.cluster_id)


def require_enough(count: int, profile: Profile) -> None:
    if count < profile.n:
        smaller = f", or choose --profile {count - 1}+1" if count > 1 else ""
        raise HomeError(
            f"Profile {profile} needs {profile.n} disks, and there are {count}. "
            f"Give more directories{smaller}."
        )


def _resolve(directories: Directories) -> list[Path]:
    return [Path(directory).expanduser().resolve() for directory in directories]


def _require_apart(home: Home, paths: Sequence[Path]) -> None:
    for at, path in enumerate(paths):
        if not str(path).isprintable():
            raise HomeError(f"{str(path)!a} has unprintable characters. Rename the directory.")
        if home.path.is_relative_to(path):
            raise HomeError(f"{path} holds the home, {home.path}. Give a directory beside it.")
        for other in paths[:at]:
            if path.is_relative_to(other) or other.is_relative_to(path):
                raise HomeError(f"{path} and {other} overlap. Give each disk its own directory.")


def _require_unused(home: Home) -> None:
    if home.exists():
        raise HomeError(f"{home.path} holds a cluster already. Set RAIDPOLY_HOME to a new place.")
