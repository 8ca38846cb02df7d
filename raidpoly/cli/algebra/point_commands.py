"""The commands that read a file of points."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import BinaryIO

import click

from raidpoly import algebra
from raidpoly.algebra import AlgebraError, ConditionError, Curve, Field, Polynomial
from raidpoly.algebra.curves import require_affordable_interpolation
from raidpoly.algebra.field import Arithmetic
from raidpoly.algebra.values import Number
from raidpoly.cli.algebra.conventions import (
    AlgebraCommand,
    counted,
    degree_option,
    field_option,
    json_option,
    note,
    report,
)
from raidpoly.cli.algebra.plot import render_plot
from raidpoly.cli.algebra.point_file import read_points
from raidpoly.wording import inflect

# Over Q the coefficients grow with every point, and GF(p^m) is far slower than a prime field.
MAX_RATIONAL_POINTS = 120
MAX_EXTENSION_POINTS = 1000

_file_argument = click.argument("file", type=click.File("rb"))


@click.command(cls=AlgebraCommand)
@_file_argument
@field_option
@json_option
def interpolate(file: BinaryIO, field: Field, as_json: bool) -> None:
    """Find the polynomial through all the points.

    FILE has two columns, x and y. In JSON, coefficients start with the constant.

    \b
    Example:
      printf '5,1\\n6,2\\n7,9\\n' | raidpoly algebra interpolate -
    """
    points = read_points(file, field, note=note).points
    limit = MAX_EXTENSION_POINTS if field.modulus else MAX_RATIONAL_POINTS
    if (field.modulus or not field.order) and len(points) > limit:
        raise AlgebraError(
            f"{len(points)} points are past the limit of {limit} for interpolation over {field}; "
            "use a prime field, or `correct` with the --degree that you expect"
        )
    require_affordable_interpolation(Arithmetic(field), points)
    polynomial = algebra.interpolate(points, field=field)
    report(as_json, {"coefficients": _coefficients(polynomial)}, [str(polynomial)])


@click.command(cls=AlgebraCommand)
@_file_argument
@degree_option
@field_option
@click.option(
    "--list",
    "listing",
    is_flag=True,
    help="List every polynomial through more than sqrt(degree * points) points.",
)
@click.option(
    "--agreement",
    type=click.IntRange(min=1),
    help="List only those through this many points, which is faster. Implies --list.",
)
@json_option
def correct(
    file: BinaryIO, degree: int, field: Field, listing: bool, agreement: int | None, as_json: bool
) -> None:
    """Find a polynomial despite wrong points.

    FILE has two columns, x and y; a y of ? marks an erasure. Up to (points - degree - 1) / 2 wrong
    points are corrected and named (Berlekamp-Welch). --list copes with more (Guruswami-Sudan).

    \b
    Example:
      printf '0,1\\n1,3\\n2,99\\n3,7\\n4,9\\n' | raidpoly algebra correct - --degree 1
    """
    read = read_points(file, field, allow_erasures=True, note=note)
    if listing or agreement:
        curves = algebra.list_decode(read.points, degree=degree, agreement=agreement, field=field)
        renumbered = [Curve(c.function, tuple(read.rows[i] for i in c.points)) for c in curves]
        enough = f"{agreement} or more" if agreement else f"more than √({degree}·{len(read.rows)})"
        if not curves:
            raise ConditionError(
                f"no polynomial of degree at most {degree} passes through {enough} points; "
                "check the field and the degree"
            )
        document = {"curves": [_document(curve) for curve in renumbered]}
        report(as_json, document, _lines(renumbered))
        return
    result = algebra.berlekamp_welch(read.points, degree=degree, field=field)
    errors = [read.rows[index] for index in result.errors]
    lines = [str(result.polynomial)]
    for index in result.errors:
        x, y = read.points[index]
        lines.append(f"Row {read.rows[index]}: at x = {x}, {y} should be {result.polynomial(x)}")
    lines.append(
        f"{counted(len(errors), 'error')} and {counted(len(read.erased), 'erasure')} in "
        f"{counted(len(read.rows) + len(read.erased), 'row')}."
    )
    coefficients = _coefficients(result.polynomial)
    report(as_json, {"coefficients": coefficients, "errors": errors, "erased": read.erased}, lines)


@click.command(cls=AlgebraCommand)
@_file_argument
@degree_option
@click.option("--curves", type=click.IntRange(min=1), required=True, help="At most this many.")
@field_option
@click.option(
    "--denominator-degree",
    type=click.IntRange(min=0),
    default=0,
    help="Look for rational functions with a denominator of at most this degree.",
)
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="OUT.svg",
    help="Draw the points, coloured by curve.",
)
@json_option
def mixed(
    file: BinaryIO,
    degree: int,
    curves: int,
    field: Field,
    denominator_degree: int,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Sort points into several curves and noise.

    FILE has two columns, x and y. Every curve through more than curves * degree + noise points is
    found. Rows count data rows from 0. In JSON, coefficients start with the constant.

    \b
    Example:
      printf '0,0\\n1,9\\n2,2\\n3,7\\n4,4\\n6,4\\n7,7\\n8,2\\n9,9\\n5,1\\n' > points.csv
      raidpoly algebra mixed points.csv --field 10007 --degree 1 --curves 2 --plot out.svg
    """
    # The name also keeps a slip such as `--plot points.csv` from overwriting the points.
    if plot and plot.suffix.lower() != ".svg":
        raise AlgebraError("--plot writes SVG; give a file name that ends in .svg")
    result = algebra.separate_curves(
        read_points(file, field, note=note).points,
        degree=degree,
        curves=curves,
        field=field,
        denominator_degree=denominator_degree,
    )
    report(
        as_json,
        {"curves": [_document(curve) for curve in result.curves], "noise": result.noise},
        [*_lines(result.curves), f"Noise: {_rows(result.noise)}"],
    )
    if plot:
        try:
            plot.write_text(render_plot(result, field), encoding="utf-8")
        except OSError as error:
            raise click.FileError(str(plot), f"{error.strerror}; give another --plot") from None


@click.command(cls=AlgebraCommand)
@_file_argument
@degree_option
@click.option(
    "--tolerance", type=click.IntRange(min=0), required=True, help="How far off a y may be (Δ)."
)
@click.option(
    "--outliers",
    type=click.IntRange(min=0),
    help="How many points may be further off (ε times the points); by default as many as can be.",
)
@field_option
@json_option
def fit(
    file: BinaryIO, degree: int, tolerance: int, outliers: int | None, field: Field, as_json: bool
) -> None:
    """Find the polynomials close to most points.

    FILE has two columns, x and y, with whole numbers for y. A fit misses each y, outliers aside, by
    a whole number of at most the tolerance. There must be more than
    (4 * tolerance + 1) * degree + 2 * outliers points. The closest fit comes first.

    \b
    Example:
      printf '0,1\\n1,9\\n2,20\\n3,99\\n4,41\\n5,49\\n6,60\\n7,71\\n' > readings.csv
      raidpoly algebra fit readings.csv --degree 1 --tolerance 1
    """
    points = read_points(file, field, note=note).points
    fits = algebra.fit_curves(
        points, degree=degree, tolerance=tolerance, outliers=outliers, field=field
    )
    if not fits:
        allowed = "most" if outliers is None else f"all but {outliers}"
        raise ConditionError(
            f"no polynomial of degree at most {degree} is within a whole number up to {tolerance} "
            f"of {allowed} of these {len(points)} points; raise the tolerance or the degree"
        )
    documents, lines = [], []
    for number, curve in enumerate(fits, start=1):
        missed = sorted(set(range(len(points))).difference(curve.points))
        documents.append({**_document(curve), "outliers": missed})
        lines += [f"Fit {number}: y = {curve.function}", f"  outliers: {_rows(missed)}"]
    report(as_json, {"fits": documents}, lines)


def _coefficients(polynomial: Polynomial) -> Sequence[Number]:
    return polynomial.coefficients or [0]


def _document(curve: Curve) -> dict[str, object]:
    if isinstance(curve.function, Polynomial):
        return {"coefficients": _coefficients(curve.function), "points": curve.points}
    return {
        "coefficients": _coefficients(curve.function.numerator),
        "denominator": _coefficients(curve.function.denominator),
        "points": curve.points,
    }


def _lines(curves: Sequence[Curve]) -> Iterator[str]:
    for number, curve in enumerate(curves, start=1):
        yield f"Curve {number}: y = {curve.function}"
        yield f"  {_rows(curve.points)}"


def _rows(rows: Sequence[int]) -> str:
    """Such as `5 points (rows 0, 2-4, 9)`."""
    spans = []
    for _, group in groupby(enumerate(rows), key=lambda pair: pair[1] - pair[0]):
        run = [str(row) for _, row in group]
        spans += run if len(run) < 3 else [f"{run[0]}-{run[-1]}"]
    label = inflect(len(rows), "row")
    return f"{counted(len(rows), 'point')} ({label} {', '.join(spans)})" if rows else "none"
