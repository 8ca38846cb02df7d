"""The marker, which says who a disk is, and the making of new disks."""

import contextlib
import os
import re
import secrets
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote, unquote

import msgspec

from raidpoly.errors import NewerFormatError
from raidpoly.filesystem import redundant_file
from raidpoly.filesystem.durability import sync_directory, sync_file
from raidpoly.shards.directory import SHARDS, DiskError
from raidpoly.shards.log_file import LOG

FORMAT = 2
MARKER = "raidpoly-disk.json"
MARKER_DRAFT = f"{MARKER}.new"
DISK_ID_BYTES = 6

DISK_ID = re.compile("[0-9a-f]{12}")
_LABEL = re.compile(r"disk\.([0-9a-f]{12})\.(.+)")
# Format 1 is this and nothing else, with a cluster's id in the gap and a disk's for the zeros.
_OLD_START, _OLD_END = b'{"format":1,"cluster":"', b'","disk":"000000000000"}\n'
_OLD_DISK = slice(-15, -3)


class UnreadableMarkerError(DiskError):
    def __init__(self, root: Path, error: OSError) -> None:
        super().__init__(f"Cannot read {root / MARKER}: {error.strerror}. Check the mount.")


class DamagedMarkerError(DiskError):
    def __init__(self, root: Path) -> None:
        super().__init__(
            f"{root / MARKER} is damaged, but the shards beside it may be whole: do not empty the "
            "directory. A coordinator that knows the disk mends it, and `raidpoly rescue` reads it."
        )


class Marker(msgspec.Struct, frozen=True):
    format: int
    """At 1 there is no checksum, so either id may have a wrong character."""
    cluster: str
    disk: str

    def encode(self) -> bytes:
        return redundant_file.encode(msgspec.structs.asdict(self))

    def is_of(self, cluster: str) -> bool:
        """Ids that people chose may be alike. One that was drawn at random is like no other."""
        if self.format > 1 or self.cluster == cluster:
            return self.cluster == cluster
        is_random = re.fullmatch("[0-9a-f]{16,}", cluster) is not None
        return is_misspelt(self.cluster, cluster) and (is_random or not self.cluster.isascii())


def is_misspelt(text: str, right: str) -> bool:
    """Whether one bad byte would explain the difference."""
    return len(text) == len(right) and sum(map(str.__ne__, text, right)) == 1


def common_cluster(markers: Iterable[Marker]) -> str | None:
    """The cluster that all these disks belong to, if there is one."""
    markers = list(markers)
    candidates = [cluster for cluster, _ in Counter(m.cluster for m in markers).most_common()]
    if len({len(cluster) for cluster in candidates}) == 1:
        # Every marker may have a bad byte, each in another place.
        columns = zip(*(marker.cluster for marker in markers), strict=True)
        candidates.insert(0, "".join(Counter(column).most_common(1)[0][0] for column in columns))
    return next((c for c in candidates if all(marker.is_of(c) for marker in markers)), None)


def read_marker(root: Path) -> Marker | None:
    """None when the directory is absent or was never formatted."""
    path = root / MARKER
    try:
        fields, _, content = redundant_file.read(path)
        if fields is None:
            marker = _read_label(root) or _decode_format_1(content)
        elif isinstance(version := fields.get("format"), int) and version > FORMAT:
            raise NewerFormatError(f"The disk at {root}", version, FORMAT)
        else:
            marker = _convert(fields)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        if (marker := _read_label(root)) is None:
            raise UnreadableMarkerError(root, error) from None
    if marker is None:
        raise DamagedMarkerError(root)
    return marker


def write_label(root: Path, marker: Marker) -> None:
    """Say who the disk is in the name of an empty file, which no damage to contents can reach."""
    label = f"disk.{marker.disk}.{quote(marker.cluster, safe='')}"
    labels = set(filter(_LABEL.fullmatch, os.listdir(root / LOG)))
    if labels != {label} and len(label) <= 255:
        os.close(os.open(root / LOG / label, os.O_WRONLY | os.O_CREAT, 0o600))
        for outdated in labels - {label}:
            (root / LOG / outdated).unlink()
        sync_directory(root / LOG)


def require_empty(root: Path) -> None:
    """An absent directory counts as empty."""
    try:
        entries = set(os.listdir(root))
    except FileNotFoundError:
        return
    except OSError as error:
        raise _cannot_format(root, error) from None
    if MARKER not in entries and entries & {SHARDS, LOG}:
        raise DiskError(
            f"{root} is not empty: it holds shards, but no marker. Keep them until every object "
            "is whole, since `raidpoly rescue` can read them. Give another directory."
        )
    if entries - {"lost+found", MARKER_DRAFT}:
        raise DiskError(f"{root} is not empty. Give an empty directory for a new disk.")


def format_disk(root: Path, cluster: str) -> Marker:
    """Make an empty or absent directory a disk of the cluster."""
    marker = Marker(FORMAT, cluster, secrets.token_hex(DISK_ID_BYTES))
    try:
        root.mkdir(parents=True, exist_ok=True)
        require_empty(root)
        draft_marker(root, marker).rename(root / MARKER)
        sync_directory(root)
        sync_directory(root.absolute().parent)
    except OSError as error:
        raise _cannot_format(root, error) from None
    return marker


def restore_marker(root: Path, marker: Marker) -> None:
    """Put this in the place of a marker that is past reading. Any other is left alone."""
    try:
        read_marker(root)
    except DamagedMarkerError:
        draft_marker(root, marker).rename(root / MARKER)
        sync_directory(root)


def draft_marker(root: Path, marker: Marker) -> Path:
    """A durable file for the caller to rename."""
    draft = root / MARKER_DRAFT
    with draft.open("wb") as file:
        file.write(marker.encode())
        file.flush()
        sync_file(file.fileno())
    return draft


def _cannot_format(root: Path, error: OSError) -> DiskError:
    return DiskError(
        f"Cannot make a disk at {root}: {error.strerror}. Give a directory you can write to."
    )


def _convert(fields: object) -> Marker | None:
    with contextlib.suppress(msgspec.ValidationError):
        marker = msgspec.convert(fields, Marker)
        return marker if DISK_ID.fullmatch(marker.disk) else None
    return None


def _read_label(root: Path) -> Marker | None:
    with contextlib.suppress(OSError):
        for name in os.listdir(root / LOG):
            if label := _LABEL.fullmatch(name):
                return Marker(FORMAT, unquote(label[2]), label[1])
    return None


def _decode_format_1(content: bytes) -> Marker | None:
    """Its layout is fixed, so the ids can be taken from their places whatever stands between."""
    with contextlib.suppress(msgspec.MsgspecError, UnicodeError):
        if marker := _convert(msgspec.json.decode(content)):
            return Marker(1, marker.cluster, marker.disk)
    if cut := re.search(rb'"disk":"[0-9a-f]{11,12}"?$', content):
        content = content[: cut.start()] + cut[0].ljust(20, b"0")[:20] + b'"}\n'
    cluster, disk = content[len(_OLD_START) : -len(_OLD_END)], content[_OLD_DISK]
    disk = re.sub(rb"[^0-9a-f]", b"0", disk)
    expected = _OLD_START + cluster + _OLD_END.replace(b"0" * 12, disk)
    if not cluster or len(disk) != 12 or sum(map(int.__ne__, content, expected)) > 4:
        return None
    return Marker(1, cluster.decode("latin-1"), disk.decode())
