"""`raidpoly share`."""

import time

import click

from raidpoly.cli.batch import with_client
from raidpoly.cli.options import ADDRESS, Address, json_option, pass_connection
from raidpoly.cli.output import print_json
from raidpoly.cli.simulate.quantity import Quantity
from raidpoly.client.connection import Connection
from raidpoly.protocol.signing import encode_path, presign

_SECONDS = {"": 1.0, "s": 1.0, "m": 60.0, "h": 3600.0, "d": 86400.0, "w": 604800.0}
# The longest that Signature Version 4 allows.
_LIFETIME = Quantity("lifetime", _SECONDS, 1, 7 * 86400, "30m, 12h or 7d, which is the longest")


@click.command()
@click.argument("target", metavar="BUCKET/KEY", type=ADDRESS)
@click.option("--expires", type=_LIFETIME, default="7d", show_default=True, help="At most 7d.")
@json_option
@pass_connection
def share(connection: Connection, target: Address, expires: float, as_json: bool) -> None:
    """Print a link with which anyone who can reach the cluster downloads one object.

    It ends when it expires, or when the access key that made it is revoked.
    """
    if not target.key:
        raise click.UsageError("A link leads to one object. Give BUCKET/KEY.")
    with_client(connection, lambda store: store.stat(*target))
    address, now = f"{connection.public_endpoint}/{encode_path(str(target))}", int(time.time())
    url = presign(connection.credentials, address, round(expires), now)
    if as_json:
        print_json({"url": url, "expires_ns": (now + round(expires)) * 10**9})
    else:
        click.echo(url)
