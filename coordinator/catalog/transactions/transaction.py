"""A write in progress, and the writer on whose behalf it runs."""

import secrets
import threading

from coordinator.catalog.transactions.clock import Moment
from coordinator.catalog.transactions.database import LANES, Sql
from coordinator.catalog.transactions.keyed import AddToSums, KeyedSql, NeedsWholeCatalogError
from coordinator.catalog.transactions.keyring import KeyOpener, Keyring, KeyState
from coordinator.catalog.transactions.trust import Distrust
from coordinator.errors import CatalogDamagedError, UnavailableError
from raidpoly.shards.keys.cluster_key import ClusterKey
from raidpoly.shards.names import WRITER_BYTES, segment_id


class Writer:
    """One run of one coordinator. Once the catalog has closed it, it can commit nothing."""

    def __init__(self) -> None:
        self.id = secrets.token_bytes(WRITER_BYTES)
        self.uploading: set[bytes] = set()
        """Data segments that may be on disks but are neither committed nor given up yet."""
        self.committed_sequence = 0
        self._segments = 0
        self._records = 0
        # Records that may be in the catalog but not yet on their disks, oldest first.
        self._unsettled: dict[bytes, int] = {}
        self._lock = threading.Lock()  # Transactions may run on another thread.

    def new_segment(self) -> bytes:
        with self._lock:
            self._segments += 1
            segment = segment_id(self.id, self._segments, record=False)
            self.uploading.add(segment)
        return segment

    @property
    def oldest_upload(self) -> bytes:
        """Each of its data segments with a lower id has been committed or given up."""
        with self._lock:
            following = segment_id(self.id, self._segments + 1, record=False)
            return min(self.uploading.copy(), default=following)

    def new_record(self) -> bytes:
        self._records += 1
        segment = segment_id(self.id, self._records, record=True)
        with self._lock:
            self._unsettled[segment] = self._records
        return segment

    def settle(self, record: bytes) -> None:
        with self._lock:
            self._unsettled.pop(record, None)

    @property
    def settled(self) -> int:
        """Each record with a lower counter is on its disks, or the catalog knows it is owed."""
        with self._lock:
            return next(iter(self._unsettled.values()), self._records + 1)


class Transaction:
    def __init__(
        self,
        sql: Sql,
        writer: Writer,
        sequence: int,
        distrust: Distrust | None,
        moment: Moment,
        keys: KeyOpener,
        stored_keys: bytes | None,
    ) -> None:
        self.sql = sql
        self.writer = writer
        self.sequence = sequence
        """The highest sequence given out so far."""
        self.sequence_before = sequence
        self.keyed: KeyedSql | None = None
        """The same as `sql`, if only some keys are locked."""
        self._lane, self._lanes = 0, 1
        self.distrust = distrust
        self.moment = moment
        self.now = moment.running
        """What delays and leases are measured by."""
        self._keys = keys
        try:
            self.keyring = keys.open(stored_keys)
        except CatalogDamagedError:
            if not distrust:
                raise
            self.keyring = Keyring()

    def save_keys(self, state: KeyState | None, key: ClusterKey | None = None) -> None:
        """The change must raise nothing after this, since `keyring` is not rolled back."""
        if key:
            self._keys.remember(key)
        stored = state.encode() if state else None
        self.sql.run("UPDATE cluster SET encryption = ?", stored)
        self.keyring = self._keys.open(stored)

    def confine_to_keys(self, lane: int) -> KeyedSql:
        """Transactions that run at once take their sequences from different lanes."""
        self.sql = self.keyed = KeyedSql(self.sql)
        self._lane, self._lanes = lane, LANES
        return self.keyed

    def require_whole_catalog(self) -> None:
        """Before reading a sum, or changing a row that several keys share."""
        if self.keyed:
            raise NeedsWholeCatalogError

    def add_to_sums(self, add: AddToSums, subject: object, count: int, size: int) -> None:
        if self.keyed:
            self.keyed.add_later(add, subject, count, size)
        else:
            add(self.sql, subject, count, size)

    @property
    def following_sequence(self) -> int:
        """Higher than that of every change that was committed before this one took its locks."""
        return self.sequence + 1 + (self._lane - self.sequence - 1) % self._lanes

    def require_trust(self) -> None:
        if self.distrust:
            raise UnavailableError(self.distrust.message)

    def next_sequence(self) -> int:
        """Every change that is acknowledged takes one, so that its loss can be noticed."""
        self.require_trust()
        self.sequence = self.following_sequence
        return self.sequence
