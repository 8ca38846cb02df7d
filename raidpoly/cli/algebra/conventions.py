"""What the algebra commands share: options, exit statuses and the form of their output."""

import json
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import click

from raidpoly.algebra import AlgebraError, ConditionError, Field
from raidpoly.algebra.values import show
from raidpoly.wording import inflect


class Refusal(click.ClickException):
    exit_code = 2


class AlgebraCommand(click.Command):
    """Malformed input exits with 2. A theorem that does not apply exits with 1."""

    def invoke(self, ctx: click.Context) -> Any:
        # Exact answers can be very long. Input is held to stated lengths before it is converted.
        digits = sys.get_int_max_str_digits()
        sys.set_int_max_str_digits(0)
        try:
            return super().invoke(ctx)
        except ConditionError as error:
            raise click.ClickException(str(error)) from None
        except AlgebraError as error:
            raise Refusal(str(error)) from None
        finally:
            sys.set_int_max_str_digits(digits)


def _field(context: click.Context, parameter: click.Parameter, text: str) -> Field:
    try:
        return Field(text)
    except AlgebraError as error:
        raise click.BadParameter(str(error)) from None


field_option = click.option(
    "--field",
    default="Q",
    show_default=True,
    metavar="FIELD",
    callback=_field,
    help="A prime such as 10007 or 2^61-1, a prime power such as 2^8, or Q.",
)
degree_option = click.option(
    "--degree", type=click.IntRange(min=0), required=True, help="The highest degree allowed."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
seed_option = click.option("--seed", type=int, help="Make the random choices repeatable.")
error_bound_option = click.option(
    "--error-bound",
    type=click.FloatRange(1e-100, 1, max_open=True),
    default=2.0**-64,
    metavar="PROBABILITY",
    help="The accepted chance of a wrong answer; 2^-64 unless given.",
)


def report(as_json: bool, document: Mapping[str, object], lines: Iterable[str]) -> None:
    click.echo(json.dumps(document, default=show) if as_json else "\n".join(lines))


def note(message: str) -> None:
    click.echo(message, err=True)


def counted(count: int, singular: str, plural: str = "") -> str:
    """With no thousands separator, as the algebra writes all its numbers."""
    return f"{count} {inflect(count, singular, plural)}"
