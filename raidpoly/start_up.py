"""What each of our commands does first."""

import atexit
import gc

OBJECTS_BETWEEN_COLLECTIONS = 100_000


def spare_needless_collections() -> None:
    """Imports leave no garbage, and an exit frees all of it.

    Looking for some at those times is a quarter of the CPU time that a short command takes.
    """
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
