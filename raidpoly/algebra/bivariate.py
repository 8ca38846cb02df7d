"""The two halves of every reconstruction: a Q(x, y) that vanishes on points, and its y-roots.

A bivariate polynomial is a list of polynomials in x, one for each power of y.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from raidpoly.algebra.field import Arithmetic
from raidpoly.algebra.univariate import rational_reconstruction
from raidpoly.algebra.values import Element, Number, Univariate

Bivariate: TypeAlias = list[Univariate]
Quotient: TypeAlias = tuple[Univariate, Univariate]


def least_vanishing(
    arithmetic: Arithmetic,
    points: Sequence[tuple[Number, Number]],
    weights: Sequence[int],
    multiplicity: int = 1,
) -> tuple[Bivariate, int]:
    """A nonzero Q of least weight with a zero of this multiplicity at each point, and its weight.

    x^i·y^j weighs i + weights[j]. Kötter's algorithm solves the linear system one equation at a
    time, keeping the lightest solution for each leading power of y: quadratic in the number of
    equations, where elimination is cubic.
    """
    width = len(weights)
    # x^i·y^j is stored as z^(i·width + j), so that each update is one operation of the library.
    basis = [arithmetic.from_numbers([1]).left_shift(power) for power in range(width)]
    weight = list(weights)
    columns = defaultdict(list)
    for x_number, y_number in points:
        columns[x_number].append(arithmetic.element(y_number))
    for x_number, ys in columns.items():
        x, centre = arithmetic.element(x_number), arithmetic.element(0)
        # The same polynomials around the current point, where each equation is one coefficient.
        local = [_expand_in_x(arithmetic, q, x, width, multiplicity) for q in basis]
        for y in ys:
            step, centre = arithmetic.linear(centre - y), y
            local = [_shift_in_y(q, step, width, multiplicity) for q in local]
            for position in _equations(width, multiplicity):
                errors = {j: error for j, q in enumerate(local) if (error := q[position]) != 0}
                if not errors:
                    continue
                pivot = min(errors, key=lambda j: (weight[j], j))
                pivot_error = errors.pop(pivot)
                for j, error in errors.items():
                    scale = error / pivot_error
                    basis[j] -= basis[pivot] * scale
                    local[j] -= local[pivot] * scale
                basis[pivot] = basis[pivot].left_shift(width) - basis[pivot] * x
                local[pivot] = local[pivot].left_shift(width).truncate(width * multiplicity)
                weight[pivot] += 1
    packed = basis[weight.index(min(weight))].coeffs()
    return trimmed([arithmetic.polynomial(packed[j::width]) for j in range(width)]), min(weight)


def _equations(width: int, multiplicity: int) -> Iterator[int]:
    for x_order in range(multiplicity):
        for y_order in range(min(multiplicity - x_order, width)):
            yield x_order * width + y_order


def _expand_in_x(
    arithmetic: Arithmetic, packed: Univariate, x: Element, width: int, orders: int
) -> Univariate:
    divisor = arithmetic.from_numbers([1]).left_shift(width) - arithmetic.polynomial([x])
    packed, expansion = divmod(packed, divisor)
    for order in range(1, orders):
        packed, remainder = divmod(packed, divisor)
        expansion += remainder.left_shift(order * width)
    return expansion


def _shift_in_y(packed: Univariate, step: Univariate, width: int, orders: int) -> Univariate:
    shifted = packed.truncate(width).compose(step)
    for start in range(width, orders * width, width):
        shifted += packed.right_shift(start).truncate(width).compose(step).left_shift(start)
    return shifted


def trimmed(q: Bivariate) -> Bivariate:
    while q and q[-1].is_zero():
        q = q[:-1]
    return q


def y_roots(
    arithmetic: Arithmetic, q: Bivariate, degree: int, denominator_degree: int = 0
) -> list[Quotient]:
    """Every a/b within these degrees for which Q(x, a/b) = 0, in lowest terms with b monic.

    Roth and Ruckenstein's search gives each root as a power series, in any field. Enough terms
    of the series fix the quotient.
    """
    roots = {}
    length = degree + denominator_degree + 1
    modulus = arithmetic.from_numbers([1]).left_shift(length)
    # A root with a pole at 0 is no power series, but x^pole times it is.
    for pole in range(min(denominator_degree, _order_at_zero(q[-1])) + 1):
        scaled = [part.left_shift(pole * (len(q) - 1 - j)) for j, part in enumerate(q)]
        for series in _series_roots(arithmetic, scaled, length):
            numerator, denominator = rational_reconstruction(arithmetic, series, modulus, degree)
            if denominator[0] == 0 or (pole and numerator[0] == 0):
                continue
            root = numerator, denominator.left_shift(pole)
            if root[1].degree() <= denominator_degree and _is_root(arithmetic, q, root):
                roots[arithmetic.numbers(root[0]), arithmetic.numbers(root[1])] = root
    return [roots[key] for key in sorted(roots)]


def _order_at_zero(polynomial: Univariate) -> int:
    return next(power for power in range(polynomial.degree() + 1) if polynomial[power] != 0)


def _series_roots(arithmetic: Arithmetic, q: Bivariate, length: int) -> Iterator[Univariate]:
    pending: list[tuple[Bivariate, list[Element]]] = [(q, [])]
    while pending:
        q, prefix = pending.pop()
        common = min(_order_at_zero(part) for part in q if not part.is_zero())
        q = [part.right_shift(common) for part in q]
        for root, _ in arithmetic.polynomial([part[0] for part in q]).roots():
            if len(prefix) + 1 == length:
                yield arithmetic.polynomial([*prefix, root])
                continue
            # Q(x, root + x·y), whose roots are the rest of the series.
            moved = list(q)
            for start in range(len(q) - 1):
                for j in range(len(q) - 2, start - 1, -1):
                    moved[j] = moved[j] + moved[j + 1] * root
            pending.append(([part.left_shift(j) for j, part in enumerate(moved)], [*prefix, root]))


def _is_root(arithmetic: Arithmetic, q: Bivariate, root: Quotient) -> bool:
    value, scale = q[-1], arithmetic.from_numbers([1])
    for part in reversed(q[:-1]):
        scale *= root[1]
        value = value * root[0] + part * scale
    return bool(value.is_zero())


def divide_out(q: Bivariate, monic: Bivariate) -> tuple[Bivariate, int]:
    """Q without a factor that is monic in y, and how often that factor divided it."""
    degree, count = len(monic) - 1, 0
    while len(q) > degree:
        work = list(q)
        for top in range(len(q) - 1, degree - 1, -1):
            for j in range(degree):
                work[top - degree + j] = work[top - degree + j] - work[top] * monic[j]
        if trimmed(work[:degree]):
            break
        q, count = work[degree:], count + 1
    return q, count
