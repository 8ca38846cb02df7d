"""Policies, CORS rules and forms give a true answer or one of our own errors, whatever they are."""

import base64
import json
import random

from coordinator.api.auth.rules import actions, cors, public_access
from coordinator.api.auth.rules.decision import Question, refusal
from coordinator.api.auth.rules.form_policy import parse_form_policy
from coordinator.api.s3 import documents
from coordinator.api.s3.form_body import Form
from coordinator.api.s3.sharing.cors import parse_rules
from raidpoly.errors import RaidpolyError
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.packing import pack
from tests import forms
from tests.fuzz.mutation import mutants, mutate_value
from tests.fuzz.test_parsers import outcomes
from tests.policies import policy, statement
from tests.rig import chunked

ROUNDS = 1500


def damaged_json(text):
    """Damage to its bytes, and to its tree."""
    chance, tree = random.Random(0), json.loads(text)
    trees = (mutate_value(tree, chance) for _ in range(ROUNDS))
    as_text = [json.dumps(tree, default=lambda data: data[:30].decode("latin-1")) for tree in trees]
    return as_text + [data.decode(errors="replace") for data in mutants([text.encode()], ROUNDS)]


def test_a_policy_that_is_accepted_can_be_judged_by_and_stored():
    condition = {
        "NotIpAddress": {"aws:SourceIp": ["10.0.0.0/8", "::1"]},
        "ForAnyValue:StringLikeIfExists": {"s3:ExistingObjectTag/a": "${aws:userid}?*"},
        "DateGreaterThan": {"aws:CurrentTime": "2020-01-01T00:00:00Z"},
        "NumericLessThan": {"s3:TlsVersion": 1.2},
        "Bool": {"aws:SecureTransport": False},
    }
    text = policy(
        statement("b", "Allow", "GetObject", "/public/*"),
        statement("b", "Deny", "*", "/*", ["KEY", "*", "arn:aws:iam::1:root"], Condition=condition),
    )
    facts = {
        "aws:sourceip": ["192.0.2.1"],
        "aws:currenttime": ["2026-01-01T00:00:00Z"],
        "s3:tlsversion": ["1.1"],
    }

    def judge(text):
        settings = public_access.with_policy("b", BucketSettings(), text, cluster_allows=True)
        reopened = public_access.opened("b", settings, cluster_allows=True)
        closed = public_access.closed("b", reopened)
        assert pack(closed) and not public_access.may_be_public("b", closed)
        question = Question(None, actions.PUT_OBJECT, "b", "public/a", lambda: facts)
        return bool(refusal(question, settings, allow_public=True))

    assert set(outcomes(judge, damaged_json(text))) == {True}


def test_a_forms_policy_never_allows_a_field_that_it_does_not_name():
    conditions = [{"bucket": "b"}, ["starts-with", "$key", "a"], ["content-length-range", 1, 9]]
    text = json.dumps({"expiration": "2030-01-01T00:00:00Z", "conditions": conditions})
    encoded = [base64.b64encode(text.encode()).decode() for text in damaged_json(text)]
    encoded += [data.decode("latin-1") for data in mutants([encoded[0].encode()], 200)]
    policies, fields = outcomes(parse_form_policy, encoded), {"bucket": "b", "key": "a"}
    assert outcomes(lambda found: found.require(fields, 0), policies)
    assert not outcomes(lambda found: found.require(fields | {"acl": "x"}, 0), policies)


def test_no_cors_rule_puts_anything_but_plain_text_in_a_header():
    seed = (
        b"<CORSConfiguration><CORSRule><AllowedOrigin>http://*.a:80</AllowedOrigin>"
        b"<AllowedMethod>GET</AllowedMethod><AllowedHeader>x-*</AllowedHeader><ID>1</ID>"
        b"<ExposeHeader>ETag</ExposeHeader><MaxAgeSeconds>60</MaxAgeSeconds>"
        b"</CORSRule></CORSConfiguration>"
    )

    def answer(data):
        rules = parse_rules(documents.parse(data, "CORSConfiguration"))
        return "".join(cors.answer(rules, "http://b.a", "GET", "x-y").values())

    text = "".join(outcomes(answer, mutants([seed], ROUNDS)))
    assert text and text.isascii() and text.isprintable()


async def read_form(body, piece_bytes):
    try:
        form = Form(forms.CONTENT_TYPE, chunked(body, piece_bytes))
        await form.read_fields()
        return form.fields, form.filename, b"".join([chunk async for chunk in form.file()])
    except RaidpolyError:
        return None


async def test_a_form_reads_the_same_however_it_arrives_and_never_when_cut_short():
    content = b"\r\n--" + forms.BOUNDARY.encode()[:-1] + b"\r\n\r\n--\r"
    body = forms.encode({"Key": "a\r\nb", "empty": ""}, content, after={"submit": "Go"})
    for piece_bytes in 1, 2, 7, 30, len(body):
        found = await read_form(body, piece_bytes)
        assert found == ({"key": "a\r\nb", "empty": ""}, "cat.jpg", content)
    assert not any([await read_form(body[:end], 64) for end in range(len(body) - 2)])
    seen = [
        (await read_form(damaged, 1 << 20), await read_form(damaged, 5))
        for damaged in mutants([body], ROUNDS // 2)
    ]
    assert all(whole == in_pieces for whole, in_pieces in seen)
    assert {whole is None for whole, _ in seen} == {True, False}
