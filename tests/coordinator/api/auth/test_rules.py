import fnmatch
import json
import random

import pytest

from coordinator.api.auth.rules import actions, public_access
from coordinator.api.auth.rules.conditions import parse_condition
from coordinator.api.auth.rules.decision import Question, refusal
from coordinator.api.auth.rules.patterns import MalformedPolicyError, Pattern
from coordinator.api.auth.rules.policy import parse_policy
from coordinator.catalog.access.identity import Identity, Role
from raidpoly.shards.bucket_settings import BucketSettings
from tests.policies import policy, statement

READ_ALL = statement("b", "Allow", "GetObject")
WRITER = Identity("KEY", Role.READ_WRITE)


def allows(statements, identity, action, key, **more):
    settings = BucketSettings(policy=policy(*statements))
    return not refusal(Question(identity, action, "b", key, **more), settings, allow_public=True)


def test_patterns_agree_with_the_standard_librarys():
    chance = random.Random(0)
    for _ in range(5000):
        text = "".join(chance.choices("ab/\n", k=chance.randrange(8)))
        pattern = "".join(chance.choices("ab/*?", k=chance.randrange(6)))
        parsed, expected = Pattern.parse(pattern), fnmatch.fnmatchcase(text, pattern)
        assert parsed.matches(text, {}) == expected, (pattern, text)
        extends = any(fnmatch.fnmatchcase(text, pattern[:end]) for end in range(len(pattern) + 1))
        assert parsed.matches_some_extension(text, {}) == extends, (pattern, text)


def test_a_pattern_that_would_make_a_search_go_back_for_ever_ends():
    assert not Pattern.parse("*a?" * 3000 + "b").matches("a" * 16_000, {})
    assert Pattern.parse("*a?" * 3000 + "a").matches("a" * 16_000, {})


def test_a_variable_is_never_a_wildcard():
    pattern = Pattern.parse("home/${aws:username}/${*}*")
    assert pattern.matches("home/me/*x", {"aws:username": ["me"]})
    assert not pattern.matches("home/me/x", {"aws:username": ["me"]})
    assert not pattern.matches("home/me/*x", {"aws:username": ["*"]})
    assert not pattern.matches("home//*x", {})


@pytest.mark.parametrize(
    "operator, key, wanted, passing, failing",
    [
        ("StringEquals", "s3:prefix", ["a*", ""], [["a*"], [""]], [["ab"], []]),
        ("StringNotEquals", "s3:prefix", ["a", "b"], [["c"], []], [["a"], ["b"]]),
        ("StringEqualsIgnoreCase", "s3:prefix", ["Ab"], [["aB"]], [["abc"]]),
        ("StringLikeIfExists", "aws:Referer", ["a*"], [["ab"], []], [["b"]]),
        (
            "IpAddress",
            "aws:SourceIp",
            ["10.1.2.3/8", "::1"],
            [["10.9.9.9"], ["::1"]],
            [["::2"], []],
        ),
        ("NotIpAddress", "AWS:sourceip", ["10.0.0.0/8"], [["11.0.0.1"], []], [["10.0.0.1"]]),
        ("Bool", "aws:SecureTransport", ["False"], [["false"]], [["true"], []]),
        ("Null", "s3:x-amz-acl", ["true"], [[]], [["private"]]),
        ("Null", "s3:x-amz-acl", ["false"], [["private"]], [[]]),
        ("NumericLessThanEquals", "s3:max-keys", ["10"], [["9"], ["10"]], [["11"], ["x"], []]),
        ("NumericLessThan", "s3:TlsVersion", ["1.3"], [["1.2"]], [["1.3"]]),
        (
            "DateLessThan",
            "aws:CurrentTime",
            ["2030-01-01"],
            [["2029-12-31T23:59:59Z"]],
            [["2030-01-01T00:00:00Z"]],
        ),
        (
            "ForAllValues:StringEquals",
            "s3:RequestObjectTagKeys",
            ["a", "b"],
            [["a"], []],
            [["a", "c"]],
        ),
        ("ForAnyValue:StringEquals", "s3:RequestObjectTagKeys", ["a"], [["c", "a"]], [["c"], []]),
    ],
)
def test_conditions(operator, key, wanted, passing, failing):
    condition = parse_condition(operator, key, wanted)
    outcomes = [condition.holds({key.lower(): values}) for values in passing + failing]
    assert outcomes == [True] * len(passing) + [False] * len(failing)


@pytest.mark.parametrize(
    "change, said",
    [
        ({"Effect": "allow"}, '"Allow" or "Deny"'),
        ({"Conditions": {}}, "nearest is Condition"),
        ({"Action": "s3:GetObjekt"}, "nearest is s3:GetObject"),
        ({"Action": "ec2:*"}, "not an action"),
        ({"Action": []}, "not empty"),
        ({"NotAction": "s3:PutObject"}, "either Action or NotAction"),
        ({"Resource": "arn:aws:s3:::bb/*"}, "not in this bucket"),
        ({"Resource": "b/*"}, "arn:aws:s3:::b/*"),
        ({"Resource": "arn:aws:s3:::b/${aws:nickname}"}, "not a variable"),
        ({"Principal": "KEY"}, "JSON object"),
        ({"Principal": {}}, "is empty"),
        ({"Principal": {"AWS": "arn:aws:iam::*:root"}}, "an access key or an ARN"),
        ({"Principal": {"AWS": "some one"}}, "an access key or an ARN"),
        ({"Condition": {"StringEqual": {"s3:prefix": "a"}}}, "operator"),
        ({"Condition": {"StringEquals": {}}}, "is empty"),
        ({"Condition": {"StringEquals": {"aws:SourceVpc": "a"}}}, "condition key"),
        ({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/33"}}}, "not a network"),
        ({"Condition": {"IpAddress": {"s3:prefix": "10.0.0.0/8"}}}, "cannot be applied"),
        ({"Condition": {"Bool": {"aws:SecureTransport": "no"}}}, "neither true nor false"),
        (
            {"Action": "s3:DeleteObject", "Condition": {"Null": {"s3:ExistingObjectTag/a": True}}},
            "applies only",
        ),
    ],
)
def test_one_statement_that_is_not_understood_refuses_the_whole_policy(change, said):
    with pytest.raises(MalformedPolicyError) as caught:
        parse_policy(policy(READ_ALL, READ_ALL | change), "b")
    assert said in str(caught.value)


@pytest.mark.parametrize(
    "text, said",
    [
        (policy(READ_ALL).replace('"Effect"', '"Effect": "Deny", "Effect"'), "twice"),
        (policy(READ_ALL).replace('"Effect"', "“Effect”"), "curly quotes"),
        (policy(READ_ALL).replace("2012-10-17", "2025-01-01"), "2012-10-17"),
        (policy(READ_ALL) + " " * (20 << 10), "at most 20480 bytes"),
        (policy(), "no Statement"),
        ("[" * 10_000, "nested"),
    ],
    ids=range(6),
)
def test_a_document_that_is_not_a_policy_is_refused_with_the_cause(text, said):
    with pytest.raises(MalformedPolicyError, match=said):
        parse_policy(text, "b")


def test_a_principal_is_an_access_key_and_any_other_matches_nobody():
    outsider = Identity("console-1", Role.READ_ONLY, frozenset(), signed_in_with="KEY")
    for principal, matches in [
        ({"AWS": ["OTHER", "KEY"]}, True),
        ({"AWS": "arn:aws:iam:::user/KEY"}, True),
        ({"AWS": "arn:aws:iam::123456789012:role/KEY"}, False),
        ({"AWS": "key"}, False),
        ({"Service": "cloudfront.amazonaws.com", "CanonicalUser": "KEY"}, False),
    ]:
        statements = [READ_ALL | {"Principal": principal}]
        assert allows(statements, outsider, actions.GET_OBJECT, "a") == matches
        assert not allows(statements, None, actions.GET_OBJECT, "a")
    assert not allows([READ_ALL], Identity("KEY", Role.TICKET), actions.GET_OBJECT, "a")


def test_a_deny_can_spare_a_key_an_action_or_a_folder():
    deny = {"Effect": "Deny", "NotPrincipal": {"AWS": "BOSS"}, "NotAction": "s3:Get*"}
    statements = [deny | {"NotResource": "arn:aws:s3:::b/drafts/*"}]
    assert not allows(statements, WRITER, actions.PUT_OBJECT, "a")
    assert allows(statements, Identity("BOSS", Role.READ_WRITE), actions.PUT_OBJECT, "a")
    assert allows(statements, WRITER, actions.GET_OBJECT, "a")
    assert allows(statements, WRITER, actions.PUT_OBJECT, "drafts/a")
    for prefix, expected in ("drafts/", True), ("drafts/x", True), ("draft", False):
        assert allows(statements, WRITER, actions.PUT_OBJECT, prefix, is_prefix=True) == expected


def test_naming_a_version_gets_round_no_deny_and_gains_nothing_from_an_allow():
    of_version = actions.GET_OBJECT.given("null")
    assert not allows([READ_ALL | {"Effect": "Deny"}], WRITER, of_version, "a")
    assert not allows([READ_ALL], None, of_version, "a")
    assert not allows([statement("b", "Deny", "ListBucket", "")], WRITER, actions.LIST_VERSIONS, "")


@pytest.mark.parametrize(
    "condition, is_public",
    [
        ({"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}, False),
        ({"StringEquals": {"aws:username": "KEY"}}, False),
        ({"IpAddress": {"aws:SourceIp": ["10.0.0.0/8", "0.0.0.0/1"]}}, True),
        ({"IpAddressIfExists": {"aws:SourceIp": "10.0.0.0/8"}}, True),
        ({"NotIpAddress": {"aws:SourceIp": "10.0.0.0/8"}}, True),
        ({"StringEquals": {"aws:userid": "anonymous"}}, True),
        ({"StringLike": {"aws:Referer": "https://example.com/*"}}, True),
    ],
)
def test_a_policy_is_public_unless_it_lists_who_may_come(condition, is_public):
    text = policy(READ_ALL | {"Condition": condition})
    assert parse_policy(text, "b").is_public == is_public
    assert public_access.may_be_public("b", BucketSettings(policy=text))


def test_opening_and_closing_a_bucket_keeps_the_rest_of_its_policy():
    kept = [statement("b", "Deny", "*", "/secret/*"), statement("b", "Allow", "*", "/*", "KEY")]
    settings = BucketSettings(policy=policy(*kept), acl="public-read", has_had_public_objects=True)
    opened = public_access.opened("b", settings, cluster_allows=True)
    assert public_access.opened("b", opened, cluster_allows=True) == opened
    closed = public_access.closed("b", opened)
    assert json.loads(closed.policy)["Statement"] == kept
    assert not public_access.may_be_public("b", closed)
