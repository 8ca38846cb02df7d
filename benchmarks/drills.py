"""Runs a drill for each seed in a range, over several profiles, and prints the totals.

python benchmarks/drills.py [--first 1] [--last 50] [--seconds 10] [--profiles 4+2 2+1 ...]
python -m benchmarks.drills --site ...

With --site, as root, each is a drill of two coordinators on PostgreSQL: see tests/hosts/drill.py.
"""

import argparse
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from raidpoly.shards.profile import Profile
from raidpoly.simulation.drill import Drill


def drill_alone(seed, seconds, profile):
    return Drill(seed, seconds, profile).run()


def site_driller(folder):
    from tests import released
    from tests.hosts.drill import plan_of, run_in_namespaces

    release = released.install(folder)

    def drill(seed, seconds, profile):
        directory = Path(tempfile.mkdtemp(prefix=f"raidpoly-drill-{seed}-"))
        report = run_in_namespaces(plan_of(seed, profile, seconds, release), directory)
        report.directory = str(directory)
        if not report.violations:
            shutil.rmtree(directory)
        return report

    return drill


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=1)
    parser.add_argument("--last", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--profiles", nargs="+", default=["4+2", "2+1", "2+2", "3+3", "1+2"])
    parser.add_argument("--site", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        return run_all(options, site_driller(Path(folder)) if options.site else drill_alone)


def run_all(options, drill):
    operations, errors, faults, totals = Counter(), Counter(), Counter(), Counter()
    for seed in range(options.first, options.last + 1):
        profile = Profile.parse(options.profiles[seed % len(options.profiles)])
        started = time.monotonic()
        report = drill(seed, options.seconds, profile)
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
