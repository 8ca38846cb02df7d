"""The Condition of a policy's statement."""

import datetime
import difflib
import ipaddress
import operator
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from coordinator.api.auth.rules.patterns import VARIABLES, Facts, MalformedPolicyError, Pattern

EXISTING_TAG, REQUEST_TAG = "s3:existingobjecttag/", "s3:requestobjecttag/"
REQUEST_TAG_KEYS = "s3:requestobjecttagkeys"
# The header that each of these keys stands for.
HEADER_KEYS = {
    "s3:object-lock-legal-hold": "x-amz-object-lock-legal-hold",
    "s3:object-lock-mode": "x-amz-object-lock-mode",
    "s3:object-lock-retain-until-date": "x-amz-object-lock-retain-until-date",
    **{
        f"s3:{header}": header
        for header in (
            "if-match",
            "if-none-match",
            "x-amz-acl",
            "x-amz-content-sha256",
            "x-amz-copy-source",
            "x-amz-grant-full-control",
            "x-amz-grant-read",
            "x-amz-grant-read-acp",
            "x-amz-grant-write",
            "x-amz-grant-write-acp",
            "x-amz-metadata-directive",
            "x-amz-server-side-encryption",
            "x-amz-storage-class",
        )
    },
}
_TEXT_KEYS = (
    *HEADER_KEYS,
    *VARIABLES,
    REQUEST_TAG_KEYS,
    "aws:principaltype",
    "aws:referer",
    "aws:useragent",
    "s3:authtype",
    "s3:delimiter",
    "s3:prefix",
    "s3:signatureversion",
    "s3:versionid",
)
# Which operators make sense of each key. The String operators and Null suit them all.
_KINDS = {
    **dict.fromkeys(_TEXT_KEYS, "String"),
    "aws:currenttime": "Date",
    "aws:epochtime": "Date Numeric",
    "aws:securetransport": "Bool",
    "aws:sourceip": "IpAddress",
    "s3:max-keys": "Numeric",
    "s3:object-lock-retain-until-date": "Date",
    "s3:tlsversion": "Numeric",
}
_COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "Equals": operator.eq,
    "LessThan": operator.lt,
    "LessThanEquals": operator.le,
    "GreaterThan": operator.gt,
    "GreaterThanEquals": operator.ge,
}
_OPERATOR = re.compile(
    "(?:(?P<quantifier>ForAllValues|ForAnyValue):)?"
    "(?P<name>String(?:Not)?(?:Equals|EqualsIgnoreCase|Like)|(?:Not)?IpAddress|Bool|Null"
    f"|(?:Numeric|Date)(?:NotEquals|{'|'.join(_COMPARISONS)}))"
    "(?P<if_exists>IfExists)?"
)
# S3 takes a network that is any wider for the whole internet.
_WIDEST_PRIVATE_PREFIX = {4: 8, 6: 32}

_Test = Callable[[str, Facts], bool]


@dataclass(frozen=True, slots=True)
class Condition:
    key: str
    tests: tuple[_Test, ...]
    """A value of the request passes if any of these is true of it."""
    is_negated: bool
    needs_every_value: bool
    if_absent: bool
    narrows_callers: bool
    """Whether only callers whom the author has listed can meet it."""

    def holds(self, facts: Facts) -> bool:
        values = facts.get(self.key)
        if not values:
            return self.if_absent
        passes = (any(test(v, facts) for test in self.tests) != self.is_negated for v in values)
        return all(passes) if self.needs_every_value else any(passes)


def parse_condition(operator_name: str, key_name: str, values: list[str]) -> Condition:
    parts = _OPERATOR.fullmatch(operator_name)
    if not parts or (parts["name"] == "Null" and operator_name != "Null"):
        raise MalformedPolicyError(f"{operator_name[:60]!a} is not a condition's operator")
    key, is_negated = _parse_key(key_name), "Not" in parts["name"]
    name, quantifier = parts["name"].replace("Not", ""), parts["quantifier"]
    if not name.startswith(("String", "Null", *_KINDS.get(key, "").split())):
        raise MalformedPolicyError(f"{operator_name} cannot be applied to {key_name[:60]!a}")
    try:
        tests = tuple(_test(name, value) for value in values)
    except ValueError as error:
        raise MalformedPolicyError(f"in {operator_name}, {error}") from None
    needs_every_value = quantifier == "ForAllValues" if quantifier else is_negated
    if_absent = needs_every_value or bool(parts["if_exists"])
    if name == "Null":
        if_absent = any(map(_truth, values))
    return Condition(
        key=key,
        tests=tests,
        is_negated=is_negated,
        needs_every_value=needs_every_value,
        if_absent=if_absent,
        narrows_callers=not (is_negated or if_absent) and _lists_callers(name, key, values),
    )


def suggestion(word: str, words: Iterable[str]) -> str:
    by_folded = {known.lower(): known for known in words}
    near = difflib.get_close_matches(word[:60].lower(), by_folded, 1, 0.8)
    return f" (the nearest is {by_folded[near[0]]})" if near else ""


def _parse_key(name: str) -> str:
    head, slash, tag = name.partition("/")
    key = head.lower() + slash
    if (key in _KINDS and not slash) or (key in (EXISTING_TAG, REQUEST_TAG) and tag):
        return key + tag
    raise MalformedPolicyError(
        f"raidpoly does not know the condition key {name[:60]!a}{suggestion(name, _KINDS)}"
    )


def _test(name: str, wanted: str) -> _Test:
    if name in ("StringEquals", "StringLike"):
        return Pattern.parse(wanted, has_wildcards=name == "StringLike").matches
    if name == "StringEqualsIgnoreCase":
        folded = Pattern.parse(wanted.lower(), has_wildcards=False)
        return lambda value, facts: folded.matches(
            value.lower(), {v: [facts[v][0].lower()] for v in VARIABLES if facts.get(v)}
        )
    if name == "Null":
        is_met = not _truth(wanted)
        return lambda _value, _facts: is_met
    if name == "Bool":
        return _comparing(_truth, operator.eq, _truth(wanted))
    if name == "IpAddress":
        return _comparing(ipaddress.ip_address, lambda one, all: one in all, _network(wanted))
    kind = "Date" if name.startswith("Date") else "Numeric"
    read = _moment if kind == "Date" else _number
    return _comparing(read, _COMPARISONS[name.removeprefix(kind)], read(wanted))


def _comparing(
    read: Callable[[str], object], compare: Callable[[Any, Any], bool], wanted: object
) -> _Test:
    def test(value: str, _: Facts) -> bool:
        try:
            return compare(read(value), wanted)
        except ValueError:
            return False

    return test


def _lists_callers(name: str, key: str, values: list[str]) -> bool:
    if name == "IpAddress":
        networks = map(_network, values)
        return all(net.prefixlen >= _WIDEST_PRIVATE_PREFIX[net.version] for net in networks)
    return (
        key in VARIABLES
        and name in ("StringEquals", "StringLike")
        and all(Pattern.parse(value).is_fixed and value != "anonymous" for value in values)
    )


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise ValueError(f"{text[:60]!a} is neither true nor false")
    return text.lower() == "true"


def _number(text: str) -> Decimal:
    if not re.fullmatch(r"-?[0-9]{1,30}(\.[0-9]{1,30})?", text):
        raise ValueError(f"{text[:60]!a} is not a number")
    return Decimal(text)


def _moment(text: str) -> float:
    if re.fullmatch("[0-9]{9,12}", text):
        return float(text)
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text[:60]!a} is not a time like 2030-01-31T12:00:00Z") from None
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def _network(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        return ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f"{text[:60]!a} is not a network like 192.0.2.0/24") from None
