"""What an access key allows."""

from dataclasses import dataclass
from enum import IntEnum

from coordinator.errors import ForbiddenError


class Role(IntEnum):
    TICKET = 0
    """May only be exchanged for a sign-in to the console."""
    READ_ONLY = 1
    READ_WRITE = 2
    ADMIN = 3

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


@dataclass(frozen=True)
class Identity:
    access_key: str
    role: Role
    buckets: frozenset[str] | None = None
    """None for all of them."""

    def sees(self, bucket: str) -> bool:
        return self.buckets is None or bucket in self.buckets

    def require(self, role: Role, bucket: str | None = None) -> None:
        """With no bucket, the admin role is required over the whole cluster."""
        if self.role < role:
            raise ForbiddenError(f"This needs a {role} key, and this key is {self.role}.")
        if bucket is not None and not self.sees(bucket):
            raise ForbiddenError(f"This key is not allowed the bucket {bucket!r}.")
        if bucket is None and role is Role.ADMIN and self.buckets is not None:
            raise ForbiddenError("This needs an admin key that is not limited to buckets.")
