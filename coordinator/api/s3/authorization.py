"""Puts an S3 request to the gate: its own action, and those that its headers add."""

from functools import partial

from coordinator.api.auth.arrival import facts_of_arrival
from coordinator.api.auth.gate import Permit
from coordinator.api.auth.rules import actions, conditions
from coordinator.api.auth.rules.actions import Action
from coordinator.api.auth.rules.decision import Question
from coordinator.api.auth.rules.patterns import Facts
from coordinator.api.s3.address import SOURCE_HEADER, parse_copy_source
from coordinator.api.s3.attributes import parse_acl, parse_tag_header
from coordinator.api.s3.call import Call
from coordinator.api.s3.errors import invalid_argument
from coordinator.errors import ForbiddenError
from coordinator.objects.store import Source
from raidpoly.protocol.signing import ALGORITHM
from raidpoly.shards.records import version_text

MAX_FACT_LENGTH = 16 << 10

ACL_KEY = "s3:x-amz-acl"
TAG_KEYS = conditions.REQUEST_TAG, conditions.REQUEST_TAG_KEYS
LOCK_KEYS = ("s3:object-lock-",)
# What the creation of a multipart upload states, and its later requests cannot.
UPLOAD_KEYS = (
    *TAG_KEYS,
    ACL_KEY,
    *LOCK_KEYS,
    "s3:x-amz-grant-",
    "s3:x-amz-server-side-encryption",
    "s3:x-amz-storage-class",
)
# What only its completion can state.
COMPLETION_KEYS = "s3:if-match", "s3:if-none-match"

_LISTINGS = actions.LIST_BUCKET, actions.LIST_VERSIONS, actions.LIST_UPLOADS


def question_of(call: Call, action: Action, judged_elsewhere: tuple[str, ...] = ()) -> Question:
    return Question(
        identity=call.caller.identity,
        action=action.given(call.query.get("versionId")),
        bucket=call.bucket,
        key=call.key,
        facts=partial(_facts, call, action),
        judged_elsewhere=judged_elsewhere,
    )


async def admit_source(call: Call, source: Source) -> Permit:
    """The handler calls `require_of` on the permit with the record that it goes on to copy."""
    if not call.caller.identity:
        raise ForbiddenError("A copy must be signed.")
    version = None if source.version is None else version_text(source.version)
    question = Question(
        identity=call.caller.identity,
        action=actions.GET_OBJECT.given(version),
        bucket=source.bucket,
        key=source.key,
        facts=lambda: {**_facts_of_caller(call), "s3:versionid": [version] if version else []},
    )
    return await call.gate.admit(question, version)


def require_for_new_object(call: Call) -> None:
    """Tags and a public ACL can each open an object to others, so each is an action of its own."""
    if _states_tags(call):
        call.require(actions.TAGS_OF_NEW_OBJECT)
    if parse_acl(call.headers):
        call.require(actions.ACL_OF_NEW_OBJECT)


def require_with_tags(call: Call, tags: dict[str, str]) -> None:
    """For tags that came in the body."""
    _require_with(call, _facts_of_tags(tags), TAG_KEYS)


def require_with_acl(call: Call, acl: str) -> None:
    """For an ACL that came in the body."""
    _require_with(call, {ACL_KEY: [acl or "private"]}, (ACL_KEY,))


def require_with_lock(call: Call, stated: dict[str, str]) -> None:
    """For a lock that came in the body. It is given as the headers that would have said it."""
    facts = {name.replace("x-amz-", "s3:"): [value] for name, value in stated.items()}
    _require_with(call, facts, LOCK_KEYS)


def _require_with(call: Call, known: Facts, keys: tuple[str, ...]) -> None:
    asked = call.permit.question

    def facts() -> Facts:
        others = {key: value for key, value in asked.facts().items() if not key.startswith(keys)}
        return {**others, **known}

    question = asked._replace(facts=facts, judged_elsewhere=())
    call.permit.require(question)
    call.permit = call.permit._replace(question=question)


def _facts(call: Call, action: Action) -> Facts:
    facts = _facts_of_caller(call)
    for key, header in conditions.HEADER_KEYS.items():
        if value := call.headers.get(header):
            if len(value) > MAX_FACT_LENGTH:
                raise invalid_argument(header, value, f"{header} is too long.")
            facts[key] = [_as_understood(header, value)]
    parameters = ("prefix", "delimiter", "max-keys") if action in _LISTINGS else ("versionId",)
    facts |= {f"s3:{name.lower()}": [call.query[name]] for name in parameters if name in call.query}
    if action in _LISTINGS:
        facts.setdefault("s3:prefix", [""])
    if _states_tags(call):
        facts |= _facts_of_tags(parse_tag_header(call.headers))
    return facts


def _facts_of_caller(call: Call) -> dict[str, list[str]]:
    caller = call.caller
    facts = facts_of_arrival(call.request, caller.identity, call.cluster.settings)
    if caller.identity:
        facts["s3:signatureversion"] = [ALGORITHM if caller.chain else "AWS"]
        if "Authorization" in call.request.headers:
            facts["s3:authtype"] = ["REST-HEADER"]
        else:
            is_presigned = "X-Amz-Algorithm" in call.query or "AWSAccessKeyId" in call.query
            facts["s3:authtype"] = ["REST-QUERY-STRING" if is_presigned else "POST"]
    return facts


def _facts_of_tags(tags: dict[str, str]) -> dict[str, list[str]]:
    facts = {conditions.REQUEST_TAG + name: [value] for name, value in tags.items()}
    return facts | {conditions.REQUEST_TAG_KEYS: list(tags)}


def _as_understood(header: str, value: str) -> str:
    """Another spelling of the same thing must not slip past a Deny."""
    if header == SOURCE_HEADER:
        return "/".join(parse_copy_source(value)[:2])
    if header == "x-amz-acl":
        return value.lower()
    is_keyword = header.endswith(("-directive", "-class", "-mode", "-hold"))
    return value.upper() if is_keyword else value


def _states_tags(call: Call) -> bool:
    """A copy keeps the tags of its source unless it is told to replace them."""
    is_ignored = SOURCE_HEADER in call.headers and "uploads" not in call.query
    if is_ignored and call.headers.get("x-amz-tagging-directive", "").upper() != "REPLACE":
        return False
    return bool(call.headers.get("x-amz-tagging"))
