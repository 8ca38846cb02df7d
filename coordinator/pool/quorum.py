"""How long a write waits for its slowest disks."""

import time
from collections.abc import Mapping

from coordinator.pool.answers import Answers
from coordinator.pool.link import CALL_SECONDS, DiskLink

# A degraded write is a real cost, so a disk that its probes do not show as lagging gets this long
# after the quorum is reached, or twice as long as the quorum took.
STRAGGLER_SECONDS = 3.0
_LOOK_SECONDS = 0.1


async def wait_for_quorum(
    answers: Answers[None], links: Mapping[int, DiskLink], needed: int
) -> dict[int, str]:
    """Wait for one step of a write on each of these disks. Returns why those that failed did.

    Once `needed` have succeeded, the rest are given up if they lag badly.
    """
    started = time.monotonic()
    deadline = started + CALL_SECONDS
    try:
        while not await answers.wait(_LOOK_SECONDS):
            now = time.monotonic()
            waiting = [link for index, link in links.items() if not answers.has(index)]
            if len(answers.results) >= needed:
                deadline = min(deadline, now + max(STRAGGLER_SECONDS, 2 * (now - started)))
                waiting = [link for link in waiting if not link.lagging]
            if now > deadline or not any(link.online for link in waiting):
                break
    finally:
        answers.close()
    failed = {}
    for index in links.keys() - answers.results.keys():
        failed[index] = str(answers.failures.get(index, "it is too slow"))
        links[index].write_failed()
    return failed
