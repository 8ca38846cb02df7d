"""A shard opened for reading."""

import os

from nodes.disk.uncached import read_uncached
from raidpoly.shards.footer import Footer, read_footer


class StoredShard:
    """Its content is a file's descriptor, or a small shard's bytes."""

    def __init__(self, content: int | bytes, *, uncached: bool = False) -> None:
        self.content = content
        self.size = os.fstat(content).st_size if isinstance(content, int) else len(content)
        self._read = read_uncached if uncached else os.pread

    def read(self, offset: int, length: int) -> bytes:
        if isinstance(self.content, bytes):
            return self.content[offset : offset + length]
        return self._read(self.content, max(0, min(length, self.size - offset)), offset)

    def footer(self) -> Footer:
        return read_footer(self.size, self.read)

    def close(self) -> None:
        if isinstance(self.content, int):
            os.close(self.content)
            self.content = b""
