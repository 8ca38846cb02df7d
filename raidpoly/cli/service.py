"""`raidpoly service`."""

import os

import click

from raidpoly.cli.local import up
from raidpoly.cli.options import json_option
from raidpoly.cli.output import echo, print_json, safe, warn
from raidpoly.client.home import Home, HomeError
from raidpoly.client.running import WATCHDOG
from raidpoly.local import systemd
from raidpoly.local.launcher import LocalCluster
from raidpoly.protocol.reports.local import ServiceReport


@click.group()
def service() -> None:
    """Have systemd start the cluster on this machine at boot."""


@service.command()
@click.option(
    "--system/--user",
    "is_system",
    default=lambda: os.geteuid() == 0,
    help="A system unit, which runs as the home's owner, or a user unit. [--system for root]",
)
@click.option("--print", "only_print", is_flag=True, help="Print the unit, and change nothing.")
@json_option
def install(is_system: bool, only_print: bool, as_json: bool) -> None:
    """Start the cluster under systemd, now and at every boot. If it is running, it restarts."""
    # The home is not loaded: that may mend it, and root must leave no files of its own there.
    if not (home := Home()).exists():
        advice = " Under sudo, set RAIDPOLY_HOME to its home." * ("SUDO_USER" in os.environ)
        raise HomeError(f"There is no cluster in {home.path}. Make one with `raidpoly up`.{advice}")
    if only_print:
        return click.echo(systemd.unit_text(home, is_system=is_system), nl=False)
    passing = LocalCluster(home).passing_settings
    unit = systemd.install(home, is_system=is_system)
    if passing:
        warn(
            f"The service does not inherit {', '.join(passing)}. To give it variables, run: "
            f"{unit.command('systemctl', 'edit')}"
        )
    if not is_system and (warning := systemd.enable_lingering()):
        warn(warning)
    if as_json:
        return print_json(ServiceReport(unit=str(unit.path)))
    return echo(f"Installed {safe(unit.path)}. The cluster runs under it, and starts at boot.")


@service.command()
@json_option
def remove(as_json: bool) -> None:
    """Stop the service and delete its unit. The data stays."""
    unit = systemd.remove(home := Home())
    if as_json:
        print_json(ServiceReport(unit=str(unit.path) if unit else None))
    elif unit:
        echo(f"Removed {safe(unit.path)}. To run the cluster without it: raidpoly up --detach")
    else:
        echo(f"No service is installed for {safe(home.path)}.")


@service.command()
@click.pass_context
def run(context: click.Context) -> None:
    """What the unit runs: start the cluster afresh, detached, and never make a new one."""
    cluster = LocalCluster(home := Home())
    home.load()
    cluster.stop()
    context.invoke(up, detach=True)
    home.write_private(systemd.main_pid_file(home), f"{cluster.processes.pid(WATCHDOG)}\n".encode())
