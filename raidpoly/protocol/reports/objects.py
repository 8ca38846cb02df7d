"""The report of put, get and rm."""

from msgspec import Struct


class Mishap(Struct):
    name: str
    reason: str


class BatchReport(Struct):
    objects: int = 0
    size_bytes: int = 0
    seconds: float = 0.0
    failed: int = 0
    failures: list[Mishap] = []
    """The first thousand, as is `skipped`. Standard error has them all."""
    skipped: list[Mishap] = []
