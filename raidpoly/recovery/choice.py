"""Which versions of a key a rescue writes, and where. No I/O."""

import posixpath
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from raidpoly.shards.records import ObjectRecord, VersionRecord, version_text

# No bucket's name begins with an underscore.
OLD_VERSIONS = "_versions"
_MAX_SUFFIX_LENGTH = 16


class Choice(NamedTuple):
    """By default, what each key held last."""

    at_ns: int | None = None
    all_versions: bool = False

    def among(self, history: Iterable[VersionRecord]) -> Iterator[tuple[ObjectRecord, str]]:
        """Given one key's versions, oldest first, those to write. Each comes with its path."""
        latest = None
        for record in history:
            if self.at_ns is None or record.modified_ns <= self.at_ns:
                if self.all_versions and isinstance(latest, ObjectRecord):
                    yield latest, _path_of_old(latest)
                latest = record
        if isinstance(latest, ObjectRecord):
            yield latest, f"{latest.bucket}/{latest.key}"


LATEST = Choice()


def _path_of_old(record: ObjectRecord) -> str:
    """Its name sorts by age, and keeps the suffix by which programs know a file's kind."""
    written = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(record.modified_ns // 10**9))
    suffix = posixpath.splitext(record.key)[1]
    name = f"{written}-{version_text(record.version)}{suffix * (len(suffix) <= _MAX_SUFFIX_LENGTH)}"
    return f"{OLD_VERSIONS}/{record.bucket}/{record.key.removesuffix('/')}/{name}"
