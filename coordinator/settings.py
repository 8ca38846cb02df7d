"""A coordinator's settings."""

import ipaddress
from typing import Annotated

from msgspec import Meta, field

from raidpoly.errors import RaidpolyError
from raidpoly.service.settings import Period, Port, Required, Seconds, ServiceSettings
from raidpoly.service.workers.count import MAX_WORKERS
from raidpoly.shards.geometry import MAX_SEGMENT_BYTES
from raidpoly.shards.profile import DEFAULT_PROFILE, Profile

PREFIX = "RAIDPOLY_"
MIN_BUFFER_BYTES = 16 << 20


def _check_networks(networks: list[str]) -> None:
    for network in networks:
        try:
            ipaddress.ip_network(network, strict=False)
        except ValueError:
            raise RaidpolyError(
                f"{network[:60]!a} is not an address, or a network like 10.0.0.0/8."
            ) from None


class Settings(ServiceSettings, frozen=True, kw_only=True):
    access_key: Required
    """With `secret_key`, the administrator's key. It works whatever the catalog holds."""
    secret_key: Required
    catalog: Required
    """The path of a SQLite file, or a postgresql:// URL."""
    port: Port = 9440
    local_port: Port = 0
    """If set, it also serves plain HTTP on 127.0.0.1, and waits for `host` if that is not up."""
    workers: Annotated[int, Meta(ge=0, le=MAX_WORKERS)] = 0
    """How many processes serve. 0 for as many as suit the machine's cores."""
    profile: Annotated[str, Meta(extra={"check": Profile.parse})] = str(DEFAULT_PROFILE)
    """For new buckets."""
    narrow_writes: bool = True
    """Whether writes go on at a narrower profile while only k disks work."""
    key_file: str = ""
    """The file that wraps the cluster's key. A new cluster that has one keeps no shares."""
    encrypt: bool = True
    """Whether a new cluster is encrypted. It has no effect on one that exists."""
    segment_bytes: Annotated[int, Meta(gt=0, le=MAX_SEGMENT_BYTES)] = MAX_SEGMENT_BYTES
    lease_seconds: Period = 15.0
    """How long a silent coordinator keeps its jobs."""
    job_interval_seconds: Period = 2.0
    """The pause between passes of repair and garbage collection."""
    repair_grace_seconds: Seconds = 600.0
    """How long a disk may be away before its shards are rebuilt elsewhere."""
    background_share: Annotated[float, Meta(gt=0, le=1)] = 0.15
    """The share of time that background work takes while clients are active."""
    background_bytes_per_second: Annotated[float, Meta(ge=0)] = 0.0
    """0 for no limit."""
    scrub_period_seconds: Period = 7 * 86400.0
    """How often everything is audited in the background."""
    garbage_delay_seconds: Seconds = 600.0
    upload_expiry_seconds: Period = 7 * 86400.0
    domain: str = "localhost"
    """Requests to BUCKET.DOMAIN name their bucket by the host."""
    allow_public_access: bool = True
    """If false, nothing can be made public, and what was made so is not."""
    trusted_proxies: Annotated[list[str], Meta(extra={"check": _check_networks})] = field(
        default_factory=list
    )
    """The addresses or networks whose X-Forwarded-For and X-Forwarded-Proto a policy believes."""
    client_timeout_seconds: Period = 60.0
    """How long a client's connection may stand idle."""
    max_requests: Annotated[int, Meta(gt=0)] = 1024
    """S3 requests under way at once. More are answered SlowDown."""
    max_buffer_bytes: Annotated[int, Meta(ge=MIN_BUFFER_BYTES)] = 1 << 30
    """What S3 requests under way may hold in memory. More are answered SlowDown."""
    shutdown_seconds: Seconds = 20.0

    def __repr__(self) -> str:
        return f"Settings(cluster_id={self.cluster_id!r})"
