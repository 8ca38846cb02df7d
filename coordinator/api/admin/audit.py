"""Starting an audit."""

from typing import Annotated

from msgspec import Meta, Struct

from coordinator.api.admin.routing import Route
from coordinator.catalog.access.identity import Identity
from coordinator.catalog.upkeep import audit_scope
from coordinator.cluster import Cluster
from coordinator.errors import RefusedError
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.protocol.reports.jobs import Job


class Audit(Struct, forbid_unknown_fields=True):
    bucket: Annotated[str, Meta(pattern="^[ -~]*$", max_length=255)] | None = None
    prefix: Annotated[str, Meta(max_length=1024)] | None = None
    deep: bool = False
    exact: bool = False
    repair: bool = False


async def start_audit(cluster: Cluster, _: Identity, audit: Audit) -> Job:
    scope = audit_scope.Scope(audit.bucket or None, audit.prefix or "")
    if scope.prefix and not scope.bucket:
        raise RefusedError("A prefix belongs to a bucket. Name the bucket too.")
    cluster.pool.require_current_catalog()
    report = AuditReport(
        bucket=scope.bucket,
        prefix=scope.prefix,
        deep=audit.deep,
        exact=audit.exact,
        total_bytes=await cluster.catalog.scan(audit_scope.size, scope),
    )
    auditor = cluster.auditor(report)
    return await cluster.jobs.start("audit", report, lambda _: auditor.run(repair=audit.repair))


ROUTES = [Route("POST", "audit", Audit, start_audit)]
