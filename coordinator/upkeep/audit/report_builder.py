"""Fills in an audit's report as it goes."""

from coordinator.catalog.storage.segments import Segment
from coordinator.pool.link import DiskLink
from raidpoly.protocol.reports.audit import (
    AuditReport,
    Disagreement,
    Finding,
    Kind,
    Method,
    MixedSegment,
)
from raidpoly.shards.names import ShardName, is_record

MAX_LISTED = 1000
MAX_REMEMBERED_SEGMENTS = 100_000


class ReportBuilder:
    def __init__(self, report: AuditReport) -> None:
        self.report = report
        self.damaged_segments: set[bytes] | None = set()
        """None once they are too many to remember."""
        self.troubled_disks: set[str] = set()
        self._listed = {(f.segment, f.index, f.disk) for f in report.findings}

    @property
    def has_room(self) -> bool:
        return len(self.report.findings) < MAX_LISTED

    def used(self, method: Method, miss_probability: float = 0.0) -> None:
        if method not in self.report.methods:
            self.report.methods.append(method)
        self.report.miss_probability = max(self.report.miss_probability, miss_probability)

    def found(
        self,
        name: bytes,
        segment: Segment | None,
        link: DiskLink | None,
        kind: Kind,
        method: Method,
        detail: str,
    ) -> None:
        """A shard that is listed already is not counted again."""
        id_, _, index = ShardName.parse(name)
        key = id_.hex(), index, link.id if link else None
        if key in self._listed:
            return
        report = self.report
        report.counts[kind] = report.counts.get(kind, 0) + 1
        report.unmended_shards += 1
        if link:
            self.troubled_disks.add(link.id)
        if segment and self.damaged_segments is not None:
            self.damaged_segments.add(id_)
            if len(self.damaged_segments) > MAX_REMEMBERED_SEGMENTS:
                self.damaged_segments = None
        if self.has_room:
            self._listed.add(key)
            report.findings.append(
                Finding(
                    kind=kind,
                    method=method,
                    bucket=segment.bucket if segment else None,
                    key=segment.key if segment else None,
                    record=is_record(id_),
                    segment=id_.hex(),
                    index=index,
                    node=link.row.node if link else None,
                    disk=link.id if link else None,
                    path=link.row.path if link else None,
                    detail=detail,
                )
            )

    def disagreed(self, disagreement: Disagreement) -> None:
        self.report.disagreeing_records += 1
        if len(self.report.disagreements) < MAX_LISTED:
            self.report.disagreements.append(disagreement)

    def separated(self, mixed: MixedSegment) -> None:
        if len(self.report.mixed) < MAX_LISTED:
            self.report.mixed.append(mixed)
