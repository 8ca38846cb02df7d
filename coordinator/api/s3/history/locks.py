"""Object lock: a bucket's default, and a version's retention and legal hold."""

import datetime
import re
from xml.etree.ElementTree import Element

from aiohttp import web

from coordinator.api.auth.rules import actions
from coordinator.api.s3 import authorization
from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import document, element, malformed, respond
from coordinator.api.s3.errors import S3Error, invalid_argument, not_configured
from coordinator.api.s3.history.versioning import authority_of, of_stored, subject_of
from coordinator.catalog.namespace import buckets, locks, versioning
from raidpoly.shards.retention import (
    MAX_RETENTION_DAYS,
    MAX_RETENTION_YEARS,
    BucketLock,
    Lock,
    LockMode,
    Retention,
)

MODE_HEADER = "x-amz-object-lock-mode"
UNTIL_HEADER = "x-amz-object-lock-retain-until-date"
HOLD_HEADER = "x-amz-object-lock-legal-hold"
BUCKET_HEADER = "x-amz-bucket-object-lock-enabled"

_MODES: dict[str, LockMode] = {"GOVERNANCE": "GOVERNANCE", "COMPLIANCE": "COMPLIANCE"}
_HOLDS = {"ON": True, "OFF": False}
_EPOCH = datetime.datetime.fromtimestamp(0, datetime.UTC)
_MILLISECOND = datetime.timedelta(milliseconds=1)


async def get_configuration(call: Call) -> web.StreamResponse:
    lock = call.settings().lock
    if lock is None:
        raise not_configured("ObjectLockConfigurationNotFoundError", "object lock", call.bucket)
    default = element(
        "DefaultRetention", Mode=lock.mode, Days=lock.days or None, Years=lock.years or None
    )
    rules = [element("Rule", default)] if lock.mode else []
    return respond(document("ObjectLockConfiguration", *rules, ObjectLockEnabled="Enabled"))


async def put_configuration(call: Call) -> web.StreamResponse:
    root = await read_document(call, "ObjectLockConfiguration")
    if root.findtext("ObjectLockEnabled", "").strip() != "Enabled":
        raise malformed("its ObjectLockEnabled must be Enabled")
    rule = root.find("Rule")
    lock = BucketLock() if rule is None else _parse_default(rule)
    await call.gate.change_settings(call.bucket, lambda old: versioning.locked(old, lock))
    return web.Response()


async def get_retention(call: Call) -> web.StreamResponse:
    retention = (await _lock_of(call)).retention
    if retention is None:
        raise _not_locked("retention")
    until = format_date(retention.until_ms)
    return respond(document("Retention", Mode=retention.mode, RetainUntilDate=until))


async def put_retention(call: Call) -> web.StreamResponse:
    root, new = await read_document(call, "Retention"), None
    if len(root):
        mode = _MODES.get(root.findtext("Mode", "").strip())
        until_ms = parse_date(root.findtext("RetainUntilDate", ""))
        if mode is None or until_ms is None:
            raise malformed("it needs a Mode, GOVERNANCE or COMPLIANCE, and a RetainUntilDate")
        new = _in_future(call, Retention(mode, until_ms))
    authorization.require_with_lock(call, as_headers(Lock(new)))
    authority = authority_of(call)
    record = await call.cluster.store.set_lock(
        subject_of(call), lambda old, now: locks.with_retention(old, new, now, authority)
    )
    return web.Response(headers=of_stored(call, record))


async def get_legal_hold(call: Call) -> web.StreamResponse:
    is_on = (await _lock_of(call)).legal_hold
    if is_on is None:
        raise _not_locked("legal hold")
    return respond(document("LegalHold", Status="ON" if is_on else "OFF"))


async def put_legal_hold(call: Call) -> web.StreamResponse:
    is_on = _HOLDS.get((await read_document(call, "LegalHold")).findtext("Status", "").strip())
    if is_on is None:
        raise malformed("its Status must be ON or OFF")
    authorization.require_with_lock(call, as_headers(Lock(legal_hold=is_on)))
    authority = authority_of(call)
    record = await call.cluster.store.set_lock(
        subject_of(call), lambda old, _: locks.with_legal_hold(old, is_on, authority)
    )
    return web.Response(headers=of_stored(call, record))


def asked_lock(call: Call) -> Lock | None:
    """For a new object."""
    headers = call.headers
    mode, until, hold = (
        headers.get(MODE_HEADER),
        headers.get(UNTIL_HEADER),
        headers.get(HOLD_HEADER),
    )
    if not (mode or until or hold):
        return None
    retention = None
    if mode or until:
        call.require(actions.PUT_RETENTION)
        if not mode or mode not in _MODES:
            raise invalid_argument(MODE_HEADER, mode, f"{MODE_HEADER} is GOVERNANCE or COMPLIANCE.")
        if (until_ms := parse_date(until or "")) is None:
            raise invalid_argument(UNTIL_HEADER, until, f"{UNTIL_HEADER} is a time in ISO 8601.")
        retention = _in_future(call, Retention(_MODES[mode], until_ms))
    if hold:
        call.require(actions.PUT_LEGAL_HOLD)
        if hold not in _HOLDS:
            raise invalid_argument(HOLD_HEADER, hold, f"{HOLD_HEADER} is ON or OFF.")
    return Lock(retention, _HOLDS[hold] if hold else None)


def as_headers(lock: Lock) -> dict[str, str]:
    headers = {}
    if lock.retention:
        headers[MODE_HEADER] = str(lock.retention.mode)
        headers[UNTIL_HEADER] = format_date(lock.retention.until_ms)
    if lock.legal_hold is not None:
        headers[HOLD_HEADER] = "ON" if lock.legal_hold else "OFF"
    return headers


def parse_date(text: str) -> int | None:
    """In milliseconds, rounded up. None for anything that is not a time in ISO 8601."""
    try:
        moment = datetime.datetime.fromisoformat(text.strip())
        milliseconds = -(
            (_EPOCH - moment.replace(tzinfo=moment.tzinfo or datetime.UTC)) // _MILLISECOND
        )
        format_date(milliseconds)
    except (ValueError, OverflowError):
        return None
    return milliseconds


def format_date(milliseconds: int) -> str:
    moment = _EPOCH + milliseconds * _MILLISECOND
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _parse_default(rule: Element) -> BucketLock:
    mode = _MODES.get(rule.findtext("DefaultRetention/Mode", "").strip())
    periods = rule.findall("DefaultRetention/Days") + rule.findall("DefaultRetention/Years")
    text = (periods[0].text or "").strip() if len(periods) == 1 else ""
    if mode is None or not re.fullmatch("-?[0-9]{1,18}", text):
        raise malformed("its DefaultRetention needs a Mode, and either Days or Years")
    count, is_days = int(text), periods[0].tag == "Days"
    if not 0 < count <= (MAX_RETENTION_DAYS if is_days else MAX_RETENTION_YEARS):
        raise S3Error(
            "InvalidRetentionPeriod",
            f"A default retention is from 1 day to {MAX_RETENTION_YEARS} years.",
        )
    return BucketLock(mode, days=count) if is_days else BucketLock(mode, years=count)


def _in_future(call: Call, retention: Retention) -> Retention:
    if retention.until_ms <= call.cluster.catalog.clock.now().at_earliest * 1000:
        until = format_date(retention.until_ms)
        raise invalid_argument("RetainUntilDate", until, "A retention must end in the future.")
    return retention


async def _lock_of(call: Call) -> Lock:
    locks.require_enabled(await call.cluster.catalog.read(buckets.get, call.bucket))
    return (await call.cluster.store.head(*subject_of(call))).lock or Lock()


def _not_locked(what: str) -> S3Error:
    return S3Error("NoSuchObjectLockConfiguration", f"The version has no {what}.", status=404)
