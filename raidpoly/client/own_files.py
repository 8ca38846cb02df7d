"""Recognises the files of the cluster in use, which transfers must leave alone.

They hold the administrator's key, and the disks grow with every byte of them that is stored. To
fetch a file over one of them, or to delete one, could lose all that the cluster holds.
"""

import contextlib
import functools
import os
from pathlib import Path

from raidpoly.client.connection import Connection
from raidpoly.client.errors import RequestError
from raidpoly.client.home import Home
from raidpoly.client.transport import Transport, text_of
from raidpoly.errors import RaidpolyError
from raidpoly.shards.marker import MARKER, read_marker

_HOME, _DISK = "the home of this cluster", "a disk of this cluster"
_HOME_FILES = "cluster.", "catalog.sqlite"
_KEY_FILE = "the key file of this cluster"


class OwnFiles:
    def __init__(self, cluster_id: str | None, places: dict[Path, str]) -> None:
        """`places` describes the paths that are known to be the cluster's, whatever they hold."""
        self._cluster_id = cluster_id
        # By device and inode, which links and bind mounts do not change.
        self._places = {found: what for path, what in places.items() if (found := _identity(path))}
        self._why_not_in = functools.lru_cache(maxsize=256)(self._why_not_inside)

    def reason(self, path: Path, *, resolve: bool) -> str | None:
        """Why the path is left out, if it is. With `resolve`, what it lies in counts too."""
        if what := self._describe(path):
            return f"it is {what}"
        return self._why_not_inside(Path(os.path.realpath(path)).parent) if resolve else None

    def reason_for_file(self, status: os.stat_result) -> str | None:
        what = self._places.get((status.st_dev, status.st_ino))
        return what and f"it is {what}"

    def require_replaceable(self, path: Path) -> None:
        if not os.path.isfile(path):
            return
        place = Path(os.path.realpath(path)) if path.is_symlink() else path
        reason = self.reason(place, resolve=False)
        if not reason and (inside := self._why_not_in(place.parent)):
            # People keep other files in a home too.
            is_own = inside != f"it is in {_HOME}" or place.name.startswith(_HOME_FILES)
            reason = inside if is_own else None
        if reason:
            raise RaidpolyError(f"{path} is left alone, because {reason}. Give another place.")

    def _why_not_inside(self, directory: Path) -> str | None:
        directory = Path(os.path.realpath(directory))
        found = filter(None, map(self._describe, [directory, *directory.parents]))
        return next((f"it is in {what}" for what in found), None)

    def _describe(self, path: Path) -> str | None:
        if (identity := _identity(path)) in self._places:
            return self._places[identity]
        # What cannot be read is not known to be the cluster's, and a backup keeps what is in doubt.
        with contextlib.suppress(RaidpolyError, OSError):
            if not path.is_dir():
                return None
            marker = read_marker(path) if (path / MARKER).is_file() else None
            if marker and self._cluster_id and marker.is_of(self._cluster_id):
                return _DISK
            home = Home(path.absolute())
            is_home = home.config_file.is_file() and home.catalog_file.exists()
            if is_home and home.load().cluster_id == self._cluster_id:
                return _HOME
        return None


async def own_files(connection: Connection) -> OwnFiles:
    if not (home := connection.home):
        return OwnFiles(await _remote_cluster_id(connection), {})
    config = home.load()
    parts = [home.config_file, home.spare_config_file, home.catalog_file]
    parts += [home.log_directory, home.run_directory]
    places = dict.fromkeys(parts, f"in {_HOME}") | {Path(disk.path): _DISK for disk in config.disks}
    if config.key_file_path:
        places[config.key_file_path] = _KEY_FILE
    return OwnFiles(config.cluster_id, places | {home.path: _HOME})


async def _remote_cluster_id(connection: Connection) -> str | None:
    """A cluster names itself as the owner of its buckets, to a key of any role."""
    async with contextlib.AsyncExitStack() as stack:
        transport = Transport(connection)
        stack.push_async_callback(transport.close)
        try:
            response = await transport.request("GET", query={"max-buckets": "1"})
            owner = (await transport.document(response)).find("{*}Owner")
        except RequestError:
            return None
    return None if owner is None else text_of(owner, "ID")


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
