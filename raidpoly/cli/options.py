"""Options and arguments that many commands share.

@click.command()
@click.argument("target", type=ADDRESS)
@json_option
@pass_admin
def example(admin: Admin, target: Address, as_json: bool) -> None: ...
"""

import functools
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import click

from raidpoly.client.admin import Admin
from raidpoly.client.connection import EndpointError, discover
from raidpoly.client.moments import MomentError, parse_moment
from raidpoly.shards.profile import Profile, ProfileError

Command = Callable[..., Any]

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def key_file_option(text: str) -> Callable[[Command], Command]:
    return click.option(
        "--key-file", type=click.Path(path_type=Path, readable=False), metavar="FILE", help=text
    )


def pass_connection(command: Command) -> Command:
    """Adds --endpoint, and passes a `Connection` as the first argument."""

    @click.option(
        "--endpoint",
        metavar="URL",
        help="A remote coordinator; keys come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. "
        "Default: AWS_ENDPOINT_URL, or else the local cluster.",
    )
    @functools.wraps(command)
    def connected(*arguments: Any, endpoint: str | None, **options: Any) -> Any:
        try:
            connection = discover(endpoint)
        except EndpointError as error:
            raise click.UsageError(str(error)) from None
        return command(connection, *arguments, **options)

    return connected


def pass_admin(command: Command) -> Command:
    """Adds --endpoint, and passes an `Admin` as the first argument.

    `admin.connection.home` is set when the cluster is the local one.
    """

    @functools.wraps(command)
    def connected(connection: Any, *arguments: Any, **options: Any) -> Any:
        return command(Admin(connection), *arguments, **options)

    return pass_connection(connected)


class Address(NamedTuple):
    bucket: str
    key: str
    """A key or a prefix; empty for the whole bucket."""

    def __str__(self) -> str:
        return f"{self.bucket}/{self.key}"


def parse_address(text: str) -> Address:
    bucket, _, key = text.removeprefix("s3://").partition("/")
    try:
        text.encode()
    except UnicodeError:
        raise click.BadParameter(f"{text!a} is not UTF-8, which keys must be.") from None
    if not bucket or bucket[0] in "._" or not bucket.isascii() or not bucket.isprintable():
        raise click.BadParameter(f"{text!r} does not begin with a bucket. Write BUCKET/KEY.")
    return Address(bucket, key)


def _parse_profile(text: str) -> Profile:
    try:
        return Profile.parse(text)
    except ProfileError as error:
        raise click.BadParameter(str(error)) from None


def _parse_moment(text: str) -> datetime:
    try:
        return parse_moment(text)
    except MomentError as error:
        raise click.BadParameter(str(error)) from None


def _parameter_type(name: str, parse: Callable[[str], object]) -> Any:
    def convert(value: object) -> object:
        return parse(value) if isinstance(value, str) else value

    convert.__name__ = name
    return convert


class _AddressType(click.ParamType[Address]):
    name = "address"

    def convert(
        self, value: Address | str, param: click.Parameter | None, ctx: click.Context | None
    ) -> Address:
        return parse_address(value) if isinstance(value, str) else value

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> Any:
        from raidpoly.cli.completion import complete_address

        return complete_address(ctx, incomplete)


def complete_bucket(context: click.Context, _: click.Parameter, text: str) -> Any:
    from raidpoly.cli.completion import complete_address

    return complete_address(context, text, buckets_only=True)


ADDRESS = _AddressType()
"""BUCKET[/KEY], with or without s3:// before it, as an `Address`."""
MOMENT = _parameter_type("time", _parse_moment)
"""As a `datetime` with its zone."""
PROFILE = _parameter_type("k+m", _parse_profile)
"""As a `Profile`."""
