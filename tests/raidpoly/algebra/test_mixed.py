from random import Random

import pytest

from raidpoly.algebra import (
    AlgebraError,
    ConditionError,
    Polynomial,
    RationalFunction,
    separate_black_box,
    separate_curves,
    separate_unordered,
)
from tests.raidpoly.algebra.planted import (
    WORD_PRIME,
    element,
    every_field,
    inputs,
    mixture,
    polynomials,
    rows_on,
    value,
)


@every_field
def test_unordered_values_are_untangled_in_the_least_number_of_queries(field):
    rng = Random(1)
    curves = polynomials(rng, field, 2, 2)
    curves.append(curves[0])
    asked = []

    def box(x):
        asked.append(x)
        return rng.sample([value(curve, x, field) for curve in curves], 3)

    found = separate_unordered(box, degree=2, curves=3, field=field)
    assert sorted(f.coefficients for f in found) == sorted(f.coefficients for f in curves)
    assert len(asked) == 3 * 2 + 1


@every_field
@pytest.mark.parametrize(
    ("count", "degree", "noise"), [(2, 2, 0), (1, 3, 2), (3, 1, 3), (3, 0, 1), (2, 3, 4)]
)
def test_curves_at_the_exact_bound_are_found(field, count, degree, noise):
    rng = Random(count * degree + noise)
    curves = polynomials(rng, field, degree, count)
    points = mixture(rng, field, curves, [count * degree + noise + 1] * count, noise)
    result = separate_curves(points, degree=degree, curves=count, field=field)
    expected = {curve: rows_on(curve, points, field) for curve in curves}
    assert {curve.function: curve.points for curve in result.curves} == expected
    assert set(result.noise) == set(range(len(points))).difference(*expected.values())
    assert result.complete_from <= count * degree + noise + 1


@pytest.mark.parametrize("field", ["Q", 31, WORD_PRIME])
def test_a_curve_at_the_bound_is_found_whatever_the_others_look_like(field):
    rng = Random(2)
    for _ in range(40):
        count, degree, noise = rng.randint(1, 3), rng.randint(0, 2), rng.randint(0, 3)
        curves = polynomials(rng, field, degree, count)
        sizes = [count * degree + noise + 1] + [rng.randint(0, 6) for _ in curves[1:]]
        points = mixture(rng, field, curves, sizes, noise)
        result = separate_curves(points, degree=degree, curves=count, field=field)
        assert curves[0] in [curve.function for curve in result.curves]


def test_asking_for_too_many_curves_invents_none():
    rng = Random(3)
    curves = polynomials(rng, WORD_PRIME, 2, 2)
    points = mixture(rng, WORD_PRIME, curves, [30, 30], 9)
    result = separate_curves(points, degree=2, curves=5, field=WORD_PRIME)
    assert {curve.function for curve in result.curves} == set(curves)
    assert len(result.noise) == 9


def test_repeated_x_repeated_rows_and_crossings():
    points = [(x, y) for x in range(5) for y in (x, 4 - x)] + [(1, 9), (1, 9)]
    result = separate_curves(points, degree=1, curves=2)
    assert {str(curve.function): curve.points for curve in result.curves} == {
        "x": (0, 2, 4, 5, 6, 8),
        "-x + 4": (1, 3, 4, 5, 7, 9),
    }
    assert result.noise == (10, 11)


@every_field
def test_rational_functions_at_the_exact_bound_are_found(field):
    rng = Random(4)
    functions = [
        RationalFunction(Polynomial([5, 1], field), Polynomial([0, 0, 1], field)),
        RationalFunction(Polynomial([0, 2], field), Polynomial([7, 3, 1], field)),
    ]
    xs = [x for x in inputs(rng, field, 30) if all(f.denominator(x) for f in functions)]
    size = 2 * (1 + 2) + 2 + 1
    points = [(x, functions[index % 2](x)) for index, x in enumerate(xs[: 2 * size])]
    points += [(x, element(rng, field)) for x in xs[-2:]]
    result = separate_curves(points, degree=1, denominator_degree=2, curves=2, field=field)
    assert {curve.function for curve in result.curves} == set(functions)


@pytest.mark.parametrize("field", ["Q", 101, WORD_PRIME])
def test_a_noisy_black_box_is_separated_and_the_seed_repeats_it(field):
    curves = polynomials(Random(5), field, 2, 2)

    def box(x):
        return x**7 + 1 if x % 11 == 0 else value(curves[x % 2], x, field)

    options = {"degree": 2, "curves": 2, "field": field, "margin": 0.3, "error_bound": 1e-6}
    result = separate_black_box(box, seed=1, **options)
    assert {curve.function for curve in result.curves} == set(curves)
    assert all(result.points[index][0] % 11 == 0 for index in result.noise)
    assert separate_black_box(box, seed=1, **options) == result


@pytest.mark.parametrize(
    ("call", "numbers"),
    [
        (lambda: separate_curves([(x, x) for x in range(6)], degree=3, curves=2), "= 7, but .* 6"),
        (lambda: separate_curves([(x, 3**x) for x in range(9)], degree=1, curves=2), "these 9"),
        (lambda: separate_unordered(lambda x: [x, x], degree=3, curves=2, field=5), "7 inputs"),
        (lambda: separate_unordered(lambda x: [x], degree=1, curves=2), "x = 0 gave 1"),
        (lambda: separate_unordered(lambda x: [x**3, 5], degree=1, curves=2), "hold 1"),
        (lambda: separate_black_box(abs, degree=3, curves=2, field=7), "offers 7"),
    ],
)
def test_a_failed_condition_is_stated_with_its_numbers(call, numbers):
    with pytest.raises(ConditionError, match=numbers):
        call()


def test_a_search_that_would_never_end_is_refused():
    with pytest.raises(AlgebraError, match="past the limit"):
        separate_curves([(0, 0)], degree=0, curves=10**9)
