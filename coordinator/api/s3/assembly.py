"""What a CompleteMultipartUpload asks for, and the object that it makes. No I/O."""

import hashlib
import itertools
import re
import time
from collections.abc import Mapping
from typing import NamedTuple, Self
from xml.etree.ElementTree import Element

from coordinator.api.s3 import checksums
from coordinator.api.s3.call import number_in
from coordinator.api.s3.documents import malformed
from coordinator.api.s3.errors import S3Error
from coordinator.api.s3.ranges import MAX_PARTS
from coordinator.catalog.namespace.uploads import Upload, UploadedPart
from raidpoly.shards.records import Checksum, ObjectRecord, Part

MIN_PART_BYTES = 5 << 20
MAX_OBJECT_BYTES = 5 << 40

_MD5 = re.compile("[0-9a-f]{32}")


class NamedPart(NamedTuple):
    number: int
    etag: str
    checksums: dict[str, str]
    """By algorithm."""

    def agrees(self, algorithm: str | None, value: str | None) -> bool:
        """A checksum that the upload did not ask for was checked when its part arrived."""
        return self.checksums.get(algorithm or "", value) == value


class Completion(NamedTuple):
    parts: list[NamedPart]
    checksum: tuple[str, str] | None
    checksum_type: str | None
    size: int | None

    @classmethod
    def parse(cls, root: Element, headers: Mapping[str, str]) -> Self:
        parts = [_parse_part(part) for part in root.findall("Part")]
        if not 0 < len(parts) <= MAX_PARTS:
            raise malformed(f"it must list 1 to {MAX_PARTS} parts")
        if any(one.number > other.number for one, other in itertools.pairwise(parts)):
            raise S3Error("InvalidPartOrder", "List the parts in ascending order.")
        # A client that sent a part again may list it again. Its last word stands.
        parts = list({part.number: part for part in parts}.values())
        size = number_in(headers, "x-amz-mp-object-size")
        return cls(parts, checksums.stated(headers), headers.get("x-amz-checksum-type"), size)

    def assemble(self, upload: Upload, uploaded: list[UploadedPart]) -> ObjectRecord:
        by_number = {part.number: part for part in uploaded}
        algorithm = upload.details.checksum_algorithm
        parts = [_match(named, by_number.get(named.number), algorithm) for named in self.parts]
        for part in parts[:-1]:
            if part.size < MIN_PART_BYTES:
                raise S3Error(
                    "EntityTooSmall",
                    f"Part {part.number} is under 5 MiB, and is not the last.",
                    {
                        "ProposedSize": part.size,
                        "MinSizeAllowed": MIN_PART_BYTES,
                        "PartNumber": part.number,
                        "ETag": part.etag,
                    },
                )
        size = sum(part.size for part in parts)
        if size > MAX_OBJECT_BYTES:
            raise S3Error(
                "EntityTooLarge",
                "An object may be at most 5 TiB.",
                {"ProposedSize": size, "MaxSizeAllowed": MAX_OBJECT_BYTES},
            )
        if self.size not in (None, size):
            raise S3Error("InvalidRequest", f"The parts come to {size} bytes, not {self.size}.")
        return ObjectRecord(
            bucket=upload.bucket,
            key=upload.key,
            size=size,
            etag=self._etag(),
            modified_ns=time.time_ns(),
            extents=[extent for part in parts for extent in part.extents],
            attributes=upload.details.attributes,
            checksum=self._checksum(upload, parts),
            parts=[Part(part.number, part.size, part.checksum) for part in parts],
            upload=upload.id,
            lock=upload.details.lock,
        )

    def describes(self, record: ObjectRecord) -> bool:
        """Whether this is what was asked for when the upload became `record`."""
        if [part.number for part in self.parts] != [part.number for part in record.parts]:
            return False
        checksum = record.checksum
        algorithm = checksum.algorithm if checksum else None
        return (
            all(_MD5.fullmatch(part.etag) for part in self.parts)
            and self._etag() == record.etag
            and self.size in (None, record.size)
            and all(
                named.agrees(algorithm, part.checksum)
                for named, part in zip(self.parts, record.parts, strict=True)
            )
            and (self._accepts(checksum) if checksum else self.checksum is None)
        )

    def _etag(self) -> str:
        digests = bytes.fromhex("".join(part.etag for part in self.parts))
        return f"{hashlib.md5(digests, usedforsecurity=False).hexdigest()}-{len(self.parts)}"

    def _accepts(self, checksum: Checksum) -> bool:
        # Some clients leave the count of parts off a composite checksum.
        values = checksum.value, checksum.value.partition("-")[0]
        return self.checksum in (None, *((checksum.algorithm, value) for value in values))

    def _checksum(self, upload: Upload, parts: list[UploadedPart]) -> Checksum | None:
        algorithm, kind = upload.details.checksum_algorithm, upload.details.checksum_type
        if self.checksum and self.checksum[0] != algorithm:
            raise S3Error(
                "InvalidRequest",
                f"A {self.checksum[0]} checksum cannot be checked: "
                "name it in x-amz-checksum-algorithm when the upload is created.",
            )
        if not (algorithm and kind):
            return None
        if self.checksum_type and self.checksum_type.upper() != kind:
            raise S3Error("BadDigest", f"The upload was created with a {kind} checksum.")
        checksum = checksums.of_parts(algorithm, kind, [(p.checksum or "", p.size) for p in parts])
        if not self._accepts(checksum):
            raise checksums.mismatch(f"object's {algorithm} checksum")
        return checksum


def _parse_part(part: Element) -> NamedPart:
    number, etag = part.findtext("PartNumber", "").strip(), part.findtext("ETag")
    if etag is None or not re.fullmatch("[0-9]{1,9}", number):
        raise malformed("each Part needs a PartNumber and an ETag")
    stated = {
        child.tag.removeprefix("Checksum"): child.text
        for child in part
        if child.tag.startswith("Checksum") and child.text
    }
    return NamedPart(int(number), etag.strip().strip('"'), stated)


def _match(named: NamedPart, part: UploadedPart | None, algorithm: str | None) -> UploadedPart:
    if part is None or part.etag != named.etag or not named.agrees(algorithm, part.checksum):
        raise S3Error(
            "InvalidPart",
            f"No part {named.number} with that ETag and checksum was uploaded.",
            {"PartNumber": named.number, "ETag": named.etag},
        )
    return part
