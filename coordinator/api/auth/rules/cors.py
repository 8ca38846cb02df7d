"""Which pages of other origins a browser may let call a bucket, and the headers that say so."""

import re
from collections.abc import Iterable, Sequence

from coordinator.errors import RefusedError
from raidpoly.shards.bucket_settings import CorsRule

MAX_RULES = 100
MAX_ID_LENGTH = 255
METHODS = "GET", "HEAD", "PUT", "POST", "DELETE"
VARY = {"Vary": "Origin, Access-Control-Request-Headers, Access-Control-Request-Method"}

_HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_ORIGIN = re.compile(r"[!-~]{1,2048}")
# A browser sends only a scheme, a host and a port, so an origin with more would never match.
_BARE_ORIGIN = re.compile(r"(?:[^/,\"'?#]+://)?[^/,\"'?#]+")
_DEFAULT_PORT = re.compile(r"(?<=^http://)(.*):80$|(?<=^https://)(.*):443$")
# What the SDKs for browsers read from an answer. A multipart upload needs the ETag.
_USEFUL_HEADERS = (
    "ETag",
    "Accept-Ranges",
    "Content-Disposition",
    "Content-Encoding",
    "Content-Range",
    "Date",
    "Location",
    "x-amz-request-id",
    "x-amz-version-id",
)


def check_rules(rules: Sequence[CorsRule]) -> None:
    if not 0 < len(rules) <= MAX_RULES:
        raise RefusedError(f"A bucket may have 1 to {MAX_RULES} CORS rules.")
    for rule in rules:
        if len(rule.id or "") > MAX_ID_LENGTH:
            raise RefusedError(f"A CORS rule's ID may have {MAX_ID_LENGTH} characters.")
        for method in rule.methods:
            if method not in METHODS:
                raise RefusedError(
                    f"CORS cannot allow {method[:20]!a}. The methods are {', '.join(METHODS)}."
                )
        for origin in rule.origins:
            if not (_ORIGIN.fullmatch(origin) and _BARE_ORIGIN.fullmatch(origin.rstrip("/"))):
                raise RefusedError(
                    f"{origin[:100]!a} is not an origin. Write one like https://example.com, "
                    "with no path."
                )
        for name in *rule.headers, *rule.exposed_headers:
            if not _HEADER_NAME.fullmatch(name):
                raise RefusedError(f"{name[:100]!a} is not the name of one header.")
        for pattern in *rule.origins, *rule.headers:
            if pattern.count("*") > 1:
                raise RefusedError(f"{pattern[:100]!a} may hold only one *.")
        for name in rule.exposed_headers:
            if "*" in name and name != "*":
                raise RefusedError(f"Name each header to expose. {name[:100]!a} has a wildcard.")


def rules_for_applications(origins: Sequence[str]) -> list[CorsRule]:
    """Pages of these origins may send any request. It must still be signed, or public."""
    for origin in origins:
        if origin != "*" and "://" not in origin:
            raise RefusedError(
                f"{origin[:100]!a} is not an origin. Begin it with https:// or http://."
            )
    rule = CorsRule(
        origins=list(origins),
        methods=list(METHODS),
        headers=["*"],
        exposed_headers=list(_USEFUL_HEADERS),
        max_age_seconds=3600,
    )
    check_rules([rule])
    return [rule]


def answer(
    rules: Iterable[CorsRule], origin: str, method: str, asked_headers: str = ""
) -> dict[str, str]:
    """The headers of the first rule that allows the request, or none."""
    names = {name.strip().lower(): None for name in asked_headers.split(",") if name.strip()}
    if not (_ORIGIN.fullmatch(origin) and all(map(_HEADER_NAME.fullmatch, names))):
        return {}
    for rule in rules:
        if (
            method in rule.methods
            and _any_matches(map(_as_sent, rule.origins), origin.lower())
            and _allows_headers(rule, names)
        ):
            is_for_all = "*" in rule.origins
            headers = {
                "Allow-Origin": "*" if is_for_all else origin,
                "Allow-Credentials": "" if is_for_all else "true",
                "Allow-Methods": ", ".join(rule.methods),
                "Allow-Headers": ", ".join(names),
                "Expose-Headers": ", ".join(rule.exposed_headers),
                "Max-Age": "" if rule.max_age_seconds is None else str(rule.max_age_seconds),
            }
            return {f"Access-Control-{name}": value for name, value in headers.items() if value}
    return {}


def _allows_headers(rule: CorsRule, names: Iterable[str]) -> bool:
    listed = {name.lower() for name in rule.headers}
    patterns = [name for name in listed if "*" in name]
    return all(name in listed or _any_matches(patterns, name) for name in names)


def _as_sent(origin: str) -> str:
    """People copy an origin from the address bar, with a final slash."""
    return _DEFAULT_PORT.sub(r"\1\2", origin.lower().rstrip("/"))


def _any_matches(patterns: Iterable[str], text: str) -> bool:
    for pattern in patterns:
        start, star, end = pattern.partition("*")
        if text.startswith(start) and text.endswith(end, len(start)) if star else text == start:
            return True
    return False
