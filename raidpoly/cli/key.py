"""`raidpoly key`: access keys."""

from typing import get_args

import click

from raidpoly.cli.options import json_option, pass_admin
from raidpoly.cli.output import echo, print_json, print_table, safe, time_text
from raidpoly.client.admin import Admin
from raidpoly.protocol.reports.keys import Key, NewKey, RoleName


@click.group()
def key() -> None:
    """Create, list and revoke access keys."""


@key.command()
@click.argument("name", default="")
@click.option(
    "--role",
    type=click.Choice(get_args(RoleName)),
    default="read-write",
    show_default=True,
    help="What the key may do.",
)
@click.option(
    "--bucket",
    "buckets",
    metavar="BUCKET",
    multiple=True,
    help="Limit the key to this bucket. Repeat for several. Default: all buckets.",
)
@json_option
@pass_admin
def create(admin: Admin, name: str, role: str, buckets: tuple[str, ...], as_json: bool) -> None:
    """Create a key and print it. NAME is a note of whom it is for."""
    made = admin.post("key/create", NewKey, name=name, role=role, buckets=buckets or None)
    if as_json:
        print_json(made)
        return
    echo(f"export AWS_ACCESS_KEY_ID={safe(made.access_key)}")
    echo(f"export AWS_SECRET_ACCESS_KEY={safe(made.secret_key)}")
    echo(safe(f"A {made.role} key for {_scope(made)}. Its secret is not shown again."), err=True)


@key.command("list")
@json_option
@pass_admin
def list_keys(admin: Admin, as_json: bool) -> None:
    """List the keys, without their secrets."""
    found = admin.get("keys", list[Key])
    if as_json:
        print_json(found)
        return
    rows = (
        (k.access_key, k.role, _scope(k), time_text(k.created_ns) if k.created_ns else "", k.name)
        for k in found
    )
    print_table(("access key", "role", "buckets", "created", "name"), rows)


@key.command()
@click.argument("access_key")
@json_option
@pass_admin
def revoke(admin: Admin, access_key: str, as_json: bool) -> None:
    """Revoke a key, and with it the URLs that it has signed."""
    revoked = admin.post("key/revoke", Key, access_key=access_key)
    if as_json:
        print_json(revoked)
    else:
        echo(f"Revoked {safe(revoked.access_key)}.")


def _scope(key: Key) -> str:
    return ", ".join(key.buckets) if key.buckets else "all buckets"
