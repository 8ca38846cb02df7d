"""`raidpoly algebra`: the algebra library on point files, expressions and graphs.

It may import the command's shared modules, and `algebra`.
"""

import click

from raidpoly.cli.algebra.expression_commands import factor, identity, sparse
from raidpoly.cli.algebra.graph_commands import matching
from raidpoly.cli.algebra.point_commands import correct, fit, interpolate, mixed


@click.group(commands=[interpolate, correct, mixed, fit, factor, identity, sparse, matching])
def algebra() -> None:
    """Interpolate, decode, factor and test polynomials, exactly.

    A point file has two columns, x and y, with or without a header. Rows are counted from 0, and
    only data rows count. Give - as the file to read standard input.

    \b
    Example:
      printf '5,1\\n6,2\\n7,9\\n' | raidpoly algebra interpolate -
    """
