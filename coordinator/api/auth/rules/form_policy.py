"""The policy of a browser's form: what its signer lets the form say, and until when."""

import base64
import contextlib
import datetime
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass

from coordinator.errors import ForbiddenError, RefusedError

# These sign the form, or can only make an upload fail.
_UNCOVERED = "policy", "signature", "awsaccesskeyid", "x-amz-signature"
_UNCOVERED_PREFIXES = "x-ignore-", "x-amz-checksum-"
_TIME = re.compile(r"[0-9]{4}-[0-9-]{5}T[0-9:]{8}(\.[0-9]+)?(Z|[+-][0-9:]{4,5})")


class MalformedFormPolicyError(RefusedError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"The form's policy is not valid: {reason}.")


@dataclass(frozen=True, slots=True)
class FieldRule:
    name: str
    value: str
    is_prefix: bool

    def allows(self, stated: str) -> bool:
        if not self.is_prefix:
            return stated == self.value
        # A browser takes the last type in a list, so "image/png, text/html" is not a picture.
        items = stated.split(",") if self.name == "content-type" else [stated]
        first, *others = items
        return all(item.startswith(self.value) for item in (first, *map(str.strip, others)))


@dataclass(frozen=True, slots=True)
class FormPolicy:
    expires_at: float
    rules: tuple[FieldRule, ...]
    min_bytes: int
    max_bytes: int | None

    def require(self, fields: Mapping[str, str], now: float) -> None:
        """`fields` are by lower-case name, and include the bucket that the form was sent to."""
        if now > self.expires_at:
            raise ForbiddenError("The form has expired. Ask for a new one.")
        for rule in self.rules:
            if not rule.allows(fields.get(rule.name, "")):
                verb = "begin with" if rule.is_prefix else "be"
                raise ForbiddenError(
                    f"By the form's policy, {rule.name[:100]!a} must {verb} {rule.value[:200]!a}."
                )
        covered = {*_UNCOVERED, *(rule.name for rule in self.rules)}
        for name in fields:
            if name not in covered and not name.startswith(_UNCOVERED_PREFIXES):
                raise ForbiddenError(f"The form's policy has no condition on {name[:100]!a}.")


def parse_form_policy(encoded: str) -> FormPolicy:
    try:
        text = base64.b64decode("".join(encoded.split()), validate=True).decode()
        # S3 lets a dollar sign be escaped, which JSON does not.
        text = re.sub(r"\\.", lambda found: "$" if found[0] == r"\$" else found[0], text)
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise MalformedFormPolicyError("it must be JSON, in base64") from None
    if not (isinstance(document, dict) and set(document) == {"expiration", "conditions"}):
        raise MalformedFormPolicyError("it must have expiration and conditions, and nothing else")
    if not isinstance(document["conditions"], list):
        raise MalformedFormPolicyError("its conditions must be a list")
    rules, least, most = [], [0], []
    for condition in document["conditions"]:
        match condition:
            case dict() if condition:
                rules += [_rule(name, value, is_prefix=False) for name, value in condition.items()]
            case [str(verb), low, high] if verb.lower() == "content-length-range":
                least.append(_size(low))
                most.append(_size(high))
            case [str(verb), str(name), value] if (
                verb.lower() in ("eq", "starts-with") and name[:1] == "$"
            ):
                rules.append(_rule(name[1:], value, is_prefix=verb.lower() != "eq"))
            case _:
                raise MalformedFormPolicyError(
                    'a condition is {"FIELD": "VALUE"}, ["eq" or "starts-with", "$FIELD", "VALUE"] '
                    'or ["content-length-range", LEAST, MOST]'
                )
    return FormPolicy(
        expires_at=_moment(document["expiration"]),
        rules=tuple(rules),
        min_bytes=max(least),
        max_bytes=min(most, default=None),
    )


def _rule(name: str, value: object, *, is_prefix: bool) -> FieldRule:
    if type(value) not in (str, int):
        raise MalformedFormPolicyError(f"the value for {name[:100]!a} must be text")
    return FieldRule(name.lower(), str(value), is_prefix)


def _size(value: object) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) not in (str, int) or not re.fullmatch("[0-9]{1,20}", str(value)):
        raise MalformedFormPolicyError("content-length-range takes two whole numbers, zero or more")
    return int(str(value))


def _moment(value: object) -> float:
    if isinstance(value, str) and _TIME.fullmatch(value):
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(value).timestamp()
    raise MalformedFormPolicyError("its expiration must be a time like 2030-01-31T12:00:00Z")
