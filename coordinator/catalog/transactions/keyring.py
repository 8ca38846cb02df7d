"""How the cluster is encrypted, as one transaction finds it, and the key if it can be had."""

from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import NamedTuple

from blake3 import blake3
from msgspec import Struct

from coordinator.errors import CatalogDamagedError, UnavailableError
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.messages import Mark
from raidpoly.shards.keys.cluster_key import ClusterKey
from raidpoly.shards.keys.key_file import (
    KeyUnavailableError,
    key_file_needed,
    read_key_file,
)
from raidpoly.shards.packing import pack, unpack
from raidpoly.shards.records import Extent

# What a new catalog holds until a coordinator has seen it. One from format 1 holds NULL.
UNDECIDED = b"undecided"
_CHECKSUM_BYTES = 16


class Phase(StrEnum):
    DEALING = "dealing"
    """Nothing is encrypted until the disks can give the key back."""
    CONVERTING = "converting"
    CHECKING = "checking"
    """Nothing plain was found, and nothing plain is taken any more. One more pass proves it."""
    COMPLETE = "complete"


class Dealing(Struct, frozen=True, array_like=True):
    """One polynomial. Each disk's share is its value at that disk's point."""

    number: int
    """The generation that brought it."""
    points: list[tuple[int, str]]
    """With the key at 0, these fix it."""

    @property
    def threshold(self) -> int:
        return len(self.points) + 1


class KeyState(Struct, frozen=True, kw_only=True):
    key_id: str
    secret: bytes | None
    """None under a key file."""
    wraps: list[str] = []
    """The key under each key file, oldest first."""
    dealings: list[Dealing] = []
    """Oldest first. All but the last go once every disk has the last, and that too under wraps."""
    phase: Phase
    generation: int = 0
    required: int = 0
    """A disk takes no shard until it has this generation, or a later one."""
    threshold: int = 0
    """So many of the disks that take shards give the key back. 0 if any one has it wrapped."""
    settled: bool = True
    """Whether the disks may drop every share that `dealings` does not account for."""
    removed_disks: int = 0
    """How many had left at the last dealing."""
    mark: Mark | None = None
    """Of the last change. A disk that has seen it gives away a catalog that has not."""
    used: bool = False
    """Until a record is encrypted with it, a key may be that of a catalog which replaces a lost
    one, and must give way to the key on the disks."""

    def __repr__(self) -> str:
        return f"KeyState(key_id={self.key_id!r})"

    def encode(self) -> bytes:
        body = pack(self)
        return blake3(body).digest(_CHECKSUM_BYTES) + body


def decode_state(stored: bytes | None) -> KeyState | None:
    if stored is None or stored == UNDECIDED:
        return None
    body = stored[_CHECKSUM_BYTES:] if isinstance(stored, bytes) else b""
    if not body or blake3(body).digest(_CHECKSUM_BYTES) != stored[:_CHECKSUM_BYTES]:
        raise CatalogDamagedError("its copy of the cluster's key fails its checksum")
    return unpack(body, KeyState)


class Keyring(NamedTuple):
    stored: bytes | None = None
    state: KeyState | None = None
    key: ClusterKey | None = None
    problem: str = ""
    """Why there is a state and no key."""

    @property
    def encrypts(self) -> bool:
        return self.state is not None and self.state.phase is not Phase.DEALING

    def require_key(self) -> ClusterKey:
        if self.key is None:
            raise UnavailableError(
                self.problem or "The catalog lacks the key. Run: raidpoly recover"
            )
        return self.key

    def key_for_writes(self) -> ClusterKey | None:
        return self.require_key() if self.encrypts else None

    def admit(self, extents: Iterable[Extent]) -> None:
        """Before they are committed to an object or a part."""
        is_closed = self.state and self.state.phase in (Phase.CHECKING, Phase.COMPLETE)
        if is_closed and not all(extent.is_encrypted for extent in extents):
            raise UnavailableError("The cluster was encrypted during this request. Try again.")


class KeyOpener:
    """Turns what the catalog holds into a Keyring. A key that it has once had, it keeps."""

    def __init__(self, key_file: str = "") -> None:
        self.key_file = key_file
        self.known_elsewhere: Callable[[], Iterable[ClusterKey]] = list
        """The keys that the coordinator's other workers have."""
        self._known: dict[str, ClusterKey] = {}
        self._last = Keyring()

    def remember(self, key: ClusterKey) -> None:
        self._known[key.id] = key

    def open(self, stored: bytes | None) -> Keyring:
        """Cheap unless something has changed, or the key file is still awaited."""
        last = self._last
        if stored != last.stored or last.problem:
            last = self._last = self._open(stored)
        return last

    def _open(self, stored: bytes | None) -> Keyring:
        if (state := decode_state(stored)) is None:
            return Keyring(stored)
        try:
            key = self._known.get(state.key_id) or self._find(state)
        except RaidpolyError as error:
            return Keyring(stored, state, problem=str(error))
        self.remember(key)
        return Keyring(stored, state, key)

    def _find(self, state: KeyState) -> ClusterKey:
        if state.secret:
            return ClusterKey(state.secret)
        for known in self.known_elsewhere():
            if known.id == state.key_id:
                return known
        if not self.key_file:
            raise key_file_needed()
        if key := ClusterKey.unwrap(state.key_id, state.wraps, read_key_file(self.key_file)):
            return key
        raise KeyUnavailableError(
            f"{self.key_file} is the wrong key file for this catalog. Nothing was changed. Give "
            "the right one. Or, if the catalog is a backup from before that file was made, keep "
            "the file, move the catalog aside, and run: raidpoly recover"
        )
