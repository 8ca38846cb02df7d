"""Runs a drill for each seed in a range, over several profiles, and prints the totals.

python benchmarks/drills.py [--first 1] [--last 50] [--seconds 10] [--profiles 4+2 2+1 ...]
"""

import argparse
import sys
import time
from collections import Counter

from raidpoly.shards.profile import Profile
from raidpoly.simulation.drill import Drill


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=1)
    parser.add_argument("--last", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--profiles", nargs="+", default=["4+2", "2+1", "2+2", "3+3", "1+2"])
    options = parser.parse_args()
    operations, errors, faults, totals = Counter(), Counter(), Counter(), Counter()
    for seed in range(options.first, options.last + 1):
        profile = Profile.parse(options.profiles[seed % len(options.profiles)])
        started = time.monotonic()
        report = Drill(seed, options.seconds, profile).run()
        operations.update(report.operations)
        errors.update(report.errors)
        faults.update(report.faults)
        totals.update(
            drills=1,
            violations=len(report.violations),
            withheld_faults=report.withheld_faults,
            verified_mib=report.verified_bytes >> 20,
        )
        print(
            f"seed {seed} {profile}: {sum(report.operations.values()):,} operations, "
            f"{sum(report.faults.values())} faults, {time.monotonic() - started:.0f} s, "
            f"{f'FAILED, see {report.directory}' if report.violations else 'passed'}",
            flush=True,
        )
        for found in report.violations[:5]:
            print(f"    {found.kind} {found.key or ''} {found.detail}", flush=True)
    for name, counts in ("operations", operations), ("failed", errors), ("faults", faults):
        print(f"{name}: {counts.total():,} {dict(sorted(counts.items()))}")
    print(f"{dict(totals)} (target: 0 violations)")
    return int(totals["violations"] > 0)


if __name__ == "__main__":
    sys.exit(main())
