"""Dates as HTTP writes them."""

import datetime
import functools
from email.utils import formatdate, parsedate_to_datetime


@functools.lru_cache(maxsize=256)
def format_http_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)


def parse_http_date(text: str) -> float | None:
    """None for anything that is not a date."""
    try:
        moment = parsedate_to_datetime(text)
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    except (ValueError, OverflowError, IndexError):
        return None
