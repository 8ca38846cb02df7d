"""`raidpoly simulate drill`."""

import contextlib
import secrets
from collections.abc import Mapping

import click

from raidpoly.cli.options import PROFILE, json_option
from raidpoly.cli.output import echo, paint, print_json, print_table, safe, size_text
from raidpoly.cli.simulate.quantity import DURATION
from raidpoly.protocol.reports.simulate import DrillReport
from raidpoly.shards.profile import DEFAULT_PROFILE, Profile
from raidpoly.wording import count_text

# Each shard has a node process of its own.
MAX_SHARDS = 32
MAX_SHOWN = 20


@click.command()
@click.option("--seed", type=click.IntRange(0, 2**62), help="Default: a random one.")
@click.option(
    "--seconds", type=DURATION, default="30", show_default=True, help="How long the faults go on."
)
@click.option("--profile", type=PROFILE, default=str(DEFAULT_PROFILE), show_default=True)
@json_option
def drill(seed: int | None, seconds: float, profile: Profile, as_json: bool) -> None:
    """Put a throwaway cluster through every fault, and check all that its clients see.

    Your own cluster is not touched. Exits 1 on any violation.
    """
    from raidpoly.cli.simulate.drill_display import DrillDisplay
    from raidpoly.simulation.drill import Drill

    if profile.n > MAX_SHARDS:
        raise click.UsageError(
            f"A drill runs a process for each shard, so k+m may be {MAX_SHARDS} at most."
        )
    seed = secrets.randbelow(10**6) if seed is None else seed
    echo(f"Drill with seed {seed}: profile {profile}, {seconds:g} s of faults.", err=True)
    display = DrillDisplay()
    running = Drill(seed, seconds, profile, (lambda _: None) if as_json else display.tell)
    with contextlib.nullcontext() if as_json else display.watching(running):
        report = running.run()
    if as_json:
        print_json(report)
    else:
        _show(report)
    click.get_current_context().exit(int(bool(report.violations)))


def _show(report: DrillReport) -> None:
    echo()
    rows = [
        ("operations", _tally(report.operations)),
        ("failed", _tally(report.errors)),
        ("faults", _tally(report.faults)),
        ("withheld", f"{report.withheld_faults:,}"),
        ("verified", size_text(report.verified_bytes)),
    ]
    print_table(["", ""], rows)
    echo()
    for found in report.violations[:MAX_SHOWN]:
        subject = f" {found.key}:" if found.key else ""
        echo(f"{paint(found.kind, 'red', bold=True)}{safe(subject)} {safe(found.detail)}")
    if report.violations:
        verdict = paint(f"Failed, with {count_text(len(report.violations), 'violation')}.", "red")
        echo(f"{verdict} The logs are in {safe(report.directory)}")
    else:
        echo(
            f"{paint('Passed.', 'green', bold=True)} No wrong byte, no lost write, linearizable "
            "reads, a clean deep audit and no leaked shard."
        )
    options = f"--seed {report.seed} --seconds {report.seconds:g} --profile {report.profile}"
    echo(f"Seed {report.seed}. To run it again: raidpoly simulate drill {options}")


def _tally(counts: Mapping[str, int]) -> str:
    parts = ", ".join(f"{count:,} {kind}" for kind, count in sorted(counts.items()))
    return f"{sum(counts.values()):,} ({parts})" if counts else "0"
