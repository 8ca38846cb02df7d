import itertools
import math
import random

from raidpoly.simulation.history import Operation, check_history


def write(value, started, ended, certain=True):
    return Operation(True, value, started, ended, certain)


def read(value, started, ended):
    return Operation(False, value, started, ended)


def kinds(*history):
    return [violation.kind for violation in check_history("key", list(history))]


def test_each_kind_of_violation_is_named_once():
    assert kinds(write("a", 0, 1), read(None, 2, 3), read(None, 4, 5)) == ["lost-write"]
    assert kinds(write("a", 0, 1), write(None, 2, 3), read("a", 4, 5)) == ["resurrected"]
    assert kinds(write("a", 0, 1), write("b", 2, 9), read("b", 3, 4), read("a", 5, 6)) == [
        "stale-read"
    ]


def test_a_failed_write_may_land_by_its_end_and_an_abandoned_one_at_any_time():
    late = read(None, 2, 3), read("a", 4, 5)
    assert kinds(write("a", 0, 1, False), read("a", 2, 3)) == []
    assert kinds(write("a", 0, 1, False), *late) == ["resurrected"]
    assert kinds(write("a", 0, math.inf, False), *late) == []


def is_linearizable(history):
    """By trying every order of every subset that has the certain operations."""

    def explains(order):
        value = None
        for at, op in enumerate(order):
            if any(later.ended < op.started for later in order[at:]):
                return False
            if not op.is_write and op.value != value:
                return False
            value = op.value
        return True

    choices = itertools.product(*([[op]] if op.certain else [[op], []] for op in history))
    return any(any(map(explains, itertools.permutations(sum(c, [])))) for c in choices)  # noqa: RUF017


def test_the_checker_agrees_with_brute_force():
    chance, good = random.Random(0), 0
    for _ in range(500):
        history = []
        for _ in range(6):
            started, is_write = chance.random(), chance.random() < 0.6
            certain = not is_write or chance.random() < 0.7
            ended = started + chance.choice([0.01, 0.2, 0.5] + [math.inf] * (not certain))
            value = chance.choice([None, "a", "b"])
            history.append(Operation(is_write, value, started, ended, certain))
        good += (expected := is_linearizable(history))
        assert (not kinds(*history)) == expected, history
    assert 100 < good < 400
