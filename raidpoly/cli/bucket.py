"""`raidpoly bucket`."""

from typing import Any

import click

from raidpoly.cli.bucket_history import describe_history, history_options, take_history_arguments
from raidpoly.cli.bucket_sharing import (
    TakingSeveralOrigins,
    describe_sharing,
    sharing_arguments,
    sharing_options,
)
from raidpoly.cli.changes import finish_change, leave_running, no_wait_option
from raidpoly.cli.encryption import telling_of_lower_threshold
from raidpoly.cli.options import PROFILE, complete_bucket, json_option, parse_address, pass_admin
from raidpoly.cli.output import echo, print_json, safe
from raidpoly.cli.status import print_buckets
from raidpoly.client.admin import Admin
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.status import Bucket
from raidpoly.shards.profile import Profile


def _bucket_name(_: click.Context, __: click.Parameter, text: str) -> str:
    address = parse_address(text)
    if address.key:
        raise click.BadParameter(f"Give just the bucket, {address.bucket}.")
    return address.bucket


name_argument = click.argument("name", callback=_bucket_name, shell_complete=complete_bucket)


@click.group()
def bucket() -> None:
    """List, create and remove buckets, and change their settings."""


@bucket.command("list")
@json_option
@pass_admin
def list_buckets(admin: Admin, as_json: bool) -> None:
    """Show the buckets and their profiles."""
    buckets = admin.get("buckets", list[Bucket])
    if as_json:
        print_json(buckets)
    elif buckets:
        print_buckets(buckets)
    else:
        echo("There are no buckets. Make one with: raidpoly bucket create NAME")


@bucket.command(cls=TakingSeveralOrigins)
@name_argument
@click.option("--profile", type=PROFILE, help="Default: the cluster's.")
@history_options
@sharing_options
@json_option
@pass_admin
def create(admin: Admin, name: str, profile: Profile | None, as_json: bool, **options: Any) -> None:
    """Make a bucket."""
    history = take_history_arguments(options)
    sharing = sharing_arguments(**options)
    with telling_of_lower_threshold(admin, profile):
        made = admin.post(
            "bucket/create",
            Bucket,
            bucket=name,
            profile=profile and str(profile),
            **history,
            **sharing,
        )
    if as_json:
        return print_json(made)
    created = f"Created {safe(name)}, with profile {made.profile}."
    return echo(
        "\n".join([created, *describe_history(made, history), *describe_sharing(made, sharing)])
    )


@bucket.command("set", cls=TakingSeveralOrigins)
@name_argument
@click.option("--profile", type=PROFILE, help="The data and parity shards.")
@history_options
@sharing_options
@no_wait_option
@json_option
@pass_admin
def set_bucket(
    admin: Admin, name: str, profile: Profile | None, no_wait: bool, as_json: bool, **options: Any
) -> None:
    """Change a bucket's settings.

    A new profile recodes what the bucket holds. The coordinator does that in the background, so
    interrupting this command is harmless. Objects stay readable and fully protected, and keep their
    ETags.
    """
    history = take_history_arguments(options)
    sharing = sharing_arguments(**options)
    if not (history or sharing or profile):
        raise click.UsageError(
            "Say what to change, such as --profile, --versioning, --public or --quota."
        )
    if history or sharing:
        changed = admin.post("bucket/configure", Bucket, bucket=name, **history, **sharing)
        if not as_json:
            echo("\n".join(describe_history(changed, history) + describe_sharing(changed, sharing)))
        elif not profile:
            print_json(changed)
    if profile:
        _recode(admin, name, profile, no_wait=no_wait, as_json=as_json)


def _recode(admin: Admin, name: str, profile: Profile, *, no_wait: bool, as_json: bool) -> None:
    with telling_of_lower_threshold(admin, profile):
        job = admin.post("bucket/set", Job, bucket=name, profile=str(profile))
    if no_wait:
        return leave_running(job, as_json)
    report = finish_change(admin, job, "Recoding")
    if as_json:
        return print_json(report)
    return echo(f"Every object in {safe(name)} has profile {profile}.")


@bucket.command()
@name_argument
@json_option
@pass_admin
def remove(admin: Admin, name: str, as_json: bool) -> None:
    """Remove an empty bucket."""
    removed = admin.post("bucket/remove", Bucket, bucket=name)
    print_json(removed) if as_json else echo(f"Removed {safe(name)}.")
