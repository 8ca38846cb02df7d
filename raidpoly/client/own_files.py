"""Recognises the files of the cluster in use, which must not be stored in that cluster.

They hold the administrator's key, and the disks grow with every byte of them that is stored.
"""

import contextlib
import os
from pathlib import Path

from raidpoly.client.connection import Connection
from raidpoly.client.errors import RequestError
from raidpoly.client.home import Home
from raidpoly.client.transport import Transport, text_of
from raidpoly.errors import RaidpolyError
from raidpoly.shards.marker import MARKER, read_marker

_HOME, _DISK = "the home of this cluster", "a disk of this cluster"


class OwnFiles:
    def __init__(self, cluster_id: str | None, places: dict[Path, str]) -> None:
        """`places` describes the paths that are known to be the cluster's, whatever they hold."""
        self._cluster_id = cluster_id
        # By device and inode, which links and bind mounts do not change.
        self._places = {found: what for path, what in places.items() if (found := _identity(path))}

    def reason(self, path: Path, *, resolve: bool) -> str | None:
        """Why the path is left out, if it is. With `resolve`, what it lies in counts too."""
        if what := self._describe(path):
            return f"it is {what}"
        for parent in Path(os.path.realpath(path)).parents if resolve else ():
            if what := self._describe(parent):
                return f"it is in {what}"
        return None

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
