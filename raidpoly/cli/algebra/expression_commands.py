"""The commands that read polynomial expressions."""

from collections.abc import Mapping

import click

from raidpoly.algebra import AlgebraError, ConditionError, Field, monic_factors, sparse_interpolate
from raidpoly.algebra.field import Arithmetic
from raidpoly.algebra.polynomial import format_terms
from raidpoly.algebra.values import Number
from raidpoly.cli.algebra import variables
from raidpoly.cli.algebra.arguments import ExpressionCommand
from raidpoly.cli.algebra.comparison import decide_zero
from raidpoly.cli.algebra.conventions import (
    Refusal,
    counted,
    error_bound_option,
    field_option,
    json_option,
    note,
    report,
    seed_option,
)
from raidpoly.cli.algebra.evaluation import expand_bivariate, value_at
from raidpoly.cli.algebra.expression import Expression, is_raised, names_in, parse
from raidpoly.cli.algebra.size import measure

MAX_FACTOR_DEGREES = {"x": 200, "y": 40}
MAX_FACTOR_BITS = 10_000
MAX_SPARSE_TERMS = 20_000
MAX_SPARSE_VALUE_BITS = 2**26
_MAX_SHOWN_BITS = 1000

_SYNTAX = (
    "An expression has numbers, variables, + - * / ^ and brackets, in at most 20000 characters and "
    "50 levels. xy is x*y where x and y are also used alone. Over 2^8, "
    "numbers are the elements 0 to 255, so 2 is not 1 + 1."
)


def _remark_on(names: set[str]) -> None:
    for remark in variables.remarks(names):
        note(remark)


def _read(*texts: str, known: str = "") -> tuple[list[Expression], set[str]]:
    """The expressions, and the names in them. `known` are letters that are surely variables."""
    names = names_in(*texts).union(known)
    return [parse(text, variables.products(names)) for text in texts], names


@click.command(cls=ExpressionCommand, epilog=_SYNTAX)
@click.argument("left")
@click.argument("right", default="0")
@field_option
@click.option(
    "--method",
    type=click.Choice(["schwartz-zippel", "sparse", "deterministic"]),
    default="schwartz-zippel",
    show_default=True,
    help="The last two are Bläser and Engels' tests, over Q, which do not depend on the degree.",
)
@error_bound_option
@seed_option
@json_option
def identity(
    left: str,
    right: str,
    field: Field,
    method: str,
    error_bound: float,
    seed: int | None,
    as_json: bool,
) -> None:
    """Test whether two polynomials are equal.

    Neither is expanded. RIGHT is 0 unless given. Exits with 0 if they are equal, with 1 and a
    witness if they are not, and with 2 if the test cannot be run.

    \b
    Examples:
      raidpoly algebra identity "(x+y)^2" "x^2+2*x*y+y^2"
      raidpoly algebra identity "(x*y)^(10^100)" "x^(10^100)*y^(10^100)" --method sparse
    """
    sides, names = _read(left, right)
    difference = sides[0].minus(sides[1])
    try:
        result = decide_zero(difference, field, method, error_bound, seed)
        if doubtful := variables.doubtful(names):
            products = variables.products(names).union(doubtful)
            other = parse(left, products).minus(parse(right, products))
            if decide_zero(other, field, method, error_bound, seed).is_zero != result.is_zero:
                raise variables.ambiguity(doubtful[0])
    except ConditionError as error:
        # Status 1 is kept for "not equal".
        raise Refusal(str(error)) from None
    _remark_on(names)
    queries = counted(result.queries, "query", "queries")
    cost = f"{queries}, {counted(result.random_bits, 'random bit')}"
    witness = None
    if result.witness is None:
        chance = f"wrong with probability at most {result.error_bound:.2g}"
        lines = [f"Equal ({chance if result.error_bound else 'certain'}; {cost})."]
    else:
        witness = dict(zip(difference.variables, result.witness, strict=True))
        where = ", ".join(f"{name} = {value}" for name, value in witness.items()) or "any point"
        lines = [f"Not equal ({cost}).", f"Witness: {where}"]
        if field.order or measure(difference).value_bits(witness) <= _MAX_SHOWN_BITS:
            for label, side in zip(("left: ", "right:"), sides, strict=True):
                point = [witness[name] for name in side.variables]
                lines.append(f"  {label} {value_at(side, Arithmetic(field), point)}")
    document = {
        "equal": result.is_zero,
        "witness": witness,
        "error_bound": result.error_bound,
        "queries": result.queries,
        "random_bits": result.random_bits,
    }
    report(as_json, document, lines)
    if not result.is_zero:
        raise click.exceptions.Exit(1)


@click.command(cls=ExpressionCommand, epilog=_SYNTAX)
@click.argument("expression")
@field_option
@click.option(
    "--y-degree",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    help="Look for factors of up to this degree in y.",
)
@json_option
def factor(expression: str, field: Field, y_degree: int, as_json: bool) -> None:
    """Find the factors of Q(x, y) monic in y.

    Prints each irreducible factor, then the cofactor that is left, which may factor further in
    other ways. The degree may be at most 200 in x and 40 in y.

    \b
    Examples:
      raidpoly algebra factor "y^2 - x^2"
      raidpoly algebra factor "y^4 - x^2" --y-degree 2 --field 10007
    """
    (parsed,), _ = _read(expression, known="xy")
    size = measure(parsed)
    if others := [name for name in parsed.variables if name not in MAX_FACTOR_DEGREES]:
        raise AlgebraError(f"factor reads polynomials in x and y; rename {', '.join(others)}")
    for name, limit in MAX_FACTOR_DEGREES.items():
        if size.degrees[name] > limit:
            raise AlgebraError(f"the degree in {name} is past the limit of {limit}; lower it")
    if not field.order and size.bits > MAX_FACTOR_BITS:
        raise AlgebraError(
            f"the coefficients are past the limit of {MAX_FACTOR_BITS} bits; use a prime field"
        )
    terms = expand_bivariate(parsed, Arithmetic(field), size.degrees["x"])
    result = monic_factors(terms, y_degree=y_degree, field=field)
    factors = [(_bivariate(found), count) for found, count in result.factors]
    lines = [text if count == 1 else f"({text})^{count}" for text, count in factors]
    lines = lines or [f"No factor is monic in y with degree at most {y_degree} in y."]
    if result.cofactor != {(0, 0): 1}:
        lines.append(f"Cofactor: {_bivariate(result.cofactor)}")
    document = {
        "factors": [{"factor": text, "multiplicity": count} for text, count in factors],
        "cofactor": _bivariate(result.cofactor),
    }
    report(as_json, document, lines)


def _bivariate(terms: Mapping[tuple[int, int], Number]) -> str:
    return format_terms(terms.items(), "xy")


@click.command(cls=ExpressionCommand, epilog=_SYNTAX)
@click.argument("expression")
@field_option
@click.option(
    "--terms",
    type=click.IntRange(0, MAX_SPARSE_TERMS),
    help="A known bound on the number of terms, which makes the run deterministic.",
)
@error_bound_option
@seed_option
@json_option
def sparse(
    expression: str,
    field: Field,
    terms: int | None,
    error_bound: float,
    seed: int | None,
    as_json: bool,
) -> None:
    """Recover a polynomial's terms from its values.

    EXPRESSION is only ever evaluated, about twice for each term of the answer (Ben-Or-Tiwari).
    The field is Q or a large prime.

    \b
    Examples:
      raidpoly algebra sparse "1 + 2*x^10 + 3*y^100 + 4*z^1000"
      raidpoly algebra sparse "(x^500 + y)*(x^500 - y)" --field 2^61-1
    """
    (parsed,), names = _read(expression)
    doubtful = variables.doubtful(names)
    for name in doubtful:
        if is_raised(name, expression):
            raise variables.ambiguity(name)
    if not parsed.variables:
        parsed = Expression(parsed.tree, ("x",))
    size, arithmetic = measure(parsed), Arithmetic(field)
    total_bits = 0

    def black_box(*point: int) -> Number:
        nonlocal total_bits
        total_bits += size.value_bits(dict(zip(parsed.variables, map(int, point), strict=True)))
        if not field.order and total_bits > MAX_SPARSE_VALUE_BITS:
            raise AlgebraError(
                f"over Q the values would pass the limit of {MAX_SPARSE_VALUE_BITS >> 23} MiB in "
                "all; use a large prime field, such as --field 2^61-1"
            )
        return value_at(parsed, arithmetic, point)

    result = sparse_interpolate(
        black_box,
        variables=len(parsed.variables),
        terms=terms,
        degrees=[size.degrees[name] for name in parsed.variables],
        field=field,
        error_bound=error_bound,
        seed=seed,
    )
    for index, name in enumerate(parsed.variables):
        # The answer would hold xy^2 for (xy)^2.
        if name in doubtful and any(exponents[index] > 1 for exponents in result.terms):
            raise variables.ambiguity(name)
    _remark_on(names)
    ordered = sorted(result.terms.items(), reverse=True)
    chance = f"; wrong with probability at most {result.error_bound:.2g}"
    lines = [
        format_terms(ordered, parsed.variables),
        f"{counted(len(ordered), 'term')} from {counted(result.queries, 'evaluation')}"
        f"{chance if result.error_bound else ''}.",
    ]
    document = {
        "variables": parsed.variables,
        "terms": [{"coefficient": c, "exponents": exponents} for exponents, c in ordered],
        "error_bound": result.error_bound,
        "queries": result.queries,
        "random_bits": result.random_bits,
    }
    report(as_json, document, lines)
