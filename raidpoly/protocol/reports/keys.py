"""Access keys."""

from typing import Literal

from msgspec import Struct

RoleName = Literal["read-only", "read-write", "admin"]


class Key(Struct, frozen=True):
    access_key: str
    name: str
    role: str
    buckets: list[str] | None
    """None for all of them."""
    created_ns: int | None
    """None for the administrator's key, which is in the coordinator's settings."""


class NewKey(Key, frozen=True):
    secret_key: str
    """Told once, here."""
