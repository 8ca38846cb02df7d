"""Memory that all workers share. Each writes only its own part, so there are no locks."""

import mmap
import pickle
import struct
import time
from typing import Any
from zlib import crc32

NOTE_BYTES = 128 << 10
_HEADER = struct.Struct("=QII")  # When it was written, its length and its checksum.
_NEWS_BYTES = 8


class Board:
    """Made before the workers are forked."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._serving = mmap.mmap(-1, workers)
        self._news = mmap.mmap(-1, workers * _NEWS_BYTES)
        # Two places for each, used in turn, so that one is whole whenever it is read or killed.
        self._notes = mmap.mmap(-1, 2 * workers * NOTE_BYTES)

    def is_serving(self, worker: int) -> bool:
        return bool(self._serving[worker])

    def set_serving(self, worker: int, is_serving: bool) -> None:
        self._serving[worker] = is_serving

    def news(self) -> bytes:
        """Differs after each `add_news`."""
        return self._news[:]

    def add_news(self, worker: int) -> None:
        start = worker * _NEWS_BYTES
        self._news[start : start + _NEWS_BYTES] = time.monotonic_ns().to_bytes(_NEWS_BYTES)

    def post(self, worker: int, note: object) -> None:
        body = pickle.dumps(note)
        entry = _HEADER.pack(time.monotonic_ns(), len(body), crc32(body)) + body
        if len(entry) > NOTE_BYTES:
            raise ValueError("a worker's note does not fit its place")
        *_, start = min(self._places(worker))
        self._notes[start : start + len(entry)] = entry

    def note(self, worker: int) -> Any:
        """The last that this worker, or one that it replaced, has posted. None if there is none."""
        _, body, _ = max(self._places(worker))
        return pickle.loads(body) if body else None

    def _places(self, worker: int) -> list[tuple[int, bytes, int]]:
        places = []
        for start in 2 * worker * NOTE_BYTES, (2 * worker + 1) * NOTE_BYTES:
            posted, length, checksum = _HEADER.unpack_from(self._notes, start)
            body = self._notes[start + _HEADER.size : start + _HEADER.size + length]
            places.append((posted, body, start) if crc32(body) == checksum else (0, b"", start))
        return places
