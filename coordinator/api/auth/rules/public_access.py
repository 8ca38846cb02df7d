"""What is public, and what keeps a bucket from becoming so."""

import json

from msgspec.structs import replace

from coordinator.api.auth.rules import policy
from coordinator.api.auth.rules.policy import parse_policy
from coordinator.errors import ForbiddenError, RefusedError
from raidpoly.shards.bucket_settings import BucketSettings, PublicAccessBlock

PUBLIC_READ, PUBLIC_READ_WRITE = "public-read", "public-read-write"
AUTHENTICATED_READ = "authenticated-read"
SHARED_ACLS = PUBLIC_READ, PUBLIC_READ_WRITE, AUTHENTICATED_READ
# With one owner, each of these is private, which is stored as no ACL.
PRIVATE_ACLS = "private", "bucket-owner-full-control", "bucket-owner-read"
ACLS_DISABLED = "BucketOwnerEnforced"

_NO_BLOCK = PublicAccessBlock()


class AclsDisabledError(RefusedError):
    def __init__(self) -> None:
        super().__init__(
            f"A bucket whose ownership is {ACLS_DISABLED} takes no public ACL. Use a policy."
        )


def block_of(settings: BucketSettings) -> PublicAccessBlock:
    return settings.public_access_block or _NO_BLOCK


def heeds_acls(settings: BucketSettings) -> bool:
    return not block_of(settings).ignore_acls and settings.ownership != ACLS_DISABLED


def heeds_grants_to_everyone(bucket: str, settings: BucketSettings) -> bool:
    is_restricted = block_of(settings).restrict_policy
    return not (is_restricted and parse_policy(settings.policy, bucket).is_public)


def may_be_public(bucket: str, settings: BucketSettings) -> bool:
    """False only if the bucket answers nobody but the keys that a role or its policy names."""
    if heeds_acls(settings) and (settings.acl or settings.has_had_public_objects):
        return True
    return (
        bool(settings.policy)
        and heeds_grants_to_everyone(bucket, settings)
        and any(s.admits_anyone for s in parse_policy(settings.policy, bucket).statements)
    )


def require_shared_acl_allowed(settings: BucketSettings, *, cluster_allows: bool) -> None:
    _require_cluster_allows(cluster_allows)
    if block_of(settings).refuse_acls:
        raise ForbiddenError("The bucket's public access block refuses public ACLs.")
    if settings.ownership == ACLS_DISABLED:
        raise AclsDisabledError


def with_policy(
    bucket: str, settings: BucketSettings, text: str, *, cluster_allows: bool
) -> BucketSettings:
    if parse_policy(text, bucket).is_public:
        _require_cluster_allows(cluster_allows)
        if block_of(settings).refuse_policy:
            raise ForbiddenError("The bucket's public access block refuses a public policy.")
    return replace(settings, policy=text)


def opened(bucket: str, settings: BucketSettings, *, cluster_allows: bool) -> BucketSettings:
    """Anyone may read an object whose key they know. The rest of the policy stays."""
    if block_of(settings).restrict_policy:
        raise ForbiddenError("The bucket's public access block makes it ignore a public policy.")
    grant = {
        "Sid": "PublicRead",
        "Effect": "Allow",
        "Principal": policy.EVERYONE,
        "Action": "s3:GetObject",
        "Resource": f"{policy.ARN_PREFIX}{bucket}/*",
    }
    document = policy.load(settings.policy) if settings.policy else {"Version": policy.VERSION}
    kept = [statement for statement in policy.statements_of(document) if statement != grant]
    text = _written({**document, "Statement": [*kept, grant]})
    return with_policy(bucket, settings, text, cluster_allows=cluster_allows)


def closed(bucket: str, settings: BucketSettings) -> BucketSettings:
    """Nothing is allowed to everyone. Denials and what is allowed to single keys stay."""
    text = settings.policy
    parsed = parse_policy(text, bucket).statements if text else ()
    if any(statement.admits_anyone for statement in parsed):
        document = policy.load(text)
        pairs = zip(policy.statements_of(document), parsed, strict=True)
        kept = [written for written, statement in pairs if not statement.admits_anyone]
        text = _written({**document, "Statement": kept}) if kept else ""
    # The ACLs of objects are in their own records, which are too many to rewrite.
    block = replace(block_of(settings), refuse_acls=True, ignore_acls=True)
    return replace(settings, policy=text, acl="", public_access_block=block)


def _written(document: object) -> str:
    text = json.dumps(document, separators=(",", ":"), ensure_ascii=False)
    return text.encode(errors="backslashreplace").decode()


def _require_cluster_allows(cluster_allows: bool) -> None:
    if not cluster_allows:
        raise ForbiddenError("Nothing can be made public: allow_public_access is off here.")
