"""Lifecycle rules in S3's XML. They delete, so anything that is not understood refuses them all."""

import re
import secrets
from urllib.parse import quote
from xml.etree.ElementTree import Element

from aiohttp import web
from msgspec.structs import replace

from coordinator.api.dates import format_http_date
from coordinator.api.s3.address import check_key
from coordinator.api.s3.attributes import check_tags
from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import Markup, document, element, leaves, malformed, respond
from coordinator.api.s3.errors import S3Error, invalid_argument, not_configured, not_implemented
from coordinator.api.s3.history.locks import format_date, parse_date
from coordinator.catalog.namespace import lifecycle
from raidpoly.shards.records import ObjectRecord
from raidpoly.shards.retention import MAX_LIFECYCLE_DAYS, MAX_RULES, LifecycleRule

MAX_DOCUMENT_BYTES = 1 << 20
MAX_ID_LENGTH = 255
MAX_NEWER_VERSIONS = 100

_LARGER, _SMALLER = "ObjectSizeGreaterThan", "ObjectSizeLessThan"
_MARKERS = "ExpiredObjectDeleteMarker"
_NONCURRENT, _ABORT = "NoncurrentVersionExpiration", "AbortIncompleteMultipartUpload"
_ACTIONS = "Expiration", _NONCURRENT, _ABORT


async def get_lifecycle(call: Call) -> web.StreamResponse:
    if not (rules := call.settings().lifecycle):
        raise not_configured("NoSuchLifecycleConfiguration", "lifecycle rules", call.bucket)
    return respond(document("LifecycleConfiguration", *map(_describe, rules)))


async def put_lifecycle(call: Call) -> web.StreamResponse:
    rules = parse_rules(await read_document(call, "LifecycleConfiguration", MAX_DOCUMENT_BYTES))
    await call.gate.change_settings(call.bucket, lambda old: replace(old, lifecycle=rules))
    return web.Response()


async def delete_lifecycle(call: Call) -> web.StreamResponse:
    await call.gate.change_settings(call.bucket, lambda old: replace(old, lifecycle=()))
    return web.Response(status=204)


def as_headers(call: Call, record: ObjectRecord) -> dict[str, str]:
    """For a current version."""
    rules = call.permit.settings.lifecycle
    if not (rules and (due := lifecycle.expiry_of(rules, record))):
        return {}
    date = format_http_date(due.seconds)
    return {"x-amz-expiration": f'expiry-date="{date}", rule-id="{quote(due.rule)}"'}


def parse_rules(root: Element) -> tuple[LifecycleRule, ...]:
    if not 0 < len(root) <= MAX_RULES or any(child.tag != "Rule" for child in root):
        raise malformed(f"it must hold 1 to {MAX_RULES} of Rule, and nothing else")
    rules = tuple(map(_parse_rule, root))
    if len({rule.id for rule in rules}) < len(rules):
        raise invalid_argument("ID", None, "Each rule needs an ID of its own.")
    return rules


def _parse_rule(rule: Element) -> LifecycleRule:
    for name in "Transition", "NoncurrentVersionTransition":
        if rule.find(name) is not None:
            raise not_implemented(f"a lifecycle rule's {name}, as it has one storage class")
    _only(rule, "ID", "Status", "Prefix", "Filter", *_ACTIONS)
    name, status = rule.findtext("ID") or secrets.token_hex(12), rule.findtext("Status", "").strip()
    if len(name) > MAX_ID_LENGTH:
        raise invalid_argument("ID", name, f"An ID has at most {MAX_ID_LENGTH} characters.")
    if status not in ("Enabled", "Disabled"):
        raise malformed("a rule's Status must be Enabled or Disabled")
    parsed = _with_actions(
        _with_filter(LifecycleRule(id=name, enabled=status == "Enabled"), rule), rule
    )
    is_by_content = parsed.tags or (parsed.larger_than, parsed.smaller_than) != (None, None)
    if is_by_content and (parsed.upload_days or parsed.removes_markers):
        raise S3Error(
            "InvalidRequest", f"A rule with {_ABORT} or {_MARKERS} can filter by prefix only."
        )
    return parsed


def _with_filter(parsed: LifecycleRule, rule: Element) -> LifecycleRule:
    found = rule.find("Filter")
    if found is None:
        return replace(parsed, prefix=check_key(_text(rule, "Prefix") or ""), has_filter=False)
    if rule.find("Prefix") is not None or len(found) > 1:
        raise malformed("a rule has a Prefix or a Filter, whose conditions go together in an And")
    if (several := found.find("And")) is not None:
        _only(found, "And")
        found = several
    _only(found, "Prefix", _LARGER, _SMALLER, repeated="Tag")
    tags = [_only(tag, "Key", "Value") for tag in found.findall("Tag")]
    larger, smaller = _number(found, _LARGER, 0, 2**62), _number(found, _SMALLER, 1, 2**62)
    if larger is not None and smaller is not None and larger >= smaller:
        raise invalid_argument(_LARGER, str(larger), f"{_LARGER} must be under {_SMALLER}.")
    return replace(
        parsed,
        prefix=check_key(_text(found, "Prefix") or ""),
        tags=check_tags([(_text(tag, "Key") or "", _text(tag, "Value") or "") for tag in tags]),
        larger_than=larger,
        smaller_than=smaller,
    )


def _with_actions(parsed: LifecycleRule, rule: Element) -> LifecycleRule:
    if all(rule.find(action) is None for action in _ACTIONS):
        raise S3Error("InvalidRequest", f"A rule needs one of {', '.join(_ACTIONS)}.")
    if (found := rule.find("Expiration")) is not None:
        markers = _text(_only(found, "Days", "Date", _MARKERS), _MARKERS)
        if (
            markers not in (None, "true", "false")
            or len(found) - (markers == "false") > 1
            or not len(found)
        ):
            raise malformed(f"an Expiration has one of Days, Date and {_MARKERS}")
        parsed = replace(
            parsed,
            days=_number(found, "Days", 1, MAX_LIFECYCLE_DAYS),
            date_ms=_midnight(_text(found, "Date")),
            removes_markers=None if markers is None else markers == "true",
        )
    if (found := rule.find(_NONCURRENT)) is not None:
        _only(found, "NoncurrentDays", "NewerNoncurrentVersions")
        parsed = replace(
            parsed,
            noncurrent_days=_days(found, "NoncurrentDays"),
            newer_noncurrent=_number(found, "NewerNoncurrentVersions", 1, MAX_NEWER_VERSIONS),
        )
    if (found := rule.find(_ABORT)) is not None:
        _only(found, "DaysAfterInitiation")
        parsed = replace(parsed, upload_days=_days(found, "DaysAfterInitiation"))
    return parsed


def _only(parent: Element, *once: str, repeated: str = "") -> Element:
    names = [child.tag for child in parent if child.tag != repeated]
    if len(set(names)) < len(names) or not set(names) <= set(once) or (parent.text or "").strip():
        allowed = ", ".join(filter(None, [*once, repeated]))
        raise malformed(f"{parent.tag} may hold only {allowed}")
    return parent


def _text(parent: Element, name: str) -> str | None:
    found = parent.find(name)
    if found is not None and len(found):
        raise malformed(f"{name} may hold only text")
    return None if found is None else found.text or ""


def _number(parent: Element, name: str, least: int, most: int) -> int | None:
    if (text := _text(parent, name)) is None:
        return None
    if not re.fullmatch("[0-9]{1,19}", text.strip()) or not least <= int(text) <= most:
        raise invalid_argument(name, text, f"{name} is a whole number from {least} to {most}.")
    return int(text)


def _days(parent: Element, name: str) -> int:
    if (days := _number(parent, name, 1, MAX_LIFECYCLE_DAYS)) is None:
        raise malformed(f"{parent.tag} needs {name}")
    return days


def _midnight(text: str | None) -> int | None:
    if text is None:
        return None
    date_ms = parse_date(text)
    if date_ms is None or date_ms < 0 or date_ms % (lifecycle.DAY_SECONDS * 1000):
        raise invalid_argument("Date", text, "A Date is a midnight in UTC, in ISO 8601.")
    return date_ms


def _describe(rule: LifecycleRule) -> Markup:
    date = None if rule.date_ms is None else format_date(rule.date_ms)
    actions = {
        "Expiration": leaves(Days=rule.days, Date=date, **{_MARKERS: rule.removes_markers}),
        _NONCURRENT: leaves(
            NoncurrentDays=rule.noncurrent_days, NewerNoncurrentVersions=rule.newer_noncurrent
        ),
        _ABORT: leaves(DaysAfterInitiation=rule.upload_days),
    }
    return element(
        "Rule",
        _describe_filter(rule),
        leaves(Status="Enabled" if rule.enabled else "Disabled"),
        *(element(name, fields) for name, fields in actions.items() if fields),
        ID=rule.id,
    )


def _describe_filter(rule: LifecycleRule) -> Markup:
    if not rule.has_filter:
        return leaves(Prefix=rule.prefix)
    stated = [
        leaves(Prefix=rule.prefix or None),
        *(element("Tag", Key=name, Value=value) for name, value in rule.tags.items()),
        leaves(**{_LARGER: rule.larger_than}),
        leaves(**{_SMALLER: rule.smaller_than}),
    ]
    conditions = list(filter(None, stated)) or [leaves(Prefix="")]
    return element("Filter", conditions[0] if len(conditions) == 1 else element("And", *conditions))
