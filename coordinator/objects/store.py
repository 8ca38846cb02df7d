"""The operations on buckets and objects. Each returns only when its effect is durable."""

import contextlib
import logging
import time
from collections.abc import AsyncIterable, AsyncIterator, Callable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.namespace import buckets, edits, locks, objects, quotas, uploads, versions
from coordinator.catalog.namespace.buckets import EditSettings
from coordinator.catalog.namespace.edits import Condition
from coordinator.catalog.namespace.locks import WRITER, Authority
from coordinator.catalog.namespace.uploads import Upload, UploadedPart
from coordinator.catalog.namespace.versions import ObjectVersion, Version
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.transactions.clock import Moment
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.catalog.upkeep import losses
from coordinator.errors import CatalogUnavailableError, RefusedError
from coordinator.objects.content import Content
from coordinator.objects.key_keeper import KeyKeeper
from coordinator.objects.reading import ChooseRange, OpenObject, Readers
from coordinator.objects.recorder import Recorder
from coordinator.pool.pool import Pool
from coordinator.pool.segment_writer import Observer
from coordinator.topology.health import margin
from raidpoly.codec import Buffer
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import Attributes, Checksum, DeleteMarker, ObjectRecord
from raidpoly.shards.retention import Lock

log = logging.getLogger(__name__)

Assemble = Callable[[Upload, list[UploadedPart]], ObjectRecord]
"""Makes the object out of an upload's parts, or raises a RaidpolyError. Runs inside the commit."""


class Source(NamedTuple):
    bucket: str
    key: str
    version: str | None = None
    """None for the current one."""


class Store:
    def __init__(self, catalog: Catalog, pool: Pool, profile: Profile, segment_bytes: int) -> None:
        self.catalog = catalog
        self.pool = pool
        self.default_profile = profile
        self.keys = KeyKeeper(catalog, pool, profile)
        self.recorder = Recorder(catalog, pool, self.keys)
        self.readers = Readers(catalog, pool)
        self.transfers = 0
        """Counts reads and writes as they begin and end, so that background work can yield."""
        self.active_transfers = 0
        self._segment_bytes = segment_bytes

    async def create_bucket(
        self,
        name: str,
        profile: Profile | None = None,
        location: str = "",
        settings: BucketSettings | None = None,
    ) -> None:
        self.catalog.require_room()
        chosen = profile or self.default_profile
        await self.recorder.commit(
            lambda tx, outbox: buckets.create(tx, outbox, name, chosen, location, settings)
        )

    async def change_settings(self, bucket: str, edit: EditSettings) -> BucketSettings:
        """Returns the new settings. Lifting a quota or closing a bucket may use the reserve."""
        self.catalog.require_room(to_delete=True)
        return await self.recorder.commit(
            lambda tx, outbox: buckets.change_settings(tx, outbox, bucket, edit)
        )

    async def delete_bucket(self, name: str, authority: Authority = WRITER) -> None:
        def change(tx: Transaction, outbox: Outbox) -> None:
            bucket = buckets.get(tx.sql, name)
            buckets.require_empty(tx.sql, bucket)
            if bucket.settings.versioning:
                # Or a key that writes could make it again, without its protection.
                authority.require_admin("Deleting a versioned bucket")
            uploads.remove_in_bucket(tx, name)
            buckets.remove(tx, outbox, bucket)

        await self.recorder.commit(change)

    @contextlib.asynccontextmanager
    async def receive(
        self, bucket: str, key: str, chunks: AsyncIterable[Buffer], observe: Observer | None = None
    ) -> AsyncIterator[Content]:
        """Write the bytes to the disks. Unless `put` or `put_part` follows, they become garbage."""
        self.pool.require_current_catalog()
        self.catalog.require_room()
        profile = (await self.catalog.read(buckets.get, bucket)).profile
        content = Content(self.catalog, self.pool, bucket, key, profile)
        self._count_transfer(+1)
        try:
            await content.receive(chunks, observe, self._segment_bytes)
            if self.catalog.keyring.encrypts:  # Perhaps only since this upload began.
                await content.encrypt_the_plain(self.readers)
            yield content
        finally:
            self._count_transfer(-1)
            try:
                await content.release()
            except CatalogUnavailableError as error:
                log.warning("an abandoned upload stays until the catalog is back: %s", error)
                self.recorder.unreleased.append(content.release)

    async def put(
        self,
        content: Content,
        etag: str,
        attributes: Attributes,
        checksum: Checksum | None = None,
        condition: Condition | None = None,
        lock: Lock | None = None,
    ) -> ObjectRecord:
        record = ObjectRecord(
            bucket=content.bucket,
            key=content.key,
            size=content.size,
            etag=etag,
            modified_ns=time.time_ns(),
            extents=content.extents,
            attributes=attributes,
            checksum=checksum,
            lock=lock,
        )

        def change(tx: Transaction, outbox: Outbox) -> ObjectRecord:
            objects.adopt(tx, content.segments)
            return edits.put(tx, outbox, record, content.segments, condition)

        stored = await self.recorder.commit(change, (content.bucket, content.key))
        content.committed = True
        return stored

    async def share(
        self,
        source: Source,
        make: Callable[[ObjectRecord], ObjectRecord | None],
        condition: Condition | None = None,
    ) -> tuple[ObjectRecord, ObjectRecord] | None:
        """Store a copy that has its source's segments. Returns the source's record and the copy's.

        `make` gives the one from the other, inside the commit. If it gives none, or the segments
        are not all that a write to that bucket would give, nothing is done.
        """
        self.catalog.require_room()
        disks = self.pool.view()

        def is_sound(tx: Transaction, record: ObjectRecord) -> bool:
            profile = buckets.get(tx.sql, record.bucket).profile
            return all(
                segment.layout.profile == profile
                and margin(segment.layout, disks) > 0
                and not losses.has(tx.sql, segment.id)
                for segment in (segments.named_by(tx.sql, extent) for extent in record.extents)
            )

        def change(tx: Transaction, outbox: Outbox) -> tuple[ObjectRecord, ObjectRecord] | None:
            old = versions.get(tx.sql, *source).record
            record = make(old)
            if record is None:
                return None
            if (record.bucket, record.key) != source[:2] and not is_sound(tx, record):
                return None
            return old, edits.copy(tx, outbox, record, condition)

        return await self.recorder.commit(change)

    async def put_part(
        self, content: Content, upload: bytes, number: int, etag: str, checksum: str | None = None
    ) -> UploadedPart:
        part = UploadedPart(
            number=number,
            size=content.size,
            etag=etag,
            modified_ns=time.time_ns(),
            extents=content.extents,
            checksum=checksum,
        )

        def change(tx: Transaction) -> None:
            uploads.get(tx.sql, content.bucket, content.key, upload)
            room = quotas.room_for_part(tx.sql, content.bucket, upload, number)
            quotas.require_room(content.bucket, part.size, room)
            objects.adopt(tx, content.segments)
            uploads.put_part(tx, upload, part)

        await self.catalog.write(change)
        content.committed = True
        return part

    async def complete_upload(
        self,
        bucket: str,
        key: str,
        upload: bytes,
        assemble: Assemble,
        condition: Condition | None = None,
    ) -> ObjectRecord:
        def change(tx: Transaction, outbox: Outbox) -> ObjectRecord:
            record = assemble(
                uploads.get(tx.sql, bucket, key, upload), uploads.parts(tx.sql, upload)
            )
            uploads.remove(tx, upload, frozenset(extent.segment for extent in record.extents))
            return edits.put(tx, outbox, record, objects.segments_of(tx.sql, record), condition)

        return await self.recorder.commit(change)

    async def abort_upload(self, bucket: str, key: str, upload: bytes) -> None:
        await self.catalog.write(
            lambda tx: uploads.remove(tx, uploads.get(tx.sql, bucket, key, upload).id)
        )

    async def set_tags(
        self,
        bucket: str,
        key: str,
        tags: dict[str, str],
        condition: Condition | None = None,
        *,
        version: str | None = None,
        authority: Authority = WRITER,
    ) -> ObjectRecord:
        def edit(tx: Transaction, old: ObjectVersion) -> ObjectRecord:
            if not old.is_current:
                # Lifecycle rules go by tags, so this could have the version expire.
                authority.require_admin("Changing the tags of an old version")
            record = old.record
            if condition:
                condition(record)
            return replace(record, attributes=replace(record.attributes, tags=tags))

        return await self._rewrite(Source(bucket, key, version), edit)

    async def set_lock(
        self, source: Source, edit: Callable[[Lock | None, Moment], Lock]
    ) -> ObjectRecord:
        def relock(tx: Transaction, old: ObjectVersion) -> ObjectRecord:
            locks.require_enabled(buckets.get(tx.sql, source.bucket))
            record = old.record
            return replace(record, lock=edit(record.lock, tx.moment))

        return await self._rewrite(source, relock)

    async def amend(
        self,
        bucket: str,
        key: str,
        edit: Callable[[ObjectRecord], ObjectRecord],
        version: str | None = None,
    ) -> ObjectRecord:
        """Change what is said about a version, and keep its bytes and its id."""
        return await self._rewrite(Source(bucket, key, version), lambda _, old: edit(old.record))

    async def _rewrite(
        self, source: Source, edit: Callable[[Transaction, ObjectVersion], ObjectRecord]
    ) -> ObjectRecord:
        self.catalog.require_room()

        def change(tx: Transaction, outbox: Outbox) -> ObjectRecord:
            old = versions.get(tx.sql, *source)
            record = edit(tx, old)
            edits.rewrite(tx, outbox, Version(*old), record)
            return record

        return await self.recorder.commit(change)

    async def delete(
        self, bucket: str, keys: Sequence[str], condition: Condition | None = None
    ) -> list[DeleteMarker | None]:
        """All the keys or none. A key that holds nothing is no error."""
        self.catalog.require_room(to_delete=True)
        return await self.recorder.commit(
            lambda tx, outbox: [edits.delete(tx, outbox, bucket, key, condition) for key in keys],
            (bucket, keys[0]) if len(keys) == 1 else None,
        )

    async def delete_versions(
        self,
        bucket: str,
        named: Sequence[tuple[str, str]],
        authority: Authority,
        condition: Condition | None = None,
    ) -> list[versions.Entry | RefusedError | None]:
        """For good, by key and version id. Gives for each what went, or why it stays."""
        self.catalog.require_room(to_delete=True)

        def change(tx: Transaction, outbox: Outbox) -> list[versions.Entry | RefusedError | None]:
            removal = edits.Removal(tx, outbox, bucket, "deleted")
            outcomes = [removal.attempt(*name, authority, condition) for name in named]
            removal.finish()
            return outcomes

        return await self.recorder.commit(change)

    async def head(self, bucket: str, key: str, version: str | None = None) -> ObjectRecord:
        return (await self.catalog.read(versions.get, bucket, key, version)).record

    def open(
        self, bucket: str, key: str, choose: ChooseRange | None = None, version: str | None = None
    ) -> OpenObject:
        return OpenObject(self.readers, self._count_transfer, bucket, key, choose, version)

    def _count_transfer(self, change: int) -> None:
        self.transfers += 1
        self.active_transfers += change
