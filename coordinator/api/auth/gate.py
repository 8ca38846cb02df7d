"""Fetches what a decision needs from the catalog, and puts the question to the rules.

What a policy or an ACL grants is always judged by the catalog as it is now. A request that its
key's role allows needs the bucket's settings only to look for a Deny, and may take them from a
copy that is at most REMEMBER_SECONDS old. A new Deny is not acknowledged until no coordinator can
hold an older copy.
"""

import asyncio
import time
from typing import NamedTuple

from coordinator.api.auth.rules import actions, decision
from coordinator.api.auth.rules.decision import Question
from coordinator.api.auth.rules.policy import parse_policy
from coordinator.catalog.namespace import buckets, versions
from coordinator.catalog.namespace.buckets import EditSettings
from coordinator.catalog.transactions.database import Sql
from coordinator.cluster import Cluster
from coordinator.errors import (
    DeleteMarkerError,
    ForbiddenError,
    NoSuchBucketError,
    NoSuchKeyError,
    NoSuchVersionError,
)
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.records import NULL_VERSION, ObjectRecord, is_version_id, version_text

REMEMBER_SECONDS = 1.0
MAX_REMEMBERED_BUCKETS = 10_000

_NO_SETTINGS = BucketSettings()


class Permit(NamedTuple):
    """An allowed question, and the settings that it was judged by."""

    question: Question
    settings: BucketSettings
    allow_public: bool
    version: str | None = None

    @property
    def is_of_missing_bucket(self) -> bool:
        return self.settings is _NO_SETTINGS

    @property
    def is_by_role(self) -> bool:
        return _role_allows(self.question)

    def refusal(self, question: Question) -> str | None:
        return decision.refusal(question, self.settings, allow_public=self.allow_public)

    def require(self, question: Question) -> None:
        if reason := self.refusal(question):
            raise ForbiddenError(reason)

    def require_of(self, record: ObjectRecord) -> None:
        """For the object that is acted on, which may have replaced the one that was judged."""
        if self.settings.policy or self.question.stored:
            self.require(self.question._replace(stored=record.attributes))


class Gate:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._allow_public = cluster.settings.allow_public_access
        self._remembered: dict[str, tuple[float, BucketSettings]] = {}

    async def admit(
        self, question: Question, version: str | None = None, *, fresh: bool = False
    ) -> Permit:
        """Raises ForbiddenError, or NoSuchKeyError for an outsider who may know that much."""
        is_by_role, bucket = _role_allows(question), question.bucket
        if is_by_role and not fresh:
            until, settings = self._remembered.get(bucket, (0.0, _NO_SETTINGS))
            if time.monotonic() < until and not _needs_object(question, settings):
                permit = Permit(question, settings, self._allow_public, version)
                if not (settings.policy and permit.refusal(question)):
                    return permit
        found, record = await self._read(question, version) if bucket else (None, None)
        is_missing = bucket and found is None and question.action is not actions.CREATE_BUCKET
        if is_missing and not question.identity and self._allow_public:
            raise NoSuchBucketError(bucket)
        question = question._replace(stored=record.attributes if record else None)
        permit = Permit(question, found or _NO_SETTINGS, self._allow_public, version)
        if question.action.sees_object and not (record or is_by_role):
            raise _absence(permit)
        permit.require(question)
        return permit

    async def settings_of(self, bucket: str) -> BucketSettings | None:
        """As they are now, or None if there is no such bucket."""
        return (await self._read(Question(None, actions.LIST_BUCKET, bucket), None))[0]

    def last_settings_of(self, bucket: str) -> BucketSettings | None:
        """Of any age, and so not for a decision."""
        return self._remembered.get(bucket, (0.0, None))[1]

    async def change_settings(self, bucket: str, edit: EditSettings) -> BucketSettings:
        """Returns once the new settings hold on every coordinator."""
        try:
            settings = await self._cluster.store.change_settings(bucket, edit)
        finally:
            self._remembered = {}  # A lookup that is under way fills the old table.
        if settings.policy and not self._cluster.catalog.database.exclusive:
            statements = parse_policy(settings.policy, bucket).statements
            if not all(statement.allows for statement in statements):
                await asyncio.sleep(REMEMBER_SECONDS)
        return settings

    async def _read(
        self, question: Question, version: str | None
    ) -> tuple[BucketSettings | None, ObjectRecord | None]:
        remembered, until = self._remembered, time.monotonic() + REMEMBER_SECONDS
        settings, record = await self._cluster.catalog.read(_look_up, question, version)
        if settings is not None:
            if len(remembered) >= MAX_REMEMBERED_BUCKETS:
                remembered.clear()
            remembered[question.bucket] = until, settings
        return settings, record


def _role_allows(question: Question) -> bool:
    return not decision.lack_of_role(question.identity, question.action.role, question.bucket)


def _needs_object(question: Question, settings: BucketSettings) -> bool:
    """For a request that its key's role allows."""
    return (
        bool(settings.policy)
        and question.action.sees_object
        and parse_policy(settings.policy, question.bucket).sees_tags
    )


def _look_up(
    sql: Sql, question: Question, version: str | None
) -> tuple[BucketSettings | None, ObjectRecord | None]:
    try:
        settings = buckets.get(sql, question.bucket).settings
    except NoSuchBucketError:
        return None, None
    is_outsider = question.action.sees_object and not _role_allows(question)
    if question.key and (is_outsider or _needs_object(question, settings)):
        return settings, _object(sql, question.bucket, question.key, version)
    return settings, None


def _object(sql: Sql, bucket: str, key: str, version: str | None) -> ObjectRecord | None:
    """`version` is as the request has it."""
    if version == version_text(NULL_VERSION):
        version = NULL_VERSION
    elif version is not None and not is_version_id(version):
        return None
    try:
        return versions.get(sql, bucket, key, version).record
    except (NoSuchKeyError, NoSuchVersionError, DeleteMarkerError):
        return None


def _absence(permit: Permit) -> Exception:
    """As in S3, only those who could list a key are told that it holds nothing."""
    question = permit.question
    key = question.key or ""
    listing = question._replace(
        action=actions.LIST_BUCKET, key="", facts=lambda: {**question.facts(), "s3:prefix": [key]}
    )
    if permit.refusal(listing):
        lack = decision.lack_of_role(question.identity, question.action.role, question.bucket)
        return ForbiddenError(lack)
    return NoSuchKeyError(question.bucket, key)
