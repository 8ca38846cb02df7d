"""Server-side encryption. It is the whole cluster's, so a bucket or a request cannot opt out."""

from aiohttp import web

from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import document, element, respond
from coordinator.api.s3.errors import S3Error, invalid_argument, not_configured, not_implemented
from coordinator.catalog.transactions.keyring import Keyring, Phase

HEADER = "x-amz-server-side-encryption"
ALGORITHM = "AES256"

_OTHER_ALGORITHMS = ("aws:kms", "aws:kms:dsse", "aws:fsx")
_WRITES = frozenset(
    {"PutObject", "PostObject", "CreateMultipartUpload", "UploadPart", "UploadPartCopy"}
)
# While a cluster is being converted, these may be about data that is still plain.
_OF_STORED_DATA = frozenset({"GetObject", "HeadObject", "CopyObject", "CompleteMultipartUpload"})


def confirmation(ring: Keyring, operation: str) -> dict[str, str]:
    """The headers of an answer that succeeds."""
    is_complete = ring.state is not None and ring.state.phase is Phase.COMPLETE
    if (ring.encrypts and operation in _WRITES) or (is_complete and operation in _OF_STORED_DATA):
        return {HEADER: ALGORITHM}
    return {}


def require_available(call: Call, algorithm: str | None) -> None:
    if algorithm is None:
        return
    if call.request.method in ("GET", "HEAD"):
        raise invalid_argument(HEADER, algorithm, f"{HEADER} belongs on a write, not on a read.")
    if algorithm in _OTHER_ALGORITHMS:
        raise not_implemented(f"encryption with KMS ({algorithm})", HEADER)
    if algorithm != ALGORITHM:
        raise invalid_argument(HEADER, algorithm, f"The encryption algorithm must be {ALGORITHM}.")
    if not call.cluster.catalog.keyring.encrypts:
        raise S3Error(
            "NotImplemented",
            "This cluster is not encrypted. Nothing was changed. Its operator can run: "
            "raidpoly encryption enable",
            {"Header": HEADER},
        )


async def get_bucket_encryption(call: Call) -> web.StreamResponse:
    call.settings()
    if not call.cluster.catalog.keyring.encrypts:
        code = "ServerSideEncryptionConfigurationNotFoundError"
        raise not_configured(code, "encryption configuration", call.bucket)
    default = element("ApplyServerSideEncryptionByDefault", SSEAlgorithm=ALGORITHM)
    rule = element("Rule", default, BucketKeyEnabled="false")
    return respond(document("ServerSideEncryptionConfiguration", rule))


async def put_bucket_encryption(call: Call) -> web.StreamResponse:
    """It can ask for nothing but what holds already."""
    call.settings()
    root = await read_document(call, "ServerSideEncryptionConfiguration")
    defaults = root.findall("Rule/ApplyServerSideEncryptionByDefault")
    if len(defaults) != 1 or not (algorithm := defaults[0].findtext("SSEAlgorithm", "").strip()):
        raise S3Error("MalformedXML", "Give one rule, with an SSEAlgorithm.")
    require_available(call, algorithm)
    if key := defaults[0].findtext("KMSMasterKeyID"):
        raise invalid_argument("KMSMasterKeyID", key, f"{ALGORITHM} takes no KMS key.")
    return web.Response()


async def delete_bucket_encryption(call: Call) -> web.StreamResponse:
    """As in S3, that leaves the bucket with the default, which is to encrypt."""
    call.settings()
    return web.Response(status=204)
