"""The algebra only saves an audit work, so no failure of it may stop one."""

import contextlib
import logging
import time
from collections.abc import Iterator

from coordinator.errors import CatalogUnavailableError
from coordinator.upkeep.audit.disk_calls import DiskUnreachableError

log = logging.getLogger(__name__)

# A step that fails for one segment usually fails for millions.
QUIET_SECONDS = 600

_quiet_until: dict[str, float] = {}


@contextlib.contextmanager
def falling_back(step: str) -> Iterator[None]:
    """Logs a failure of the block and goes on after it, where the slower method must follow."""
    try:
        yield
    except (DiskUnreachableError, CatalogUnavailableError):
        raise
    except Exception:
        if (now := time.monotonic()) >= _quiet_until.get(step, now):
            _quiet_until[step] = now + QUIET_SECONDS
            log.exception("%s failed, so the audit goes on without it", step)
