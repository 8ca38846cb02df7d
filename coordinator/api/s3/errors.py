"""S3's error codes, and the store's refusals put in them."""

from collections.abc import Mapping

from coordinator import errors
from coordinator.api import pacing
from coordinator.api.auth.errors import AuthenticationError, Fields
from coordinator.api.auth.rules.form_policy import MalformedFormPolicyError
from coordinator.api.auth.rules.patterns import MalformedPolicyError
from coordinator.api.auth.rules.public_access import AclsDisabledError
from coordinator.api.dates import format_http_date
from raidpoly.errors import RaidpolyError
from raidpoly.shards.reader import UnreadableError
from raidpoly.shards.records import version_text

VERSION_HEADER, MARKER_HEADER = "x-amz-version-id", "x-amz-delete-marker"

# Any other code is a 400.
_STATUS = {
    **dict.fromkeys(
        ("AccessDenied", "InvalidAccessKeyId", "RequestTimeTooSkewed", "SignatureDoesNotMatch"), 403
    ),
    **dict.fromkeys(("NoSuchBucket", "NoSuchKey", "NoSuchUpload", "NoSuchVersion"), 404),
    "QuotaExceeded": 403,
    "MethodNotAllowed": 405,
    **dict.fromkeys(("BucketAlreadyExists", "BucketNotEmpty", "InvalidBucketState"), 409),
    "MissingContentLength": 411,
    "PreconditionFailed": 412,
    "InvalidRange": 416,
    "InternalError": 500,
    "NotImplemented": 501,
    **dict.fromkeys(("ServiceUnavailable", "SlowDown"), 503),
}

_CODES: list[tuple[type[Exception], str]] = [
    (errors.NoSuchKeyError, "NoSuchKey"),
    (errors.NoSuchBucketError, "NoSuchBucket"),
    (errors.NoSuchUploadError, "NoSuchUpload"),
    (errors.BucketStateError, "InvalidBucketState"),
    (errors.QuotaExceededError, "QuotaExceeded"),
    (errors.ForbiddenError, "AccessDenied"),
    (errors.BucketNotEmptyError, "BucketNotEmpty"),
    (pacing.SlowClientError, "RequestTimeout"),
    (pacing.IncompleteBodyError, "IncompleteBody"),
    (MalformedPolicyError, "MalformedPolicy"),
    (MalformedFormPolicyError, "InvalidPolicyDocument"),
    (AclsDisabledError, "AccessControlListNotSupported"),
    (errors.RefusedError, "InvalidRequest"),
    (errors.UnavailableError, "ServiceUnavailable"),
    (UnreadableError, "ServiceUnavailable"),
]
_ABOUT_AN_UPLOAD = ("NoSuchUpload", "InvalidPart", "InvalidPartOrder")


class S3Error(errors.RefusedError):
    def __init__(
        self,
        code: str,
        message: str,
        fields: Fields | None = None,
        *,
        status: int = 0,
        headers: dict[str, str] | None = None,
    ) -> None:
        super().__init__(message)
        self.code = code
        self.fields = dict(fields or {})
        self.status = status or _STATUS.get(code, 400)
        self.headers = headers or {}


def not_implemented(what: str, header: str | None = None) -> S3Error:
    message = f"raidpoly does not implement {what}. Nothing was changed."
    return S3Error("NotImplemented", message, {"Header": header})


def not_configured(code: str, what: str, bucket: str) -> S3Error:
    return S3Error(code, f"The bucket has no {what}.", {"BucketName": bucket}, status=404)


def invalid_argument(name: str, value: str | None, message: str) -> S3Error:
    return S3Error("InvalidArgument", message, {"ArgumentName": name, "ArgumentValue": value})


def marker_headers(version: str) -> dict[str, str]:
    return {MARKER_HEADER: "true", VERSION_HEADER: version_text(version)}


def translate(error: Exception, query: Mapping[str, str]) -> S3Error:
    refusal = _as_s3_error(error)
    if refusal.code in _ABOUT_AN_UPLOAD:
        refusal.fields["UploadId"] = query.get("uploadId")
    return refusal


def _as_s3_error(error: Exception) -> S3Error:
    if isinstance(error, S3Error):
        return error
    if isinstance(error, AuthenticationError):
        return S3Error(error.code, str(error), error.fields)
    if not isinstance(error, RaidpolyError):
        return S3Error("InternalError", "The coordinator failed. Its log has this request's id.")
    code = next((code for kind, code in _CODES if isinstance(error, kind)), "InternalError")
    if isinstance(error, errors.NoSuchKeyError):
        headers = {} if error.marker is None else marker_headers(error.marker)
        return S3Error(code, str(error), {"Key": error.key}, headers=headers)
    if isinstance(error, errors.NoSuchVersionError):
        fields = {"Key": error.key, "VersionId": version_text(error.version)}
        return S3Error("NoSuchVersion", str(error), fields)
    if isinstance(error, errors.DeleteMarkerError):
        modified = format_http_date(error.modified_ns // 10**9)
        headers = {**marker_headers(error.version), "Last-Modified": modified, "Allow": "DELETE"}
        fields = {"ResourceType": "DeleteMarker"}
        return S3Error("MethodNotAllowed", str(error), fields, headers=headers)
    if isinstance(error, errors.NoSuchBucketError | errors.BucketNotEmptyError):
        return S3Error(code, str(error), {"BucketName": error.bucket})
    return S3Error(code, str(error))
