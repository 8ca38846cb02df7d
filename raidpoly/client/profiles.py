"""Keys from a profile of an AWS credentials file."""

import configparser
import os
from pathlib import Path

from raidpoly.filesystem.text_files import decode_text

KEY_NAMES = "aws_access_key_id", "aws_secret_access_key"
MAX_LISTED_PROFILES = 10


class ProfileKeysError(Exception):
    """Its message never quotes a line of the file, which might hold a secret."""


def profile_keys(profile: str) -> tuple[str, str]:
    """The access key and the secret key."""
    path = os.path.expanduser(os.environ.get("AWS_SHARED_CREDENTIALS_FILE") or "~/.aws/credentials")
    named = f"AWS_PROFILE names the profile {profile!r}, but"
    try:
        parser = _parse(path)
    except OSError as error:
        raise ProfileKeysError(
            f"{named} {path} cannot be read: {error.strerror}. Name the file in "
            "AWS_SHARED_CREDENTIALS_FILE, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        ) from None
    if profile not in parser:
        others = ", ".join(map(repr, parser.sections()[:MAX_LISTED_PROFILES])) or "none"
        raise ProfileKeysError(
            f"{named} {path} has no [{profile}]. Its profiles are: {others}. Correct AWS_PROFILE."
        )
    access_key, secret_key = keys = [parser[profile].get(name, "").strip() for name in KEY_NAMES]
    for name, key in zip(KEY_NAMES, keys, strict=True):
        if not key:
            raise ProfileKeysError(f"{named} in {path} it has no {name}. Add one.")
        if problem := _problem_with(key, is_secret=name == KEY_NAMES[1]):
            raise ProfileKeysError(f"The {name} of [{profile}] in {path} {problem}.")
    return access_key, secret_key


def _parse(path: str) -> configparser.ConfigParser:
    parser = configparser.ConfigParser(interpolation=None)
    try:
        parser.read_string(decode_text(Path(path).read_bytes()))
    except (configparser.DuplicateSectionError, configparser.DuplicateOptionError) as error:
        problem = f"line {error.lineno} repeats a name. Remove one of the two"
    except configparser.MissingSectionHeaderError as error:
        problem = f"line {error.lineno} comes before any [PROFILE] line. Put one above it"
    except configparser.ParsingError as error:
        problem = f"line {error.errors[0][0]} is neither [PROFILE] nor NAME = VALUE. Correct it"
    else:
        return parser
    raise ProfileKeysError(f"{path} cannot be read as a credentials file: {problem}.")


def _problem_with(key: str, *, is_secret: bool) -> str | None:
    if "\n" in key:
        return "runs on into the next line. Remove that line's indent"
    if "\ufffd" in key:
        return "is not UTF-8 text. Save the file as UTF-8"
    # A coordinator takes any text as its secret, so only the access key shows such a slip.
    if not is_secret and (key[0] in "\"'“‘" or len(key.split()) > 1):
        return "has quotes, blanks or a comment. Leave only the key after each ="
    return None
