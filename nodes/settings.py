"""A node's settings."""

import socket

from msgspec import field

from raidpoly.service.settings import Period, Required, ServiceSettings

PREFIX = "RAIDPOLY_NODE_"
DEFAULT_PROBE_SECONDS = 5.0


class Settings(ServiceSettings, frozen=True, kw_only=True):
    disks: list[str] = field(default_factory=list)
    name: Required = field(default_factory=socket.gethostname)
    zone: str = ""
    advertise: str = ""
    """The URL at which coordinators reach this node, if not host and port."""
    coordinators: list[str] = field(default_factory=list)
    join: str = ""
    """A token from `raidpoly node add`, in place of the id, secret, name and coordinators."""
    format: bool = False
    """Make disks of the directories that are empty."""
    probe_seconds: Period = DEFAULT_PROBE_SECONDS
    """How often each disk is read and written past the caches. That keeps its drive awake."""
    allow_faults: bool = False

    def __repr__(self) -> str:
        return f"Settings(name={self.name!r})"
