"""The algebra's speed beside its targets: `python benchmarks/algebra.py`."""

import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from random import Random

from figures import exit_status, report

from raidpoly.algebra import Polynomial, separate_curves, sparse_interpolate

PRIME = 2**61 - 1


def timed(label, target_seconds, run):
    start = time.perf_counter()
    if not run():
        sys.exit(f"{label}: wrong answer")
    report(label, time.perf_counter() - start, "s", below=target_seconds)


def mixed_data(rng):
    curves = [Polynomial([rng.randrange(PRIME) for _ in range(6)], PRIME) for _ in range(3)]
    xs = rng.sample(range(PRIME), 300)
    points = [(x, curves[index % 3](x)) for index, x in enumerate(xs[:270])]
    points += [(x, rng.randrange(PRIME)) for x in xs[270:]]
    rng.shuffle(points)
    return set(curves), points


def main():
    rng = Random(1)
    curves, points = mixed_data(rng)
    terms = {}
    while len(terms) < 200:
        exponents = tuple(rng.randint(0, 10) for _ in range(10))
        terms[exponents] = rng.choice([-1, 1]) * rng.randint(1, 10**6)

    def separate():
        result = separate_curves(points, degree=5, curves=3, field=PRIME)
        return {curve.function for curve in result.curves} == curves and len(result.noise) == 30

    def black_box(*point):
        return sum(c * math.prod(map(pow, point, exponents)) for exponents, c in terms.items())

    def interpolate(**known):
        return sparse_interpolate(black_box, variables=10, degrees=10, **known).terms == terms

    def command():
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory, "points.csv")
            path.write_text("".join(f"{x},{y}\n" for x, y in points))
            raidpoly = Path(sys.executable).with_name("raidpoly")
            options = f"--field {PRIME} --degree 5 --curves 3 --json".split()
            output = subprocess.check_output([raidpoly, "algebra", "mixed", path, *options])
        return {
            Polynomial(c["coefficients"], PRIME) for c in json.loads(output)["curves"]
        } == curves

    timed("3 curves of degree 5, 300 points, 10% noise, 61-bit prime", 1, separate)
    timed("the same by `raidpoly algebra mixed`, with start-up", 1, command)
    sparse = "200 terms, 10 variables of degree <= 10, over Z"
    timed(f"{sparse}, count known", 10, lambda: interpolate(terms=200))
    timed(f"{sparse}, count unknown", 10, interpolate)
    return exit_status()


if __name__ == "__main__":
    sys.exit(main())
