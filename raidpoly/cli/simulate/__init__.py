"""`raidpoly simulate`: live faults, what-if, drills and durability forecasts.

It may import the command's shared modules, `simulation` and what lies below that.
"""

import click

from raidpoly.cli.simulate import faults
from raidpoly.cli.simulate.drill import drill
from raidpoly.cli.simulate.durability import durability
from raidpoly.cli.simulate.what_if import what_if


@click.group(commands=[*faults.COMMANDS, what_if, drill, durability])
def simulate() -> None:
    """See the store survive failures, and forecast how long it will.

    Live faults are real, and need nodes started with --allow-faults. what-if, drill and
    durability never touch your data.
    """
