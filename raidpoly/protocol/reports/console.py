"""Signing in to the console, and sharing from it."""

from msgspec import Struct


class Ticket(Struct, frozen=True, kw_only=True):
    ticket: str
    """ACCESS_KEY.SECRET_KEY of a key that can do one thing, once: sign in."""
    lifetime_seconds: float


class Link(Struct, frozen=True, kw_only=True):
    """What `raidpoly console` prints."""

    url: str
    lifetime_seconds: float


class SignIn(Struct, frozen=True, kw_only=True):
    """An expiring key with the rights of the key that it was made from."""

    access_key: str
    secret_key: str
    role: str
    buckets: list[str] | None
    """None for all of them."""
    lifetime_seconds: float
    signed_in_with: str | None = None
    """The lasting access key."""


class ShareLink(Struct, frozen=True, kw_only=True):
    url: str
    expires_ns: int
