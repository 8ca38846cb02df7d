import time
from datetime import UTC, datetime

import pytest

from raidpoly.client.moments import MomentError, describe_moment, parse_moment

NOW = datetime(2026, 3, 31, 12, tzinfo=UTC)


@pytest.fixture(autouse=True)
def central_europe(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.parametrize(
    ("text", "understood"),
    [
        ("2026-12-01 09:00", "2026-12-01 09:00:00+01:00"),
        ("2026-07-01", "2026-07-01 00:00:00+02:00"),
        ("2026-12-01t09:00:00.25z", "2026-12-01 09:00:00.250000+00:00"),
        ("20261201T090000-0530", "2026-12-01 09:00:00-05:30"),
        ("2026-12-01 09:00:00 UTC", "2026-12-01 09:00:00+00:00"),
        ("2026-10-25 02:30 +01:00", "2026-10-25 02:30:00+01:00"),
        ("2 hours ago", "2026-03-31 12:00:00+02:00"),
        ("an hour and 30 min ago", "2026-03-31 12:30:00+02:00"),
        ("1.5h", "2026-03-31 12:30:00+02:00"),
        ("3 days ago", "2026-03-28 13:00:00+01:00"),
        ("1 month ago", "2026-02-28 13:00:00+01:00"),
        ("yesterday 9:05", "2026-03-30 09:05:00+02:00"),
        ("now", "2026-03-31 14:00:00+02:00"),
    ],
)
def test_a_moment_is_understood_and_can_be_given_back(text, understood):
    moment = parse_moment(text, NOW)
    assert describe_moment(moment) == understood
    assert parse_moment(understood) == moment


@pytest.mark.parametrize(
    "text",
    [
        *("2026-10-25 02:30", "2026-03-29 02:30", "01/02/2026", "09:00", "yesterday", "3M ago"),
        *("2026-12-01 09:00 CST", "2026-02-30", "1700000000", "2", "", "ago", "in 2 hours"),
        *("999999999 years ago", "999999999w", "0001-01-01", "9999-12-31", "today 25:00"),
    ],
)
def test_what_names_no_moment_or_two_is_refused(text):
    with pytest.raises(MomentError):
        parse_moment(text, NOW)
