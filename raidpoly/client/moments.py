"""Moments as people write them: in ISO 8601, or counted back from now."""

import calendar
import re
from datetime import UTC, datetime, time, timedelta

from raidpoly.errors import RaidpolyError

EXAMPLES = '"2026-12-01 09:00", 2026-12-01T09:00:00Z, "yesterday 18:00" or "2 hours ago"'

_EPOCH = datetime.fromtimestamp(0, UTC)
_LATEST = datetime(2200, 1, 1, tzinfo=UTC)
_SECONDS = {
    name: seconds
    for names, seconds in {
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86400,
        "w week weeks": 7 * 86400,
    }.items()
    for name in names.split()
}
_MONTHS = {"month": 1, "months": 1, "y": 12, "year": 12, "years": 12}
_AMOUNT = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?|an? ) ?([a-z]+),? ?(?:and )?")
_ISO = re.compile(
    r"([0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{8}|[0-9]{4}-?W[0-9]{2}-?[0-9])"
    r"(?:[T ]([0-9][0-9:.,]*) ?(Z|UTC|[+-][0-9:]+)?)?"
)
_NAMED_DAY = re.compile(r"(today|yesterday) (?:at )?([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?")


class MomentError(RaidpolyError, ValueError):
    """Text that names no moment, or more than one."""


def parse_moment(given: str | datetime, now: datetime | None = None) -> datetime:
    """With its zone. One that is given without is in this machine's."""
    try:
        moment = given if isinstance(given, datetime) else _parse(given, now or datetime.now(UTC))
        moment = moment if moment.tzinfo else _in_local_zone(moment)
        if not _EPOCH <= moment < _LATEST:
            raise OverflowError
    except MomentError:
        raise
    except (ValueError, OverflowError, OSError):
        raise MomentError(
            f"{str(given)[:60]!r} is not a time between the years 1970 and 2199. "
            f"Write one such as {EXAMPLES}."
        ) from None
    return moment


def nanoseconds_of(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def moment_at(nanoseconds: int) -> datetime:
    """Rounded up, so that what happened then has happened by it."""
    return _EPOCH + timedelta(microseconds=-(-nanoseconds // 1000))


def describe_moment(moment: datetime) -> str:
    """In a form that `parse_moment` takes back."""
    return moment.isoformat(sep=" ")


def _parse(given: str, now: datetime) -> datetime:
    text = " ".join(given[:200].split())
    if found := _ISO.fullmatch(text.upper()):
        day, clock, zone = found.groups("")
        return datetime.fromisoformat(f"{day}T{clock or '00'}{zone.replace('UTC', 'Z')}")
    if found := _NAMED_DAY.fullmatch(text.lower()):
        date = now.astimezone().date() - timedelta(days=found[1] == "yesterday")
        return datetime.combine(date, time(int(found[2]), int(found[3]), int(found[4] or 0)))
    if text.lower() == "now":
        return now.astimezone()
    # Some programs mean months by a capital M.
    if not re.search(r"[0-9] ?M\b", text) and (moment := _counted_back(text.lower(), now)):
        return moment.astimezone()
    raise MomentError(f"{given[:60]!r} does not name one moment. Write one such as {EXAMPLES}.")


def _counted_back(text: str, now: datetime) -> datetime | None:
    rest = text.removesuffix(" ago") if text.endswith(" ago") else text.removeprefix("-")
    moment = now if rest else None
    while moment and rest:
        if not (found := _AMOUNT.match(rest)):
            return None
        count, unit = 1.0 if found[1][0] == "a" else float(found[1]), found[2]
        if unit in _SECONDS:
            moment -= timedelta(seconds=count * _SECONDS[unit])
        elif unit in _MONTHS and count.is_integer():
            year, month = divmod(
                moment.year * 12 + moment.month - 1 - int(count) * _MONTHS[unit], 12
            )
            day = min(moment.day, calendar.monthrange(year, month + 1)[1])
            moment = moment.replace(year=year, month=month + 1, day=day)
        else:
            return None
        rest = rest[found.end() :]
    return moment


def _in_local_zone(moment: datetime) -> datetime:
    first, second = (moment.replace(fold=fold).timestamp() for fold in (0, 1))
    if first != second:
        trouble = "came twice" if first < second else "never came"
        example = datetime.fromtimestamp(first, UTC).astimezone().isoformat()
        raise MomentError(
            f"{moment} {trouble} in this time zone, because the clocks were changed. "
            f"Add the offset, as in {example}."
        )
    return moment.astimezone()
