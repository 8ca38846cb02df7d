"""Why the store refuses a request. The S3 and admin APIs each put these in their own words."""

from raidpoly.errors import RaidpolyError


class RefusedError(RaidpolyError):
    """The request cannot be met as it stands; trying again will not help."""


class NoSuchBucketError(RefusedError):
    def __init__(self, bucket: str) -> None:
        super().__init__(f"There is no bucket {bucket!r}. List the buckets with: raidpoly ls")
        self.bucket = bucket


class NoSuchKeyError(RefusedError):
    def __init__(self, bucket: str, key: str, marker: str | None = None) -> None:
        look = f"raidpoly ls {bucket}" + ("" if marker is None else " --versions")
        super().__init__(f"There is no object {key!r} in {bucket}. Look with: {look}")
        self.key = key
        self.marker = marker
        """The version id of the delete marker that hides it."""


class NoSuchVersionError(RefusedError):
    def __init__(self, bucket: str, key: str, version: str) -> None:
        super().__init__(
            f"{key!r} has no version {version or 'null'}. "
            f"Look with: raidpoly ls {bucket} --versions"
        )
        self.key = key
        self.version = version


class DeleteMarkerError(RefusedError):
    def __init__(self, version: str, modified_ns: int) -> None:
        super().__init__("That version is a delete marker, which has no content. Choose another.")
        self.version = version
        self.modified_ns = modified_ns


class NoSuchUploadError(RefusedError):
    def __init__(self) -> None:
        super().__init__("The upload was completed, aborted or has expired. Start a new one.")


class NotFoundError(RefusedError):
    """No such job, disk, node or route."""


class ForbiddenError(RefusedError):
    """The caller is known, and may not do this."""


class LockedError(ForbiddenError):
    """A retention or a legal hold forbids it."""


class BucketStateError(RefusedError):
    """The bucket's versioning or object lock rules it out."""


class NodeRefusedError(RefusedError):
    """A node may not be a member under the name it gives."""


class BucketExistsError(RefusedError):
    def __init__(self, bucket: str) -> None:
        super().__init__(f"The bucket {bucket} exists already.")


class BucketNotEmptyError(RefusedError):
    def __init__(self, bucket: str, holds: str = "objects. Delete them first.") -> None:
        super().__init__(f"The bucket {bucket} holds {holds}")
        self.bucket = bucket


class QuotaExceededError(RefusedError):
    def __init__(self, bucket: str) -> None:
        super().__init__(
            f"This would take the bucket {bucket} over its quota, which counts old versions and "
            "unfinished uploads too. Delete some, or run: "
            f"raidpoly bucket set {bucket} --quota SIZE"
        )


class UnavailableError(RaidpolyError):
    """The cluster cannot do this now; it may later."""


class TooFewDisksError(UnavailableError):
    def __init__(self, needed: int, have: int, others: list[str]) -> None:
        super().__init__(
            f"This write needs {needed} disks and only {have} can take it. "
            f"Unavailable: {'; '.join(others) or 'the cluster has no other disks'}. "
            "Bring disks back or add some, and try again."
        )


class ThresholdTooHighError(UnavailableError):
    def __init__(self, k: int) -> None:
        super().__init__(
            f"With this profile any {k} disks must give the key back, and the disks have yet to "
            "take such shares. See `raidpoly encryption status`, and try again."
        )
        self.k = k


class CatalogUnavailableError(UnavailableError):
    """A write that ends this way may or may not have been committed."""


class CatalogDamagedError(CatalogUnavailableError):
    """What the catalog holds is not what was written to it. An I/O error is never this."""

    def __init__(self, evidence: str) -> None:
        super().__init__(
            f"The catalog is damaged: {evidence}. Nothing has been deleted. Run: raidpoly recover"
        )
