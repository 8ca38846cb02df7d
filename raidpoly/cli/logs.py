"""`raidpoly logs`."""

import contextlib
import itertools

import click

from raidpoly.cli.options import json_option
from raidpoly.cli.output import echo, json_text, paint, safe
from raidpoly.client.home import Home, HomeError
from raidpoly.local.logs import Logs


@click.command()
@click.argument("names", nargs=-1, metavar="[PROCESS]...")
@click.option("-f", "--follow", is_flag=True, help="Go on printing new lines, until Ctrl-C.")
@click.option(
    "-n",
    "--lines",
    "count",
    type=click.IntRange(0, 10**9),
    default=200,
    show_default=True,
    metavar="N",
    help="How many of the latest lines to print.",
)
@json_option
def logs(names: tuple[str, ...], follow: bool, count: int, as_json: bool) -> None:
    """Show the logs of the cluster on this machine, merged by time, which is in UTC.

    PROCESS is coordinator, watchdog or the name of a node. With --json, each line is one object.
    """
    known = list(Logs(home := Home()).files())
    if not known:
        raise HomeError(f"There are no logs in {home.path}. Start a cluster with: raidpoly up")
    if unknown := set(names) - set(known):
        raise click.UsageError(
            safe(f"There is no log of {min(unknown)!r}. Choose from: {', '.join(known)}")
        )
    reader, width = Logs(home, names), max(map(len, names or known))
    with contextlib.suppress(*[KeyboardInterrupt] * follow):
        for line in itertools.chain(reader.last(count), reader.follow() if follow else []):
            if as_json:
                echo(json_text(line._asdict(), indent=0))
            else:
                echo(f"{paint(line.process.ljust(width), 'dim')}  {safe(line.text)}")
