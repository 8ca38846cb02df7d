"""The options of `bucket create` and `bucket set` that suit a bucket to a web application."""

import click

from raidpoly.cli.options import Command
from raidpoly.cli.output import safe, size_text
from raidpoly.cli.simulate.quantity import QUOTA
from raidpoly.protocol.reports.status import Bucket

OFF = "off"


class TakingSeveralOrigins(click.Command):
    """Reads `--cors A B` as `--cors A --cors B`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spelled_out: list[str] = []
        for word in args:
            is_origin = word == "*" or ("://" in word and not word.startswith(("-", "s3://")))
            follows_origin = spelled_out[-2:-1] == ["--cors"] or (
                spelled_out and spelled_out[-1].startswith("--cors=")
            )
            spelled_out += ["--cors", word] if is_origin and follows_origin else [word]
        return super().parse_args(ctx, spelled_out)


def sharing_options(command: Command) -> Command:
    public = click.option(
        "--public",
        type=click.Choice(["read", OFF], case_sensitive=False),
        help="Let anyone read an object whose key they know, or make everything private.",
    )
    quota = click.option(
        "--quota",
        metavar="SIZE|off",
        help="The most that it may hold, such as 500GiB, with versions and unfinished uploads.",
    )
    cors = click.option(
        "--cors",
        metavar="ORIGIN...|off",
        multiple=True,
        help="The sites whose pages may call it, such as https://example.com.",
    )
    return public(quota(cors(command)))


def sharing_arguments(
    public: str | None, quota: str | None, cors: tuple[str, ...]
) -> dict[str, object]:
    """For the admin API: only what was asked for."""
    arguments: dict[str, object] = {}
    if public:
        arguments["public"] = public
    if quota is not None:
        is_off = quota.strip().lower() == OFF
        arguments["quota_bytes"] = OFF if is_off else round(QUOTA.convert(quota, None, None))
    if cors:
        origins = [origin for text in cors for origin in text.replace(",", " ").split() or [""]]
        arguments["cors"] = [] if [origin.lower() for origin in origins] == [OFF] else origins
    return arguments


def describe_sharing(bucket: Bucket, arguments: dict[str, object]) -> list[str]:
    """A sentence for each setting that was asked for."""
    name, sentences = safe(bucket.name), []
    if arguments.get("public") == OFF:
        sentences.append(f"Nothing in {name} is public, and it refuses public ACLs.")
    elif "public" in arguments:
        sentences.append(f"Anyone can read an object in {name} if they know its key.")
    if "quota_bytes" in arguments:
        sentences.append(_describe_quota(bucket))
    if bucket.cors_origins and "cors" in arguments:
        sentences.append(f"Pages of {safe(', '.join(bucket.cors_origins))} may call {name}.")
    elif "cors" in arguments:
        sentences.append(f"No page of another origin may call {name}.")
    return sentences


def _describe_quota(bucket: Bucket) -> str:
    if bucket.quota_bytes is None:
        return f"{safe(bucket.name)} has no quota."
    used_bytes = bucket.quota_used_bytes or 0
    sentence = (
        f"{safe(bucket.name)} may hold {size_text(bucket.quota_bytes)}, "
        f"and holds {size_text(used_bytes)}."
    )
    return sentence + " It cannot grow until enough is deleted." * (used_bytes > bucket.quota_bytes)
