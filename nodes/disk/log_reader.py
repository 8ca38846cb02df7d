"""Reads entries from the places that the index gives, and checks that they are there."""

import errno
import os
from collections.abc import Iterable

from nodes.disk.uncached import open_uncached, read_uncached
from raidpoly.shards.log_file import FRAME_BYTES, Entry, Kind, log_file

# Entries that lie this close are fetched from the medium in one read, of up to the second size.
NEAR_BYTES, RUN_BYTES = 16 << 10, 1 << 20

_SHARD = int(Kind.SHARD)

Payloads = dict[bytes, bytes | OSError]


def read_entries(root: str, entries: Iterable[Entry], *, uncached: bool = False) -> Payloads:
    """By name, without those that were erased or whose file has gone."""
    found: Payloads = {}
    descriptors: dict[int, int] = {}
    pending, read = _runs(entries), read_uncached if uncached else os.pread
    try:
        while pending:
            run = pending.pop()
            file, start = log_file(root, run[0].file), run[0].offset
            try:
                if (descriptor := descriptors.get(file.id)) is None:
                    descriptor = descriptors[file.id] = (
                        open_uncached(file.path) if uncached else os.open(file.path, os.O_RDONLY)
                    )
                content = read(descriptor, run[-1].end - start, start)
            except FileNotFoundError:
                continue
            except OSError as error:
                if len(run) > 1:
                    pending += ([entry] for entry in run)
                else:
                    found[run[0].name] = error
                continue
            for entry in run:
                at = entry.offset - start
                stored = content[at : at + entry.length + 2 * FRAME_BYTES]
                kind = file.kind_of(entry, stored)
                if kind == _SHARD:
                    found[entry.name] = stored[FRAME_BYTES : FRAME_BYTES + entry.length]
                elif kind is None and len(stored) >= FRAME_BYTES:
                    found[entry.name] = OSError(errno.EBADMSG, "its entry in the log is damaged")
    finally:
        for descriptor in descriptors.values():
            os.close(descriptor)
    return found


def _runs(entries: Iterable[Entry]) -> list[list[Entry]]:
    runs: list[list[Entry]] = []
    file = start = end = -1
    for entry in sorted(entries):
        offset = entry.offset
        if entry.file != file or offset - end > NEAR_BYTES or offset - start > RUN_BYTES:
            runs.append([])
            file, start = entry.file, offset
        runs[-1].append(entry)
        end = offset + entry.length + 2 * FRAME_BYTES
    return runs
