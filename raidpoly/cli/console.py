"""`raidpoly console`."""

import os
import sys
import webbrowser

import click

from raidpoly.cli.options import json_option, pass_admin
from raidpoly.cli.output import echo, print_json, safe
from raidpoly.client.addresses import absence_warnings
from raidpoly.client.admin import Admin
from raidpoly.protocol.reports.console import Link, Ticket


@click.command()
@click.option("--no-browser", is_flag=True, help="Print the link instead of opening it.")
@json_option
@pass_admin
def console(admin: Admin, no_browser: bool, as_json: bool) -> None:
    """Open the web console, signed in.

    The link holds a ticket that works once and expires in minutes. It never holds your key.
    """
    ticket = admin.post("console/ticket", Ticket)
    # The network's address even for a browser here, since the page's share links begin with it.
    home, endpoint = admin.connection.home, admin.connection.public_endpoint
    if home and absence_warnings(home.load()):
        endpoint = admin.connection.endpoint
    page = f"{endpoint}/_console/"
    link = f"{page}#ticket={ticket.ticket}"
    if as_json:
        print_json(Link(url=link, lifetime_seconds=ticket.lifetime_seconds))
    elif not no_browser and _has_browser() and webbrowser.open(link):
        echo(f"Opened {safe(page)} in your browser.")
    else:
        minutes = ticket.lifetime_seconds / 60
        echo(f"Open this link within {minutes:g} minutes. It works once.", err=True)
        echo(safe(link))


def _has_browser() -> bool:
    """With no display, `webbrowser` would hand the terminal to a browser that runs no scripts."""
    named = any(map(os.environ.get, ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY")))
    return named or sys.platform in ("darwin", "win32")
