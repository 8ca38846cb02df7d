"""Tickets, expiring keys and the console's files, with no browser."""

import re
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from coordinator.api.admin import console
from coordinator.api.console import pages
from coordinator.catalog.access import sign_ins
from raidpoly.client.errors import RequestError
from raidpoly.protocol.reports.console import SignIn, Ticket
from raidpoly.protocol.reports.keys import NewKey
from raidpoly.protocol.reports.status import Status
from raidpoly.protocol.signing import Credentials
from tests.coordinator.api.console.browsing import admin_of
from tests.rig import Rig
from tests.s3 import ADMINISTRATOR, Served, refusal, serving


def ticket(served, credentials=ADMINISTRATOR):
    issued = admin_of(served.rig.url, credentials).post("console/ticket", Ticket)
    return Credentials(*issued.ticket.split("."))


def sign_in(served, credentials=ADMINISTRATOR):
    made = admin_of(served.rig.url, credentials).post("console/sign-in", SignIn)
    return Credentials(made.access_key, made.secret_key)


def works(served, credentials):
    return served.request("GET", "/_admin/status", credentials=credentials).status == 200


def test_a_ticket_does_nothing_but_sign_in_and_does_that_once(served):
    issued = ticket(served)
    assert not works(served, issued)
    assert refusal(served.client(issued).list_buckets) == (403, "AccessDenied")

    def redeem(_):
        return served.request("POST", "/_admin/console/sign-in", credentials=issued).status

    with ThreadPoolExecutor(8) as threads:
        assert sorted(threads.map(redeem, range(8))) == [200, *[403] * 7]


def test_a_ticket_needs_its_secret(served):
    issued = ticket(served)
    with pytest.raises(RequestError, match="does not match"):
        sign_in(served, issued._replace(secret_key="0" * 64))
    assert works(served, sign_in(served, issued))


def test_a_sign_in_has_its_keys_rights_and_cannot_renew_itself(served, bucket):
    made = admin_of(served.rig.url).post("key/create", NewKey, role="read-only", buckets=[bucket])
    key = sign_in(served, ticket(served, Credentials(made.access_key, made.secret_key)))
    status = admin_of(served.rig.url, key).get("status", Status)
    assert ([b.name for b in status.buckets], status.disks) == ([bucket], [])
    assert served.request("PUT", f"/{bucket}/key", credentials=key).status == 403
    for renew in sign_in, ticket:
        with pytest.raises(RequestError, match="cannot renew itself"):
            renew(served, key)


def test_tickets_and_sign_ins_expire(served, monkeypatch):
    monkeypatch.setattr(console, "TICKET_SECONDS", 0)
    monkeypatch.setattr(console, "SIGN_IN_SECONDS", 0)
    with pytest.raises(RequestError, match="has ended"):
        sign_in(served, ticket(served))
    assert not works(served, sign_in(served))


def test_signing_out_ends_that_sign_in_alone(served):
    one, other = sign_in(served), sign_in(served)
    for key in one, ADMINISTRATOR:
        admin_of(served.rig.url, key).post("console/sign-out", object)
    assert [works(served, key) for key in (one, other, ADMINISTRATOR)] == [False, True, True]


def test_one_key_holds_only_so_many_sign_ins(served, monkeypatch):
    monkeypatch.setattr(sign_ins, "MAX_PER_PARENT", 2)
    keys = [sign_in(served) for _ in range(3)]
    assert [works(served, key) for key in keys] == [False, True, True]


def test_a_sign_in_outlives_a_coordinator_but_not_a_change_of_secret(serve):
    served = serve(3, profile="2+1")
    key = sign_in(served)
    for secret_key, outcome in (ADMINISTRATOR.secret_key, True), ("another-" * 5, False):
        served.run(served.rig.stop_coordinator())
        served.run(served.rig.start_coordinator(secret_key=secret_key))
        assert works(served, key) is outcome


def test_only_the_consoles_own_files_are_served(served):
    page = served.send("GET", "/_console/", {})
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert served.send("GET", "/_console/", {"if-none-match": page.headers["ETag"]}).status == 304
    assert served.send("GET", "/_console", {}).headers["Location"] == "/_console/"
    assert served.send("POST", "/_console/", {}).status == 405
    for path in "/_console/../pages.py", "/_console/%2e%2e/pages.py", "/_console/ui", "/_consoles":
        assert served.send("GET", path, {}).status == 404


def test_every_file_is_packaged_and_names_no_other_host():
    package = Path(pages.__file__).parent
    project = tomllib.loads((Path(__file__).parents[4] / "pyproject.toml").read_text())
    patterns = project["tool"]["setuptools"]["package-data"]["coordinator.api.console"]
    files = {file for file in (package / "static").rglob("*") if file.is_file()}
    assert files == {file for pattern in patterns for file in package.glob(pattern)}
    hosts = {host for file in files for host in re.findall(r"https?://([\w.]+)", file.read_text())}
    assert hosts == {"www.w3.org"}  # The name of SVG's namespace, which is never fetched.


def test_a_ticket_from_one_coordinator_signs_in_once_at_any(postgres_url, tmp_path):
    shared = {"catalog": postgres_url, "profile": "2+1"}
    with serving(tmp_path, 3, **shared) as one:
        other = Served(Rig(tmp_path, **shared), one.loop)
        other.run(other.rig.start_coordinator())
        try:
            issued = ticket(one)
            key = sign_in(other, issued)
            assert works(one, key) and works(other, key)
            with pytest.raises(RequestError, match="used already"):
                sign_in(one, issued)
        finally:
            other.run(other.rig.close())
