"""Loads a service's settings. Flags override the environment, which overrides the TOML file."""

import argparse
import codecs
import logging
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import msgspec
import msgspec.inspect
from msgspec import Meta, Struct

from raidpoly.errors import RaidpolyError

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 1 << 20
MIN_SECRET_LENGTH = 16

Seconds = Annotated[float, Meta(ge=0, le=1e9)]
Period = Annotated[float, Meta(gt=0, le=1e9)]
Port = Annotated[int, Meta(ge=0, le=65535)]
Required = Annotated[str, Meta(min_length=1)]

# Both services read these from the same variables.
_SHARED = ("cluster_id", "cluster_secret")
_GENERATED = (*_SHARED, "access_key", "secret_key")
_SENSITIVE = re.compile("secret|token|catalog|join")
# A file is read at every start, so it would format each empty mount point that a restart meets.
_NEVER_IN_A_FILE = ("format",)
_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_ENCODINGS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class SettingsError(RaidpolyError):
    """A setting is missing or mistaken."""


class ServiceSettings(Struct, frozen=True, kw_only=True):
    cluster_id: Required
    cluster_secret: Annotated[str, Meta(min_length=MIN_SECRET_LENGTH)]
    host: Required = "127.0.0.1"
    port: Port = 0
    tls_certificate: str = ""
    """With `tls_key`, the PEM files that this service presents."""
    tls_key: str = ""
    tls_ca: str = ""
    """The authorities that vouch for the other services. By default, those of the system."""
    metrics_token: str = ""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"
    shutdown_delay_seconds: Seconds = 0.0
    """How long to go on serving while not ready, so that a load balancer can notice."""
    shutdown_seconds: Seconds = 2.0
    """How long requests under way get to finish."""


S = TypeVar("S", bound=ServiceSettings)


class _Given(NamedTuple):
    value: object
    origin: str


def add_service_flags(parser: argparse.ArgumentParser) -> None:
    """Secrets have no flags: any user can read a process's arguments."""
    parser.add_argument("--config", metavar="FILE", help="a TOML file of settings")
    parser.add_argument("--host", help="the address to listen on (default: 127.0.0.1)")
    parser.add_argument("--port", help="the port to listen on")
    parser.add_argument("--tls-certificate", metavar="FILE", help="serve TLS with this chain")
    parser.add_argument("--tls-key", metavar="FILE", help="the certificate's private key")
    parser.add_argument("--tls-ca", metavar="FILE", help="trust these authorities")
    parser.add_argument("--log-level", metavar="LEVEL", help="debug, info, warning or error")
    parser.add_argument("--log-format", metavar="FORMAT", help="text or json")


def load_settings(kind: type[S], prefix: str, flags: Mapping[str, object]) -> S:
    """`flags` holds only those that were given. Its `config` names the file."""
    values = load_values(kind, prefix, flags)
    fields = msgspec.structs.fields(kind)
    if missing := [field.name for field in fields if field.required and field.name not in values]:
        places = ", ".join(f"{name} ({_variable(prefix, name)})" for name in missing)
        generated = any(name in _GENERATED for name in missing)
        raise SettingsError(
            f"Missing settings: {places}. Set each in the --config file or in the environment."
            + " For a new cluster, run: raidpoly-coordinator secrets" * generated
        )
    return kind(**values)


def load_values(
    kind: type[ServiceSettings], prefix: str, flags: Mapping[str, object]
) -> dict[str, Any]:
    """The settings that were given anywhere, each checked and of its type."""
    types = {field.name: field.type for field in msgspec.structs.fields(kind)}
    given: dict[str, _Given] = {}
    if path := flags.get("config") or os.environ.get(f"{prefix}CONFIG"):
        given |= _from_file(Path(str(path)), types)
    given |= _from_environment(prefix, types)
    for name, value in flags.items():
        if name != "config":
            given[name] = _Given(value, "the command line")
    return {name: _convert(name, types[name], *item) for name, item in given.items()}


def _variable(prefix: str, name: str) -> str:
    return ("RAIDPOLY_" if name in _SHARED else prefix) + name.upper()


def _from_environment(prefix: str, names: Iterable[str]) -> dict[str, _Given]:
    """An empty variable counts as unset. A file of variables saved on Windows leaves a CR."""
    known = {_variable(prefix, name): name for name in names}
    given = {}
    for variable, value in os.environ.items():
        if variable in known:
            if value.strip():
                given[known[variable]] = _Given(value.strip(), variable)
        elif variable.startswith(prefix) and not variable[len(prefix) :].startswith("NODE_"):
            # Not an error: the CLI and orchestrators have variables that begin alike.
            names_only = [other.removeprefix(prefix) for other in known]
            if meant := _nearest(variable.removeprefix(prefix), names_only, 0.74):
                meant = _variable(prefix, meant.removeprefix("RAIDPOLY_").lower())
                log.warning("%s is not a setting. Did you mean %s?", variable, meant)
    return given


def _from_file(path: Path, names: Iterable[str]) -> dict[str, _Given]:
    import tomllib

    text = _read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SettingsError(_describe_syntax(path, text, error)) from None
    given = {}
    for name, value in table.items():
        origin = _place(path, text, name)
        if isinstance(value, dict):
            raise SettingsError(
                f"{origin}: {name!a} is a section, and the file has none. "
                "Write every setting at the top, as: name = value"
            )
        if name in _NEVER_IN_A_FILE and name in names:
            raise SettingsError(
                f"{origin}: {name} cannot be set in a file, or a restart would format a missing "
                "disk's mount point. Remove it, and run once: raidpoly-node --format-only"
            )
        if name not in names:
            meant = _nearest(name.lower(), names, 0.6)
            advice = f"Did you mean {meant}?" if meant else f"They are: {', '.join(names)}."
            raise SettingsError(f"{origin}: {name!a} is not one of the settings. {advice}")
        given[name] = _Given(value, origin)
    return given


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"Cannot read {path}: {error.strerror}. Check --config.") from None
    if len(content) > MAX_FILE_BYTES:
        raise SettingsError(f"{path} is over 1 MiB, too long for settings. Check --config.")
    encoding = next((name for mark, name in _ENCODINGS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{path}, line {line}, is not UTF-8. Save the file as UTF-8.") from None
    if "\0" in text:
        raise SettingsError(f"{path} is not UTF-8 text. Save the file as UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text.removesuffix("\x1a"))


def _place(path: Path, text: str, name: str) -> str:
    match = re.search(rf"^[ \t\[\"']*{re.escape(name)}\b", text, re.MULTILINE)
    line = match and text.count("\n", 0, match.start()) + 1
    return f"{path}, line {line}" if line else str(path)


def _describe_syntax(path: Path, text: str, error: Exception) -> str:
    """The line's value is never shown: it may be a secret."""
    lines = text.rstrip("\n").split("\n")
    position = re.search(r"at line (\d+)", str(error))
    number = min(int(position[1]), len(lines)) if position else len(lines)
    line = lines[number - 1]
    key = re.match(r"\s*([\w-]{1,40})\s*[=:]", line, re.ASCII)
    advice = 'Write it as name = "text", name = 10, name = true or name = ["a", "b"].'
    if "overwrite" in str(error):
        advice = "It is set twice. Remove one."
    elif "\\" in line:
        advice = "Put text that has backslashes in 'single quotes'."
    elif re.search("[“”‘’\xa0]", line):
        advice = "Replace its curly quotes or non-breaking spaces by plain ones."
    return f"{path}, line {number}{f' ({key[1]})' if key else ''}, is not valid TOML. {advice}"


def _convert(name: str, kind: Any, value: object, origin: str) -> object:
    """A type's `Meta(extra={"check": function})` may refuse a value by raising."""
    shape, check = msgspec.inspect.type_info(kind), None
    if isinstance(shape, msgspec.inspect.Metadata):
        check, shape = (shape.extra or {}).get("check"), shape.type
    parsed = value
    if isinstance(value, str):
        if isinstance(shape, msgspec.inspect.ListType):
            parsed = [item.strip() for item in value.split(",") if item.strip()]
        elif isinstance(shape, msgspec.inspect.BoolType):
            parsed = _WORDS.get(value.lower(), value)
        elif isinstance(shape, msgspec.inspect.LiteralType):
            parsed = value.lower()
    try:
        converted = msgspec.convert(parsed, kind, strict=not isinstance(value, str))
    except (msgspec.ValidationError, UnicodeError):
        shown = "" if _SENSITIVE.search(name) else f", not {value!a:.80}"
        raise SettingsError(f"{origin}: {name} must be {_describe(shape)}{shown}.") from None
    for text in converted if isinstance(converted, list) else [converted]:
        if isinstance(text, str) and re.search("[\0-\x1f\ud800-\udfff]", text):
            raise SettingsError(
                f"{origin}: {name} holds a control character or bytes that are not UTF-8. "
                "In a file, put text that has backslashes in 'single quotes'."
            )
    try:
        if check:
            check(converted)
    except RaidpolyError as error:
        raise SettingsError(f"{origin}: {name}: {error}") from None
    return converted


def _describe(shape: Any) -> str:
    kinds = msgspec.inspect
    if isinstance(shape, kinds.IntType | kinds.FloatType):
        limits = {"above": shape.gt, "at least": shape.ge, "at most": shape.le}
        bounds = [f"{word} {limit:.10g}" for word, limit in limits.items() if limit is not None]
        noun = "a whole number" if isinstance(shape, kinds.IntType) else "a number"
        return f"{noun} with no unit ({', '.join(bounds)})" if bounds else noun
    if isinstance(shape, kinds.LiteralType):
        return f"one of {', '.join(map(str, shape.values))}"
    if isinstance(shape, kinds.BoolType):
        return "true or false"
    if isinstance(shape, kinds.ListType):
        return 'a list of text, like ["a", "b"]'
    return f"text (in quotes, in a file) of length {shape.min_length or 0} or more"


def _nearest(word: str, words: Iterable[str], likeness: float) -> str | None:
    import difflib

    return next(iter(difflib.get_close_matches(word, list(words), 1, likeness)), None)
