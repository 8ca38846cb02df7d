"""Where the tests keep their files. A drive takes far longer to sync and remove them.

tests/drives has ext4 of its own, and tests/power_loss checks what was synced. To run everything on
a drive, set TMPDIR.
"""

import os
import shutil

MEMORY = "/dev/shm"
NEEDED_BYTES = 8 << 30


def scratch_in_memory():
    """None unless it has room, and may hold the programs that some tests build."""
    if not os.access(MEMORY, os.W_OK) or os.statvfs(MEMORY).f_flag & os.ST_NOEXEC:
        return None
    return MEMORY if shutil.disk_usage(MEMORY).free > NEEDED_BYTES else None
