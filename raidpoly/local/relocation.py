"""Makes a home that was copied or moved a cluster of its own, or refuses it."""

import contextlib
import fcntl
from pathlib import Path

from raidpoly.client.home import Config, Home, HomeError
from raidpoly.shards.marker import MARKER


def claim_home(home: Home, config: Config, spare_port: int) -> list[str]:
    """Note in the config that it belongs to this home now. Returns what its owner should know."""
    former = config.saved_in
    if former is None or former == home.path:
        return []
    is_copy = _holds_cluster(Home(former), config) and not former.samefile(home.path)
    if is_copy:
        _require_unshared(home, config, former)
        config.port, config.network, config.local_port = spare_port, None, 0
    config.former_homes.append(config.home)
    config.home = home.name
    # The copy of a home that was running may have outlived its directory, but not its processes.
    if not is_copy and not home.launch_file.exists():
        return []
    config.cluster_secret = Config().cluster_secret
    if is_copy:
        return [f"{home.path} is a copy of {former}. From now on it is a cluster of its own."]
    return [
        f"The home was moved from {former} without being stopped, so the cluster has a new "
        "secret. A node that had joined it needs a new token: raidpoly node add NAME"
    ]


def require_unserved(home: Home, config: Config) -> None:
    """For a home whose own processes have ended. A node locks the marker of its disk."""
    for disk in config.disks:
        with contextlib.suppress(OSError), open(Path(disk.path, MARKER), "rb") as marker:
            try:
                fcntl.flock(marker, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                raise HomeError(
                    f"Another process is serving {disk.path}. If {home.path} is a copy of another "
                    "home, use only one of the two. Otherwise stop that process first."
                ) from None


def _holds_cluster(other: Home, config: Config) -> bool:
    """Even if its config is damaged, or cannot be read."""
    try:
        return any(config.cluster_id.encode() in file.read_bytes() for file in other.config_files)
    except OSError as error:
        return isinstance(error, PermissionError)


def _require_unshared(home: Home, config: Config, original: Path) -> None:
    with contextlib.suppress(OSError):
        if home.catalog_file.samefile(Home(original).catalog_file):
            raise HomeError(
                f"{home.path} is a copy of {original} whose files are links to the original's. "
                "Remove it, and copy again with: cp -a"
            )
    homes = [home.path, original, *config.former_paths]
    outside = [p for disk in config.disks if not (p := Path(disk.path)).is_relative_to(home.path)]
    outside += [p for p in _other_disks(home, config) if not any(map(p.is_relative_to, homes))]
    if outside:
        raise HomeError(
            f"{home.path} is a copy of {original}, and both would write to the disk {outside[0]}. "
            f"Set RAIDPOLY_HOME to the original. To use the copy in its place, stop the original "
            f"and rename its {home.config_file.name} and {home.spare_config_file.name}."
        )


def _other_disks(home: Home, config: Config) -> list[Path]:
    """Those that only the catalog knows: of nodes that joined, or added to a node by name."""
    own = [disk.id for disk in config.disks]
    blanks = ", ".join("?" * len(own))
    query = f"SELECT path FROM disks WHERE membership <> 'removed' AND id NOT IN ({blanks})"
    return [Path(path) for path in home.ask_catalog(query, *own)]
