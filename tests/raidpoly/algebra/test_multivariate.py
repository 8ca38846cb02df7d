from random import Random

import pytest

from raidpoly.algebra import ConditionError, separate_multivariate
from tests.raidpoly.algebra.planted import WORD_PRIME, evaluate

PLANTED = [{(1, 1, 0): 3, (0, 0, 1): 1}, {(0, 2, 0): 1, (0, 0, 0): 5}]


@pytest.mark.parametrize("field", [251, WORD_PRIME])
def test_each_evaluator_keeps_to_one_polynomial_even_where_the_box_lies(field):
    def box(*point):
        choice = Random(repr(point)).randrange(20)
        if choice < 2 or point[0] == 0:
            return Random(sum(point)).randrange(field)
        return evaluate(PLANTED[choice % 2], point, field)

    evaluators = separate_multivariate(
        box, variables=3, degree=2, curves=2, field=field, margin=0.3, error_bound=1e-3, seed=1
    )
    points = [(0, 0, 0), (0, 7, 9), (1, 2, 3), (250, 17, 99)]
    assert sorted([evaluator(*point) for point in points] for evaluator in evaluators) == sorted(
        [evaluate(terms, point, field) for point in points] for terms in PLANTED
    )


def test_polynomials_over_the_byte_field_are_evaluated():
    [evaluator] = separate_multivariate(
        lambda x, y: 0 if x == 7 else x ^ y,
        variables=2,
        degree=1,
        curves=1,
        field="2^8",
        margin=0.9,
        error_bound=0.1,
        seed=1,
    )
    assert evaluator(7, 9) == 7 ^ 9


@pytest.mark.parametrize(
    ("field", "cause"),
    [("Q", "not finite"), (31, r"at least \d+ .* has 31"), (10007, "none turned")],
)
def test_a_failed_condition_is_stated(field, cause):
    with pytest.raises(ConditionError, match=cause):
        separate_multivariate(
            lambda x: pow(3, x, 10007),
            variables=1,
            degree=2,
            curves=2,
            field=field,
            margin=0.5,
            error_bound=0.01,
            seed=1,
        )
