"""Prints a benchmark's figures beside their targets, and remembers the misses."""

import operator

missed = []


def report(label, value, unit, *, at_least=None, at_most=None, below=None, note=""):
    """Give at most one of the bounds."""
    bounds = [("≥", operator.ge, at_least), ("≤", operator.le, at_most), ("<", operator.lt, below)]
    verdict = ""
    for sign, holds, bound in bounds:
        if bound is not None:
            verdict = f"target {sign} {bound:g}: {'met' if holds(value, bound) else 'MISSED'}"
            if not holds(value, bound):
                missed.append(label)
    print(f"{label:62} {value:10.5g} {unit:8} {verdict:22} {note}".rstrip(), flush=True)


def exit_status():
    return 1 if missed else 0
