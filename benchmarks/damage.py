"""Many trials of the damage that knows nothing of the format. Exits 1 if any breaks a promise.

python -m benchmarks.damage [--trials 2000] [--first-seed 0]
"""

import argparse
import asyncio
import logging
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

from tests.damage.trial import make_images, run_trial


async def run(folder, seeds):
    images, outcomes = await make_images(folder), Counter()
    for seed in seeds:
        try:
            kind, unread = await run_trial(images, seed, folder / "trial")
            outcomes[f"{kind}: {'errors, and nothing wrong' if unread else 'all whole'}"] += 1
        except Exception:
            outcomes["broken"] += 1
            print(f"seed {seed}: {traceback.format_exc()}", flush=True)
    for outcome, count in sorted(outcomes.items()):
        print(f"{count:6,}  {outcome}")
    return outcomes["broken"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as scratch:
        chosen = range(options.first_seed, options.first_seed + options.trials)
        sys.exit(int(bool(asyncio.run(run(Path(scratch), chosen)))))
