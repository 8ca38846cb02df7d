"""Reads the logs of a home's processes as one, in the order of time."""

import contextlib
import heapq
import io
import re
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from raidpoly.client.home import Home

POLL_SECONDS = 0.2
# At the start of a line of text, or in the first field of one of JSON.
_MOMENT = re.compile(r'(?:\{"time": ")?(\d{4}-\d\d-\d\dT[\d:.]{12}Z)')


class Line(NamedTuple):
    time: str
    """In UTC. A line that has none, as in a traceback, takes that of the line before."""
    process: str
    text: str


class Logs:
    """Of the processes named, or else of all, those that start later included."""

    def __init__(self, home: Home, names: tuple[str, ...] = ()) -> None:
        self._home, self._names = home, names
        self._offsets: dict[Path, int] = {}
        self._moments: dict[str, str] = {}

    def files(self) -> dict[str, Path]:
        found = {unquote(path.stem): path for path in self._home.log_directory.glob("*.log")}
        return {name: found[name] for name in sorted(found) if name in (self._names or found)}

    def last(self, count: int) -> list[Line]:
        return list(deque(self._unread(), count))

    def follow(self) -> Iterator[Line]:
        """For ever, from where `last` ended."""
        while True:
            time.sleep(POLL_SECONDS)
            yield from self._unread()

    def _unread(self) -> Iterator[Line]:
        streams = [self._unread_of(name, path) for name, path in self.files().items()]
        return heapq.merge(*streams, key=lambda line: line.time)

    def _unread_of(self, name: str, path: Path) -> Iterator[Line]:
        with contextlib.suppress(FileNotFoundError), path.open("rb") as log:
            offset = self._offsets.get(path)
            if offset is None or log.seek(0, io.SEEK_END) < offset:
                # What was cut from the log is in its older half.
                with contextlib.suppress(FileNotFoundError), open(f"{path}.1", "rb") as older:
                    older.seek(offset or 0)
                    yield from (self._parse(name, raw) for raw in older)
                self._offsets[path] = 0
            log.seek(self._offsets[path])
            for raw in log:
                if raw.endswith(b"\n"):
                    self._offsets[path] += len(raw)
                    yield self._parse(name, raw)

    def _parse(self, name: str, raw: bytes) -> Line:
        text = raw.decode(errors="backslashreplace").removesuffix("\n")
        if moment := _MOMENT.match(text):
            self._moments[name] = moment[1]
        return Line(self._moments.get(name, ""), name, text)
