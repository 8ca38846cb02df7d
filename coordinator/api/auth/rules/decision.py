"""Decides every request, from the key's role, the bucket's policy and the ACLs."""

from collections.abc import Callable
from typing import NamedTuple

from coordinator.api.auth.rules import actions, public_access
from coordinator.api.auth.rules.actions import AclGrant, Action
from coordinator.api.auth.rules.conditions import EXISTING_TAG
from coordinator.api.auth.rules.patterns import Facts
from coordinator.api.auth.rules.policy import EVERYONE, Statement, parse_policy
from coordinator.catalog.access.identity import Identity, Role
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.records import Attributes

# The same for every cause, so that it tells a stranger nothing about the bucket.
UNSIGNED = "The request is not signed, and this is not public. For a local cluster: raidpoly env"


class Question(NamedTuple):
    identity: Identity | None
    """None for a request that is not signed."""
    action: Action
    bucket: str
    """Empty for the service itself."""
    key: str | None = ""
    """Empty for the bucket itself. None for keys that will each be asked about later."""
    facts: Callable[[], Facts] = dict
    """Called only if the bucket has a policy."""
    stored: Attributes | None = None
    """Of the object that the key holds, where the action sees it."""
    judged_elsewhere: tuple[str, ...] = ()
    """Beginnings of the condition keys that another question about the same change settles."""
    is_prefix: bool = False
    """Whether it is about every key that begins with `key`. Then only a role can allow it."""


def refusal(question: Question, settings: BucketSettings, *, allow_public: bool) -> str | None:
    """Why the request is refused, or None if it is allowed.

    A Deny wins. Otherwise the key's role, an Allow or an ACL is enough.
    """
    identity, action = question.identity, question.action
    if action is actions.DELETE_VERSION and not settings.versioning:
        # The one version is the object. There is no history to destroy.
        question = question._replace(action=actions.DELETE_OBJECT)
        return refusal(question, settings, allow_public=allow_public)
    role = _role_for(action, settings)
    lack = lack_of_role(identity, role, question.bucket)
    if not (lack or (settings.policy and action.is_deniable)):
        return None
    matching = _matching(question, settings) if settings.policy else []
    if not all(statement.allows for statement in matching):
        return lack or f"The bucket's policy denies s3:{action.name} to this request."
    if not lack or role is Role.ADMIN or not _can_be_granted(question):
        return lack
    if identity and any(s.allows and identity.principal in s.principals for s in matching):
        return None
    if allow_public and (
        _acl_allows(question, settings)
        or (
            any(statement.admits_anyone for statement in matching)
            and public_access.heeds_grants_to_everyone(question.bucket, settings)
        )
    ):
        return None
    return lack


def lack_of_role(identity: Identity | None, role: Role, bucket: str) -> str | None:
    return identity.lack(role, bucket or None) if identity else UNSIGNED


def _role_for(action: Action, settings: BucketSettings) -> Role:
    if action is actions.DELETE_BUCKET and (
        settings.versioning
        or settings.lifecycle
        or settings.policy
        or settings.public_access_block
        or settings.quota_bytes is not None
    ):
        return Role.ADMIN  # Or a key could shed these, by creating the bucket again.
    # Clients probe for these with any key, and may be told that there is none.
    if (action is actions.GET_POLICY and not settings.policy) or (
        action is actions.GET_PUBLIC_ACCESS_BLOCK and not settings.public_access_block
    ):
        return Role.READ_ONLY
    return action.role


def _can_be_granted(question: Question) -> bool:
    return (
        question.action is not actions.CREATE_BUCKET
        and not question.is_prefix
        and not (question.identity and question.identity.role is Role.TICKET)
    )


def _matching(question: Question, settings: BucketSettings) -> list[Statement]:
    callers = {EVERYONE, question.identity.principal} if question.identity else {EVERYONE}
    statements = [
        statement
        for statement in parse_policy(settings.policy, question.bucket).statements
        if question.action.name in statement.actions
        and callers.isdisjoint(statement.principals) == statement.excludes_principals
    ]
    if not statements:
        return []
    facts = question.facts()
    if question.stored and question.action.sees_object:
        tags = question.stored.tags.items()
        facts = {**facts, **{EXISTING_TAG + name: [value] for name, value in tags}}
    return [
        statement
        for statement in statements
        if _covers(statement, question, facts)
        and all(
            statement.allows
            if condition.key.startswith(question.judged_elsewhere)
            else condition.holds(facts)
            for condition in statement.conditions
        )
    ]


def _covers(statement: Statement, question: Question, facts: Facts) -> bool:
    if question.key is None:
        return statement.allows
    resource = f"{question.bucket}/{question.key}"
    if question.is_prefix:
        if statement.excludes_resources:
            return not any(p.matches_every_extension(resource, facts) for p in statement.resources)
        return any(p.matches_some_extension(resource, facts) for p in statement.resources)
    resource = resource if question.key else question.bucket
    is_listed = any(pattern.matches(resource, facts) for pattern in statement.resources)
    return is_listed != statement.excludes_resources


def _acl_allows(question: Question, settings: BucketSettings) -> bool:
    grant, acl = question.action.acl, settings.acl
    if grant is None or not public_access.heeds_acls(settings):
        return False
    if grant is AclGrant.BUCKET_WRITE:
        return acl == public_access.PUBLIC_READ_WRITE
    if grant is AclGrant.OBJECT_READ:
        # So that no object is public in a bucket that `status` does not mark.
        acl = question.stored.acl if question.stored and settings.has_had_public_objects else ""
    if acl == public_access.AUTHENTICATED_READ:
        return question.identity is not None
    return bool(acl)
