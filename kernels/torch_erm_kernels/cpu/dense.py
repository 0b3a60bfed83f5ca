"""Small dense algebra for the second-order steps. NumPy's own would wake a second pool of threads beside torch's."""

from __future__ import annotations

import math

import numpy as np

from ..interface import Array
from .jit import as_kernel, helper, kernel, threaded_kernel, use_widest_vectors
from .rows import unsigned


def dot(left: Array, right: Array) -> float:
    return _dot(left.reshape(-1), right.reshape(-1))


def cholesky_solve(upper: Array, right: Array) -> Array:
    solution = np.array(right)
    _substitute(np.ascontiguousarray(upper), solution)
    return solution


def symmetric_times(matrix: Array, x: Array) -> Array:
    """Only the rows for which ``x`` is not 0 are read."""
    out = np.zeros(len(x))
    _add_rows(matrix, x, out)
    return out


@kernel
def _add_rows(matrix: Array, x: Array, out: Array) -> None:
    for i in range(len(x)):
        if x[i] != 0:
            for other in range(len(out)):
                out[other] += x[i] * matrix[i, other]


@helper
def flat_dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@helper
def factor_in_place(matrix: Array) -> bool:
    size = unsigned(len(matrix))
    for i in range(size):
        if not matrix[i, i] > 0:
            return False
        root = math.sqrt(matrix[i, i])
        for other in range(size):
            matrix[i, other] = matrix[i, other] / root if other >= i else 0.0
        for row in range(i + unsigned(1), size):
            for other in range(row, size):
                matrix[row, other] -= matrix[i, row] * matrix[i, other]
    return True


@helper
def substitute(upper: Array, x: Array) -> None:
    use_widest_vectors()
    size = len(x)
    for i in range(size):
        x[i] = known = x[i] / upper[i, i]
        for other in range(unsigned(i + 1), unsigned(size)):
            x[other] -= known * upper[i, other]
    for i in range(size - 1, -1, -1):
        rest = x[i]
        for other in range(unsigned(i + 1), unsigned(size)):
            rest -= upper[i, other] * x[other]
        x[i] = rest / upper[i, i]


@threaded_kernel
def cholesky_solve_each(uppers: Array, vectors: Array, start: int, stop: int) -> None:
    """Solve for each of these vectors in place, with a factor of its own."""
    use_widest_vectors()
    for place in range(start, stop):
        substitute(uppers[place], vectors[place])


_dot = as_kernel(flat_dot)
_substitute = as_kernel(substitute)
