"""Why the store refuses a request. The S3 and admin APIs each put these in their own words."""

from raidpoly.errors import RaidpolyError


class RefusedError(RaidpolyError):
    """The request cannot be met as it stands; trying again will not help."""


class NoSuchBucketError(RefusedError):
    def __init__(self, bucket: str) -> None:
        super().__init__(f"There is no bucket {bucket!r}. List the buckets with: raidpoly ls")
        self.bucket = bucket


class NoSuchKeyError(RefusedError):
    def __init__(self, bucket: str, key: str) -> None:
        super().__init__(f"There is no object {key!r} in {bucket}. Look with: raidpoly ls {bucket}")
        self.key = key


class NoSuchUploadError(RefusedError):
    def __init__(self) -> None:
        super().__init__("The upload was completed, aborted or has expired. Start a new one.")


class NotFoundError(RefusedError):
    """No such job, disk, node or route."""


class ForbiddenError(RefusedError):
    """The caller is known, and may not do this."""


class NodeRefusedError(RefusedError):
    """A node may not be a member under the name it gives."""


class BucketExistsError(RefusedError):
    def __init__(self, bucket: str) -> None:
        super().__init__(f"The bucket {bucket} exists already.")


class BucketNotEmptyError(RefusedError):
    def __init__(self, bucket: str) -> None:
        super().__init__(f"The bucket {bucket} holds objects. Delete them first.")
        self.bucket = bucket


class UnavailableError(RaidpolyError):
    """The cluster cannot do this now; it may later."""


class TooFewDisksError(UnavailableError):
    def __init__(self, needed: int, have: int, others: list[str]) -> None:
        super().__init__(
            f"This write needs {needed} disks and only {have} can take it. "
            f"Unavailable: {'; '.join(others) or 'the cluster has no other disks'}. "
            "Bring disks back or add some, and try again."
        )


class CatalogUnavailableError(UnavailableError):
    """A write that ends this way may or may not have been committed."""


class CatalogDamagedError(CatalogUnavailableError):
    """What the catalog holds is not what was written to it. An I/O error is never this."""

    def __init__(self, evidence: str) -> None:
        super().__init__(
            f"The catalog is damaged: {evidence}. Nothing has been deleted. Run: raidpoly recover"
        )
