"""The JSON API under /_admin/. Each module contributes the routes of one subject.

It may import `s3`, `auth` and what lies below the APIs.
"""

from typing import Any

from coordinator.api.admin import (
    alerts,
    audit,
    buckets,
    console,
    encryption,
    files,
    history,
    jobs,
    keys,
    members,
    objects,
    recovery,
    repair,
    simulate,
    status,
)
from coordinator.api.admin.routing import Route

ROUTES: list[Route[Any]] = [
    *status.ROUTES,
    *objects.ROUTES,
    *history.ROUTES,
    *files.ROUTES,
    *alerts.ROUTES,
    *jobs.ROUTES,
    *keys.ROUTES,
    *repair.ROUTES,
    *members.ROUTES,
    *buckets.ROUTES,
    *audit.ROUTES,
    *recovery.ROUTES,
    *simulate.ROUTES,
    *console.ROUTES,
    *encryption.ROUTES,
]
