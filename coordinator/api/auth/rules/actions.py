"""The things that a request can do, by the names that policies give them, and what each takes."""

from dataclasses import dataclass
from enum import Enum, auto

from coordinator.catalog.access.identity import Role


class AclGrant(Enum):
    """The part of a canned ACL that allows an action."""

    BUCKET_READ = auto()
    BUCKET_WRITE = auto()
    OBJECT_READ = auto()


@dataclass(frozen=True, slots=True)
class Action:
    name: str
    """As in a policy, without the `s3:`."""
    role: Role
    """The least role that allows it. No policy or ACL can grant what takes the admin role."""
    acl: AclGrant | None = None
    on_version: "Action | None" = None
    """What it is when the request names a version."""
    sees_object: bool = False
    """Whether the tags and the ACL of the stored object count."""
    is_deniable: bool = True
    """False for what an administrator needs to undo a policy that locks everyone out."""

    def given(self, version: str | None) -> "Action":
        return self.on_version if self.on_version and version is not None else self


_READ, _WRITE, _ADMIN = Role.READ_ONLY, Role.READ_WRITE, Role.ADMIN


def _on_object(name: str, role: Role, acl: AclGrant | None = None) -> Action:
    on_version = Action(name.replace("Object", "ObjectVersion"), role, acl, sees_object=True)
    return Action(name, role, acl, on_version, sees_object=True)


LIST_ALL_BUCKETS = Action("ListAllMyBuckets", _READ)
CREATE_BUCKET = Action("CreateBucket", _WRITE)
DELETE_BUCKET = Action("DeleteBucket", _WRITE)
GET_BUCKET_LOCATION = Action("GetBucketLocation", _READ)
LIST_BUCKET = Action("ListBucket", _READ, AclGrant.BUCKET_READ)
LIST_VERSIONS = Action("ListBucketVersions", _READ, AclGrant.BUCKET_READ)
LIST_UPLOADS = Action("ListBucketMultipartUploads", _READ, AclGrant.BUCKET_READ)
GET_BUCKET_ACL = Action("GetBucketAcl", _READ)
PUT_BUCKET_ACL = Action("PutBucketAcl", _WRITE)
# As in S3, the action that sets a configuration also deletes it.
GET_CORS = Action("GetBucketCORS", _READ)
PUT_CORS = Action("PutBucketCORS", _WRITE)
GET_BUCKET_TAGGING = Action("GetBucketTagging", _READ)
PUT_BUCKET_TAGGING = Action("PutBucketTagging", _WRITE)
GET_ENCRYPTION = Action("GetEncryptionConfiguration", _READ)
PUT_ENCRYPTION = Action("PutEncryptionConfiguration", _WRITE)
GET_VERSIONING = Action("GetBucketVersioning", _READ)
GET_LOCK_CONFIGURATION = Action("GetBucketObjectLockConfiguration", _READ)
GET_LIFECYCLE = Action("GetLifecycleConfiguration", _READ)

# These decide who else gets in.
GET_POLICY = Action("GetBucketPolicy", _ADMIN, is_deniable=False)
PUT_POLICY = Action("PutBucketPolicy", _ADMIN, is_deniable=False)
DELETE_POLICY = Action("DeleteBucketPolicy", _ADMIN, is_deniable=False)
GET_POLICY_STATUS = Action("GetBucketPolicyStatus", _READ)
GET_PUBLIC_ACCESS_BLOCK = Action("GetBucketPublicAccessBlock", _ADMIN)
PUT_PUBLIC_ACCESS_BLOCK = Action("PutBucketPublicAccessBlock", _ADMIN, is_deniable=False)
GET_OWNERSHIP = Action("GetBucketOwnershipControls", _READ)
PUT_OWNERSHIP = Action("PutBucketOwnershipControls", _ADMIN)

# These destroy history, or change its protection.
DELETE_VERSION = Action("DeleteObjectVersion", _ADMIN)
"""In a bucket that has never been versioned, this is judged as DELETE_OBJECT."""
BYPASS_GOVERNANCE = Action("BypassGovernanceRetention", _ADMIN)
PUT_VERSIONING = Action("PutBucketVersioning", _ADMIN)
PUT_LOCK_CONFIGURATION = Action("PutBucketObjectLockConfiguration", _ADMIN)
PUT_LIFECYCLE = Action("PutLifecycleConfiguration", _ADMIN)

GET_OBJECT = _on_object("GetObject", _READ, AclGrant.OBJECT_READ)
GET_OBJECT_ATTRIBUTES = _on_object("GetObjectAttributes", _READ, AclGrant.OBJECT_READ)
GET_OBJECT_ACL = _on_object("GetObjectAcl", _READ)
PUT_OBJECT_ACL = _on_object("PutObjectAcl", _WRITE)
GET_OBJECT_TAGGING = _on_object("GetObjectTagging", _READ)
PUT_OBJECT_TAGGING = _on_object("PutObjectTagging", _WRITE)
DELETE_OBJECT_TAGGING = _on_object("DeleteObjectTagging", _WRITE)
GET_RETENTION = Action("GetObjectRetention", _READ)
PUT_RETENTION = Action("PutObjectRetention", _WRITE)
GET_LEGAL_HOLD = Action("GetObjectLegalHold", _READ)
PUT_LEGAL_HOLD = Action("PutObjectLegalHold", _WRITE)
PUT_OBJECT = Action("PutObject", _WRITE, AclGrant.BUCKET_WRITE)
ACL_OF_NEW_OBJECT = Action("PutObjectAcl", _WRITE, AclGrant.BUCKET_WRITE)
TAGS_OF_NEW_OBJECT = Action("PutObjectTagging", _WRITE, AclGrant.BUCKET_WRITE)
DELETE_OBJECT = Action("DeleteObject", _WRITE, AclGrant.BUCKET_WRITE, DELETE_VERSION)
ABORT_UPLOAD = Action("AbortMultipartUpload", _WRITE, AclGrant.BUCKET_WRITE)
LIST_PARTS = Action("ListMultipartUploadParts", _READ)

# S3 has these too, so policies that were written for it name them.
_OF_OTHER_FEATURES = (
    *(
        f"{verb}{feature}"
        for verb in ("Get", "Put")
        for feature in (
            "AccelerateConfiguration",
            "AnalyticsConfiguration",
            "BucketLogging",
            "BucketNotification",
            "BucketRequestPayment",
            "BucketWebsite",
            "IntelligentTieringConfiguration",
            "InventoryConfiguration",
            "MetricsConfiguration",
            "ReplicationConfiguration",
        )
    ),
    "DeleteBucketWebsite",
    "GetObjectTorrent",
    "GetObjectVersionForReplication",
    "GetObjectVersionTorrent",
    "ObjectOwnerOverrideToBucketOwner",
    "ReplicateDelete",
    "ReplicateObject",
    "ReplicateTags",
    "RestoreObject",
)

_ALL = [action for action in list(globals().values()) if isinstance(action, Action)]
_ALL += [action.on_version for action in _ALL if action.on_version]

NAMES = frozenset({*(action.name for action in _ALL), *_OF_OTHER_FEATURES})
# Otherwise a role would get round a Deny of GetObject by naming the object's version.
ALSO_DENIED = {action.name: action.on_version.name for action in _ALL if action.on_version} | {
    LIST_BUCKET.name: LIST_VERSIONS.name
}
NAMES_THAT_SEE_OBJECTS = frozenset(action.name for action in _ALL if action.sees_object)
