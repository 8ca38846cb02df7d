"""The options of `bucket create` and `bucket set` that keep a bucket's history."""

import re

import click

from raidpoly.cli.options import Command
from raidpoly.cli.output import safe
from raidpoly.protocol.reports.status import Bucket, DefaultLock
from raidpoly.shards.retention import MAX_RETENTION_DAYS, MAX_RETENTION_YEARS
from raidpoly.wording import count_text

_PERIOD = re.compile(r"([0-9]{1,9}) ?(d|days?|w|weeks?|y|years?)")
_DAYS = {"d": 1, "w": 7, "y": 365}


def history_options(command: Command) -> Command:
    versioning = click.option(
        "--versioning",
        type=click.Choice(["on", "off", "suspended"], case_sensitive=False),
        metavar="on|off",
        help="Keep what is overwritten or deleted. Turning it off keeps the versions that exist.",
    )
    keep = click.option(
        "--keep-versions",
        metavar="TIME|forever",
        callback=_parse_keep,
        help="Remove a version this long after it was replaced or deleted, such as 90d.",
    )
    lock = click.option(
        "--lock",
        metavar="MODE:TIME|on|off",
        callback=_parse_lock,
        help="Lock each new version, as in governance:30d or compliance:1y. No key can remove a "
        "version under compliance. With on or off, only the versions that clients lock are.",
    )
    return versioning(keep(lock(command)))


def take_history_arguments(options: dict[str, object]) -> dict[str, object]:
    """Takes these options out of the others. For the admin API: only what was asked for."""
    versioning = options.pop("versioning")
    arguments = {
        "versioning": "off" if versioning == "suspended" else versioning,
        "keep_versions_days": options.pop("keep_versions"),
        "lock": options.pop("lock"),
    }
    return {name: value for name, value in arguments.items() if value is not None}


def describe_history(bucket: Bucket, arguments: dict[str, object]) -> list[str]:
    name, sentences = safe(bucket.name), []
    if not arguments:
        return []
    if bucket.versioning != "on":
        kept = " The versions that it has stay." if bucket.versioning else ""
        sentences.append(f"{name} does not keep what is overwritten or deleted from now on.{kept}")
    elif days := bucket.keep_versions_days:
        sentences.append(
            f"{name} keeps what is overwritten or deleted for {count_text(days, 'day')}."
        )
    else:
        sentences.append(f"{name} keeps what is overwritten or deleted.")
    if others := bucket.lifecycle_rules - bool(bucket.keep_versions_days):
        sentences.append(f"It has {count_text(others, 'lifecycle rule')} from an S3 client too.")
    if "lock" in arguments and (lock := bucket.lock):
        sentences.append(_describe_lock(lock))
    return sentences


def _describe_lock(lock: DefaultLock) -> str:
    if lock.mode is None:
        return "New versions are locked only if a client asks. Locks that exist stay."
    period = count_text(lock.years, "year") if lock.years else count_text(lock.days, "day")
    who = "no key" if lock.mode == "compliance" else "only an admin key that bypasses the lock"
    return f"Each new version is locked for {period}, in which {who} can remove it."


def _parse_keep(_: click.Context, __: click.Parameter, text: str | None) -> int | str | None:
    if text is None:
        return None
    if text.strip().lower() in ("forever", "off"):
        return "forever"
    count, unit = _parse_period(text)
    return count * _DAYS[unit]


def _parse_lock(
    _: click.Context, __: click.Parameter, text: str | None
) -> DefaultLock | str | None:
    if text is None:
        return None
    mode, colon, period = text.strip().lower().partition(":")
    if mode in ("on", "off") and not colon:
        return "off" if mode == "off" else DefaultLock()
    if mode not in ("governance", "compliance") or not colon:
        raise click.BadParameter(
            f"{text[:40]!r} is not a lock. Write governance:30d, compliance:1y, on or off."
        )
    count, unit = _parse_period(period)
    days, years = (0, count) if unit == "y" else (count * _DAYS[unit], 0)
    return DefaultLock(
        mode="governance" if mode == "governance" else "compliance", days=days, years=years
    )


def _parse_period(text: str) -> tuple[int, str]:
    found = _PERIOD.fullmatch(text.strip().lower())
    if not found or not 0 < int(found[1]) * _DAYS[found[2][0]] <= MAX_RETENTION_DAYS:
        raise click.BadParameter(
            f"{text[:40]!r} is not a time from 1 day to {MAX_RETENTION_YEARS} years. "
            "Write whole days, weeks or years, such as 90d, 6w or 1y."
        )
    return int(found[1]), found[2][0]
