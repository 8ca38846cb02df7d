"""Reads a bucket policy. One with anything that is not understood is refused whole."""

import functools
import json
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from coordinator.api.auth.rules import actions
from coordinator.api.auth.rules.conditions import (
    EXISTING_TAG,
    Condition,
    parse_condition,
    suggestion,
)
from coordinator.api.auth.rules.patterns import MalformedPolicyError, Pattern

MAX_POLICY_BYTES = 20 << 10
ARN_PREFIX = "arn:aws:s3:::"
VERSION = "2012-10-17"
EVERYONE = "*"

_VERSION_WITHOUT_VARIABLES = "2008-10-17"
_STATEMENT_FIELDS = (
    "Sid",
    "Effect",
    "Principal",
    "NotPrincipal",
    "Action",
    "NotAction",
    "Resource",
    "NotResource",
    "Condition",
)
_NAME = r"[A-Za-z0-9_+=,.@/-]"
_PRINCIPAL_ARN = re.compile(
    rf"arn:aws[a-z-]*:(?:iam|sts)::{_NAME}*:"
    rf"(?:root|user/(?P<key>{_NAME}+)|(?:role|assumed-role|federated-user)/{_NAME}+)"
)


@dataclass(frozen=True, slots=True)
class Statement:
    allows: bool
    principals: frozenset[str]
    """Access keys, or EVERYONE."""
    excludes_principals: bool
    actions: frozenset[str]
    resources: tuple[Pattern, ...]
    """Of BUCKET or BUCKET/KEY."""
    excludes_resources: bool
    conditions: tuple[Condition, ...]

    @property
    def admits_anyone(self) -> bool:
        return self.allows and EVERYONE in self.principals


@dataclass(frozen=True, slots=True)
class Policy:
    statements: tuple[Statement, ...]
    is_public: bool
    """As S3 means it: it allows everyone something, from anywhere or from a very wide network."""
    sees_tags: bool
    """Whether it asks about the tags of stored objects."""


@functools.lru_cache(maxsize=1024)
def parse_policy(text: str, bucket: str) -> Policy:
    """Raises MalformedPolicyError."""
    if len(text.encode(errors="replace")) > MAX_POLICY_BYTES:
        raise MalformedPolicyError(f"it may be at most {MAX_POLICY_BYTES} bytes")
    document = _table(load(text), "the policy", ("Version", "Id", "Statement"))
    version = document.get("Version", _VERSION_WITHOUT_VARIABLES)
    if version not in (VERSION, _VERSION_WITHOUT_VARIABLES):
        raise MalformedPolicyError(f'its Version must be "{VERSION}"')
    if version != VERSION and "${" in text:
        raise MalformedPolicyError(f'variables need "Version": "{VERSION}"')
    if not isinstance(document.get("Id", ""), str):
        raise MalformedPolicyError("its Id must be text")
    if not (listed := statements_of(document)):
        raise MalformedPolicyError("it has no Statement")
    statements = tuple(_parse_statement(statement, bucket) for statement in listed)
    return Policy(
        statements=statements,
        is_public=any(
            statement.admits_anyone and not any(c.narrows_callers for c in statement.conditions)
            for statement in statements
        ),
        sees_tags=any(map(_sees_tags, statements)),
    )


def load(text: str) -> Any:
    """Numbers stay text, as conditions take them."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_int=str, parse_float=str)
    except json.JSONDecodeError as error:
        advice = " Replace its curly quotes by plain ones" if re.search("[“”]", text) else ""
        place = f"line {error.lineno}, column {error.colno}"
        raise MalformedPolicyError(
            f"it is not JSON at {place} ({error.msg}){advice and '.'}{advice}"
        ) from None
    except RecursionError:
        raise MalformedPolicyError("it is nested too deeply") from None


def statements_of(document: dict[str, Any]) -> list[Any]:
    listed = document.get("Statement", [])
    return listed if isinstance(listed, list) else [listed]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON's reader would keep only the last, and so could drop a Deny or a condition."""
    table: dict[str, Any] = {}
    for name, value in pairs:
        if name in table:
            raise MalformedPolicyError(f"{name[:60]!a} stands twice in one object")
        table[name] = value
    return table


def _parse_statement(value: object, bucket: str) -> Statement:
    fields = _table(value, "a statement", _STATEMENT_FIELDS)
    if fields.get("Effect") not in ("Allow", "Deny"):
        raise MalformedPolicyError('each statement needs the Effect "Allow" or "Deny"')
    if not isinstance(fields.get("Sid", ""), str):
        raise MalformedPolicyError("a Sid must be text")
    principals, excludes_principals = _either(fields, "Principal")
    if excludes_principals and fields["Effect"] == "Allow":
        raise MalformedPolicyError("NotPrincipal goes only with Deny")
    patterns, excludes_actions = _either(fields, "Action")
    named = frozenset[str]().union(*map(_parse_action, _texts(patterns, "Action")))
    if fields["Effect"] == "Deny" and not excludes_actions:
        named |= {actions.ALSO_DENIED.get(name, name) for name in named}
    resources, excludes_resources = _either(fields, "Resource")
    statement = Statement(
        allows=fields["Effect"] == "Allow",
        principals=frozenset(_parse_principals(principals)),
        excludes_principals=excludes_principals,
        actions=actions.NAMES - named if excludes_actions else named,
        resources=tuple(_parse_resource(arn, bucket) for arn in _texts(resources, "Resource")),
        excludes_resources=excludes_resources,
        conditions=tuple(
            parse_condition(operator, key, _texts(values, operator[:60]))
            for operator, keys in _table(fields.get("Condition", {}), "a Condition").items()
            for key, values in _filled_table(keys, f"{operator[:60]!a}").items()
        ),
    )
    if _sees_tags(statement) and statement.actions.isdisjoint(actions.NAMES_THAT_SEE_OBJECTS):
        raise MalformedPolicyError(
            "s3:ExistingObjectTag applies only to reading an object, and to its tags and its ACL"
        )
    return statement


def _sees_tags(statement: Statement) -> bool:
    return any(condition.key.startswith(EXISTING_TAG) for condition in statement.conditions)


def _parse_principals(value: object) -> Iterator[str]:
    """Those that are well formed, and are neither everyone nor an access key, match nobody."""
    if value == EVERYONE:
        value = {"AWS": EVERYONE}
    kinds = ("AWS", "CanonicalUser", "Federated", "Service")
    for kind, names in _filled_table(value, 'a Principal other than "*"', kinds).items():
        for name in _texts(names, "Principal"):
            if kind != "AWS":
                is_valid = re.fullmatch(rf"(?:{_NAME}|:)+", name)
            elif is_valid := re.fullmatch(rf"\*|{_NAME}+", name):
                yield name
            elif (is_valid := _PRINCIPAL_ARN.fullmatch(name)) and is_valid["key"]:
                yield is_valid["key"]
            if not is_valid:
                raise MalformedPolicyError(
                    f'the principal {name[:80]!a} is not "*", an access key or an ARN'
                )


@functools.lru_cache(maxsize=256)
def _parse_action(text: str) -> frozenset[str]:
    pattern = Pattern.parse(text.lower())
    named = frozenset(name for name in actions.NAMES if pattern.matches(f"s3:{name.lower()}", {}))
    if not named:
        meant = suggestion(text, (f"s3:{name}" for name in actions.NAMES))
        raise MalformedPolicyError(f"{text[:60]!a} is not an action of S3{meant}")
    return named


def _parse_resource(arn: str, bucket: str) -> Pattern:
    pattern = Pattern.parse(arn.removeprefix(ARN_PREFIX))
    is_in_bucket = pattern.matches(bucket, {}) or pattern.matches_some_extension(f"{bucket}/", {})
    if not (is_in_bucket and (arn == "*" or arn.startswith(ARN_PREFIX))):
        raise MalformedPolicyError(
            f"the resource {arn[:100]!a} is not in this bucket. "
            f"Write {ARN_PREFIX}{bucket} for the bucket, and {ARN_PREFIX}{bucket}/* for its objects"
        )
    return pattern


def _either(fields: dict[str, Any], name: str) -> tuple[object, bool]:
    """The value of NAME or of NotNAME, and whether it was the second."""
    is_negated = f"Not{name}" in fields
    if is_negated == (name in fields):
        raise MalformedPolicyError(f"each statement needs either {name} or Not{name}")
    return fields[f"Not{name}" if is_negated else name], is_negated


def _table(value: object, what: str, names: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise MalformedPolicyError(f"{what} must be a JSON object")
    for name in value:
        if names is not None and name not in names:
            raise MalformedPolicyError(
                f"{what} has no field {name[:60]!a}{suggestion(name, names)}"
            )
    return value


def _filled_table(value: object, what: str, names: Collection[str] | None = None) -> dict[str, Any]:
    if value == {}:
        raise MalformedPolicyError(f"{what} is empty")
    return _table(value, what, names)


def _texts(value: object, what: str) -> list[str]:
    values = value if isinstance(value, list) else [value]
    if not values or not all(isinstance(item, str | bool) for item in values):
        raise MalformedPolicyError(f"{what!a} must be text, or a list of text that is not empty")
    return [item if isinstance(item, str) else str(item).lower() for item in values]
