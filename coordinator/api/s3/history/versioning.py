"""A bucket's versioning, and how requests and answers name a version."""

from aiohttp import web

from coordinator.api.auth.rules import actions
from coordinator.api.s3.address import parse_version
from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import document, malformed, respond
from coordinator.api.s3.errors import VERSION_HEADER, not_implemented
from coordinator.catalog.access.identity import Role
from coordinator.catalog.namespace import versioning
from coordinator.catalog.namespace.locks import Authority
from coordinator.objects.store import Source
from raidpoly.shards.records import VersionRecord, version_text

_CHANGES = {"Enabled": versioning.enabled, "Suspended": versioning.suspended}


async def get_versioning(call: Call) -> web.StreamResponse:
    return respond(document("VersioningConfiguration", Status=call.settings().versioning))


async def put_versioning(call: Call) -> web.StreamResponse:
    root = await read_document(call, "VersioningConfiguration")
    for child in root:
        is_off = (
            child.tag in ("MfaDelete", "MFADelete") and (child.text or "").strip() == "Disabled"
        )
        if child.tag != "Status" and not is_off:
            raise not_implemented(f"the versioning setting {child.tag[:40]!a}")
    change = _CHANGES.get(root.findtext("Status", "").strip())
    if change is None or len(root.findall("Status")) > 1:
        raise malformed("its Status must be Enabled or Suspended")
    clock = call.cluster.catalog.clock
    await call.gate.change_settings(call.bucket, lambda old: change(old, clock.now().wall_ns))
    return web.Response()


def asked_version(call: Call) -> str | None:
    text = call.query.get("versionId")
    return None if text is None else parse_version(text)


def subject_of(call: Call) -> Source:
    return Source(call.bucket, call.key, asked_version(call))


def authority_of(call: Call, key: str | None = None) -> Authority:
    """A bypass that the caller may not make counts for nothing: only a lock then refuses."""
    identity = call.caller.identity
    is_admin = bool(identity and not identity.lack(Role.ADMIN, call.bucket))
    asked = call.headers.get("x-amz-bypass-governance-retention", "").lower() == "true"
    question = call.permit.question._replace(action=actions.BYPASS_GOVERNANCE, key=key or call.key)
    return Authority(is_admin, is_admin and asked and not call.permit.refusal(question))


def of_new(record: VersionRecord) -> dict[str, str]:
    """The headers that name what was just written. A null version goes unnamed."""
    return {VERSION_HEADER: record.version} if record.version else {}


def of_stored(call: Call, record: VersionRecord) -> dict[str, str]:
    is_versioned = record.order or call.permit.settings.versioning
    return {VERSION_HEADER: version_text(record.version)} if is_versioned else {}
