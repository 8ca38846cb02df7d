"""Durability forecasts, as a table and a plot."""

import math
import textwrap
from typing import Any

import click
import msgspec

from raidpoly.cli.options import PROFILE, json_option
from raidpoly.cli.output import echo, paint, print_json, print_table, size_text
from raidpoly.cli.simulate.quantity import BIT_RATE, PERIOD, SHARE, SIZE, SPEED
from raidpoly.client.admin import Admin
from raidpoly.client.connection import EndpointError, discover
from raidpoly.client.errors import UnreachableError
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.simulate import Durability, Forecast, Scenario
from raidpoly.shards.profile import Profile
from raidpoly.simulation.durability import forecast
from raidpoly.wording import count_text

PLOT_ROWS = 16
COLUMNS_PER_POINT = 5
_SYMBOLS = "ABCDEFGHIJKLMNOPQRS"
_COLORS = ["green", "cyan", "yellow", "magenta", "blue", "red"]


@click.command()
@click.argument("listed", nargs=-1, type=PROFILE, metavar="[K+M]...")
@click.option("--profile", "flagged", multiple=True, type=PROFILE, help="The same as an argument.")
@click.option("--disks", type=click.IntRange(1, 10**9), help="How many disks there are.")
@click.option("--disk-size", "disk_bytes", type=SIZE, help="Such as 8TB.")
@click.option(
    "--afr", "annual_failure_rate", type=SHARE, help="A disk's annual failure rate. Default: 2%."
)
@click.option(
    "--unreadable-rate",
    type=BIT_RATE,
    help="Sectors that become unreadable, per stored bit and year. Default: 1e-14.",
)
@click.option("--rebuild-speed", "rebuild_bytes_per_second", type=SPEED, help="Such as 100MB/s.")
@click.option("--scrub-period", "scrub_seconds", type=PERIOD, help="Such as 30d.")
@click.option("--plot", is_flag=True, help="Draw the chance of loss against the failure rate.")
@click.option("--endpoint", metavar="URL", help="A remote coordinator to take defaults from.")
@json_option
def durability(
    listed: tuple[Profile, ...],
    flagged: tuple[Profile, ...],
    plot: bool,
    endpoint: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Forecast data loss for profiles, beside replication and RAID.

    What you leave out is taken from the cluster, if one is running.
    """
    given = {name: value for name, value in options.items() if value is not None}
    if "disk_bytes" in given:
        given["disk_bytes"] = int(given["disk_bytes"])
    if profiles := [*listed, *flagged]:
        given["profiles"] = [str(profile) for profile in profiles]
    try:
        scenario = msgspec.convert(given, Scenario)
        local = forecast(scenario, widen="disks" not in given) if profiles else None
    except (msgspec.ValidationError, RaidpolyError) as error:
        raise click.UsageError(str(error)) from None
    try:
        connection = discover(endpoint)
    except EndpointError as error:
        raise click.UsageError(str(error)) from None
    except UnreachableError:
        echo(paint("No cluster is running, so stock figures fill the gaps.", "dim"), err=True)
        report = local or forecast(scenario, widen="disks" not in given)
    else:
        report = Admin(connection).post("simulate/durability", Durability, **given)
    if as_json:
        print_json(report)
    else:
        _show(report, plot)


def _show(report: Durability, plot: bool) -> None:
    scenario = report.scenario
    echo(
        f"{count_text(scenario.disks, 'disk')} of {scenario.disk_bytes / 1e12:,.4g} TB, "
        f"{scenario.annual_failure_rate * 100:g}% failing a year, "
        f"{scenario.unreadable_rate:g} unreadable sectors per bit and year,\n"
        f"rebuilt at {scenario.rebuild_bytes_per_second / 1e6:,g} MB/s, "
        f"scrubbed every {scenario.scrub_seconds / 86400:.3g} days.\n"
    )
    headings = [
        "scheme",
        "k+m",
        "overhead",
        "usable",
        "groups",
        "annual loss",
        "nines",
        "mttdl (years)",
    ]
    rows = (
        [
            row.scheme,
            row.profile,
            f"{row.overhead:.2f}×",
            size_text(row.usable_bytes),
            f"{row.groups:,}" if row.groups else "",
            f"{'≤' * (row.nines >= 300)}{row.annual_loss_probability:.1e}",
            f"{row.nines:.1f}",
            f"{'≥' * (row.nines >= 300)}{row.mttdl_years:.3g}",
        ]
        for row in report.forecasts
    )
    print_table(headings, rows, right=headings[2:])
    if plot:
        echo("\n" + "\n".join(_plot(report.forecasts)))
    echo("\nAssumptions:")
    for assumption in report.assumptions:
        echo(textwrap.fill(assumption, 88, initial_indent="- ", subsequent_indent="  "))


def _plot(forecasts: list[Forecast]) -> list[str]:
    """Both axes are logarithmic. Curves take turns at the columns, so that none hides another."""
    curves = [[math.log10(chance) for _, chance in row.curve] for row in forecasts]
    top = math.ceil(max(map(max, curves)))
    decades = max(1, top - math.floor(min(map(min, curves))))
    step = math.ceil(decades / PLOT_ROWS)
    rows_per_step = max(1, PLOT_ROWS // decades)
    height = math.ceil(decades / step) * rows_per_step + 1
    width = (len(curves[0]) - 1) * COLUMNS_PER_POINT + 1
    symbols = [paint(_SYMBOLS[n], _COLORS[n % len(_COLORS)]) for n in range(len(curves))]
    canvas = [[" "] * width for _ in range(height)]
    for column in range(width):
        point, part = divmod(column, COLUMNS_PER_POINT)
        for turn in range(len(curves)):
            number = (column + turn) % len(curves)
            pair = curves[number][point : point + 2]
            value = pair[0] + (pair[-1] - pair[0]) * part / COLUMNS_PER_POINT
            canvas[round((top - value) / step * rows_per_step)][column] = symbols[number]
    lines = ["Annual chance of loss"]
    for number, cells in enumerate(canvas):
        label = "" if number % rows_per_step else f"1e{top - number // rows_per_step * step}"
        lines.append(f"{label:>7} {'┤' if label else '│'}{''.join(cells)}".rstrip())
    rates = (f"{rate * 100:.3g}%" for rate, _ in forecasts[0].curve[::2])
    lines.append(f"{'':>7} └{'─' * width}")
    lines.append(" " * 9 + "".join(rate.ljust(2 * COLUMNS_PER_POINT) for rate in rates).rstrip())
    lines.append(" " * 9 + "annual failure rate of a disk".center(width).rstrip())
    names = (f"{symbol} {row.scheme}" for symbol, row in zip(symbols, forecasts, strict=True))
    return [*lines, " " * 9 + "   ".join(names)]
