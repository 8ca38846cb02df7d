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
    signed_in_with: str | None = None
    """For a sign-in to the console, the key that it acts for."""

    @property
    def principal(self) -> str:
        """The access key by which a policy knows it."""
        return self.signed_in_with or self.access_key

    def sees(self, bucket: str) -> bool:
        return self.buckets is None or bucket in self.buckets

    def lack(self, role: Role, bucket: str | None = None) -> str | None:
        """Why it has not this role. With no bucket, the admin role is over the whole cluster."""
        if self.role < role:
            article = "an" if role is Role.ADMIN else "a"
            return f"This needs {article} {role} key, and this key is {self.role}."
        if bucket is not None and not self.sees(bucket):
            return f"This key is not allowed the bucket {bucket!r}."
        if bucket is None and role is Role.ADMIN and self.buckets is not None:
            return "This needs an admin key that is not limited to buckets."
        return None

    def require(self, role: Role, bucket: str | None = None) -> None:
        if lack := self.lack(role, bucket):
            raise ForbiddenError(lack)
