"""Runs recorded cases on a kernel. As a script: replay.py EXTENSION CASES, on all its paths.

It imports nothing heavy, so that it starts quickly under AddressSanitizer.
"""

import importlib.util
import pickle
import sys
from array import array
from pathlib import Path


def load_extension(path):
    return importlib.util.module_from_spec(importlib.util.spec_from_file_location("_native", path))


def misaligned(content, offset):
    """A copy that starts `offset` bytes into its allocation and ends exactly where that does."""
    view = memoryview(array("B", [0xEE]) * (offset + len(content)))[offset:]
    view[:] = content
    return view


def check_multiply(kernel, offset, matrix, inputs, expected):
    inputs = [misaligned(row, (offset + 3 * index) % 64) for index, row in enumerate(inputs)]
    assert kernel.multiply(matrix, inputs) == expected
    outputs = [misaligned(b"\xaa" * len(row), offset) for row in expected]
    kernel.multiply_into(matrix, inputs, outputs)
    assert [output.obj.tobytes() for output in outputs] == [
        b"\xee" * offset + row for row in expected
    ]


def check_fold(kernel, offset, matrix, data, width, expected):
    assert kernel.fold(matrix, misaligned(data, offset), width) == expected


def check_first_nonzero(kernel, offset, buffers, expected):
    assert kernel.first_nonzero([misaligned(row, offset) for row in buffers]) == expected


def check_solve_columns(kernel, offset, points, syndromes, expected):
    assert kernel.solve_columns(points, [misaligned(row, offset) for row in syndromes]) == expected


CHECKS = {
    "multiply": check_multiply,
    "fold": check_fold,
    "first_nonzero": check_first_nonzero,
    "solve_columns": check_solve_columns,
}


def replay(kernel, cases):
    for operation, check in CHECKS.items():
        assert cases[operation]
        for number, case in enumerate(cases[operation]):
            check(kernel, number % 64, *case)


if __name__ == "__main__":
    extension = load_extension(sys.argv[1])
    recorded = pickle.loads(Path(sys.argv[2]).read_bytes())
    for name in extension.paths():
        replay(extension.NativeKernel(name), recorded)
        print(name)
