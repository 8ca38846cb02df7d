"""The reports of recover and rescue."""

from msgspec import Struct


class Unsaved(Struct, frozen=True, kw_only=True):
    bucket: str
    key: str
    reason: str
    version: str | None = None


class Renamed(Struct, frozen=True, kw_only=True):
    bucket: str
    key: str
    path: str


class RescuedObject(Struct, frozen=True, kw_only=True):
    """One line of the file that `rescue --metadata` writes."""

    bucket: str
    key: str
    etag: str
    modified_ns: int
    headers: dict[str, str]
    tags: dict[str, str]
    version: str | None = None


class SurveyReport(Struct, kw_only=True):
    disks: int = 0
    records_read: int = 0
    objects: int = 0
    """Those brought back whole."""
    size_bytes: int = 0
    unsaved_objects: int = 0
    unsaved: list[Unsaved] = []
    unreadable_records: int = 0
    unclaimed_segments: int = 0
    """No record speaks of these: unfinished uploads, or data whose deletion was under way."""
    warnings: list[str] = []
    conclusive: bool = True
    """False if so many disks were absent or damaged that objects may have gone unseen."""

    @property
    def whole(self) -> bool:
        return self.conclusive and not self.unsaved_objects and not self.unreadable_records


class RecoverReport(SurveyReport, kw_only=True):
    needed: bool = True
    """False if the catalog was up to date, and was left alone."""
    buckets: int = 0
    missing_disks: list[str] = []
    profile: str | None = None
    """The cluster's default, as its disks recorded it."""


class RescueReport(SurveyReport, kw_only=True):
    renamed: list[Renamed] = []
    """Objects whose keys cannot be paths under the target."""
    incomplete_histories: list[str] = []
    """For a rescue of some moment: the versioned buckets that may not tell all, and why."""

    @property
    def whole(self) -> bool:
        return super().whole and not self.incomplete_histories
