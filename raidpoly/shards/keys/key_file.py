"""The operator's key file. It wraps the cluster's key, and is never on the disks."""

import contextlib
import os
import secrets
from pathlib import Path

from raidpoly.errors import RaidpolyError
from raidpoly.filesystem import redundant_file
from raidpoly.filesystem.durability import sync_directory, sync_file

FIELD = "raidpoly_key_file"
MIN_BYTES, MAX_BYTES = 32, 1024
_READ_BYTES = 64 << 10


class KeyUnavailableError(RaidpolyError):
    """The cluster's key cannot be had from what was given."""


def wrong_key_file(path: object = None) -> KeyUnavailableError:
    return KeyUnavailableError(
        f"{path or 'This'} is the wrong key file: it is another cluster's, or was retired. "
        "Nothing was changed. Give the right one with --key-file."
    )


def key_file_needed() -> KeyUnavailableError:
    return KeyUnavailableError(
        "The key file is missing: this cluster is encrypted under one, and none was given. "
        "Nothing was changed. Give it with --key-file."
    )


def read_key_file(path: str | Path) -> bytes:
    """The secret in a file that `create_key_file` made. Any other short file is the secret."""
    try:
        with open(path, "rb") as file:
            content = file.read(_READ_BYTES)
    except FileNotFoundError:
        raise KeyUnavailableError(
            f"The key file {path} is missing. Nothing was changed. "
            "Put it back, or give the place of a copy with --key-file."
        ) from None
    except OSError as error:
        raise KeyUnavailableError(
            f"Cannot read the key file {path}: {error.strerror}. Check it, or give a copy."
        ) from None
    # Copied through an editor or a password manager, it may have gained a mark or lost its spaces.
    if isinstance(secret := (redundant_file.decode(content) or {}).get(FIELD), str):
        return secret.encode()
    with contextlib.suppress(UnicodeDecodeError):
        content = content.decode("utf-8-sig").strip().encode()
    if not MIN_BYTES <= len(content) <= MAX_BYTES or FIELD.encode() in content:
        raise KeyUnavailableError(
            f"{path} is the wrong key file, or is damaged: it is neither one that raidpoly made, "
            f"nor {MIN_BYTES} to {MAX_BYTES} random bytes. Nothing was changed. Give a good copy."
        )
    return content


def create_key_file(path: Path) -> None:
    """It appears whole or not at all, and never takes the place of another file."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(redundant_file.encode({FIELD: secrets.token_hex(32)}))
            file.flush()
            sync_file(file.fileno())
        _give_name(draft, path)
        sync_directory(path.absolute().parent)
    except FileExistsError:
        raise RaidpolyError(
            f"{path} exists, and a key file is never overwritten. Give a new name."
        ) from None
    except OSError as error:
        raise RaidpolyError(
            f"Cannot create the key file {path}: {error.strerror}. Give another place."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _give_name(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)
    except OSError:  # The file system of a memory stick has no hard links.
        if os.path.lexists(path):
            raise FileExistsError from None
        draft.rename(path)
