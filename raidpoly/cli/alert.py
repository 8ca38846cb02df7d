"""`raidpoly alert`."""

import sys

import click

from raidpoly.cli.options import json_option, pass_admin
from raidpoly.cli.output import echo, paint, print_json, print_table, safe
from raidpoly.client.admin import Admin
from raidpoly.protocol.reports.alerts import Target
from raidpoly.wording import count_text


@click.group()
def alert() -> None:
    """Be told when a disk fails, damage is found, space runs low or writes are refused."""


@alert.command()
@click.argument("url")
@json_option
@pass_admin
def add(admin: Admin, url: str, as_json: bool) -> None:
    """Send alerts to URL. A - reads it from standard input, which keeps it out of your history.

    An http or https URL gets a POST with JSON. Mail, ntfy, Slack and many more take the URLs of
    Apprise, which comes with raidpoly[alerts].
    """
    text = sys.stdin.readline(1 << 16) if url == "-" else url
    added = admin.post("alert/add", Target, url=text.strip())
    if as_json:
        print_json(added)
    else:
        echo(f"Alerts go to {safe(added.url)} ({added.id}). Try it with: raidpoly alert test")


@alert.command("list")
@json_option
@pass_admin
def list_targets(admin: Admin, as_json: bool) -> None:
    """Show where alerts go, without the secret parts of the URLs."""
    targets = admin.get("alerts", list[Target])
    if as_json:
        print_json(targets)
    elif targets:
        print_table(("id", "url", "delivery"), ((t.id, t.url, _delivery(t)) for t in targets))
    else:
        echo("Alerts go nowhere. Add a place with: raidpoly alert add URL")


@alert.command()
@json_option
@pass_admin
def test(admin: Admin, as_json: bool) -> None:
    """Send a message to every place now. Exits 1 if any does not take it."""
    targets = admin.post("alert/test", list[Target])
    if as_json:
        print_json(targets)
    for target in [] if as_json else targets:
        place = safe(f"{target.url} ({target.id})")
        if target.last_error:
            echo(f"{paint('Failed:', 'red', bold=True)} {place}: {safe(target.last_error)}.")
        else:
            echo(f"Sent to {place}.")
    click.get_current_context().exit(int(any(target.last_error for target in targets)))


@alert.command()
@click.argument("target", metavar="ID|URL")
@json_option
@pass_admin
def remove(admin: Admin, target: str, as_json: bool) -> None:
    """Stop sending alerts to one place."""
    removed = admin.post("alert/remove", Target, target=target)
    print_json(removed) if as_json else echo(f"Alerts no longer go to {safe(removed.url)}.")


def _delivery(target: Target) -> str:
    if not target.last_error:
        return "nothing has failed"
    return f"{count_text(target.waiting, 'message')} waiting: {target.last_error}"
