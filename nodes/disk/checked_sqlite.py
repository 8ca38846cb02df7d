"""SQLite files in which every page that is read has been verified, by SQLite's own `cksumvfs`."""

import contextlib
import functools
import os
from pathlib import Path

import apsw
import apsw.sqlite_extra

_CHECKSUM_BYTES = 8
_RESERVED_AT = 20
_PAGE_BYTES = 4096


def connect_checked(path: Path) -> apsw.Connection:
    """Creates the file if it is absent or empty. Damage raises an apsw.Error, now or when met."""
    _register()
    size = path.stat().st_size if path.exists() else 0
    if size:
        # One header byte turns the checksums on, and a page that is cut short is not verified.
        with path.open("rb") as file:
            reserved = file.read(_RESERVED_AT + 1)[_RESERVED_AT:]
        if size % _PAGE_BYTES or reserved != bytes([_CHECKSUM_BYTES]):
            raise apsw.CorruptError("its header or its length is wrong")
    db = apsw.Connection(str(path), vfs="cksmvfs")
    try:
        if not size:
            db.reserve_bytes(reserve=_CHECKSUM_BYTES)
            db.execute("PRAGMA auto_vacuum = FULL")
    except BaseException:
        db.close()
        raise
    return db


def require_whole_pages(db: apsw.Connection) -> None:
    """Call before writing: a page that was cut short since would be given a good checksum."""
    with contextlib.suppress(FileNotFoundError):
        if db.filename and os.stat(db.filename).st_size % _PAGE_BYTES:
            raise apsw.CorruptError("its length is wrong")


@functools.cache
def _register() -> None:
    default = apsw.vfs_names()[0]
    apsw.sqlite_extra.load(apsw.Connection(":memory:"), "cksumvfs")
    apsw.set_default_vfs(default)  # Loading makes it the default, for every other user too.
