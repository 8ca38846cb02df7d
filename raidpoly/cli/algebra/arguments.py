"""Command lines whose arguments may start with a minus."""

import re

import click

from raidpoly.cli.algebra.conventions import AlgebraCommand


class ExpressionCommand(AlgebraCommand):
    """Reads `-(x + h)` as an expression, and still refuses a mistyped `--option`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        takes_value = {
            name: not parameter.is_flag
            for parameter in self.get_params(ctx)
            if isinstance(parameter, click.Option)
            for name in parameter.opts
        }
        options: list[str] = []
        expressions: list[str] = []
        remaining = iter(args)
        for argument in remaining:
            name = argument.split("=")[0]
            if argument == "--":
                expressions += remaining
            elif name in takes_value:
                options.append(argument)
                if takes_value[name] and name == argument:
                    if (value := next(remaining, None)) is None:
                        raise click.BadOptionUsage(name, f"Option {name!r} requires an argument.")
                    options.append(value)
            elif re.match("--[a-z]{2}", name) or re.sub("^[-–—−]+", "--", name) in takes_value:
                raise click.NoSuchOption(name, ctx=ctx)
            else:
                expressions.append(argument)
        # The help exits with 0, which `identity` keeps for "equal".
        if "-h" in options and expressions:
            raise click.UsageError(
                "-h could ask for help or be an expression. Write --help, or '(-h)'.", ctx
            )
        return super().parse_args(ctx, [*options, "--", *expressions])
