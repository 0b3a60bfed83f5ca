"""The exact minimiser of a quadratic plus an L1 penalty, by adding and dropping one coordinate at a time.

``factor`` is the lower Cholesky factor of the Hessian on ``members``, its diagonal raised by the share ``_JITTER``.
Where the members are collinear, the step then runs along their null direction until one of them reaches 0.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from ..interface import Array
from .dense import SMALL
from .jit import helper, kernel
from .rows import unsigned

_JITTER = 1e-12
# Solves on one set, of which the later ones undo the jitter and the rounding.
_MOST_REFINEMENTS = 3


def minimise_exactly(hessian: Array, gradient: Array, x: Array, l1: Array, enough: float, most_steps: int) -> bool:
    """Change ``x``, keeping ``gradient`` current, until no violation exceeds ``enough``. Tell whether it got there."""
    size = len(x)
    first = np.flatnonzero((x != 0) | (l1 == 0))
    members, factor = np.empty(size, dtype=np.int64), np.empty((size, size))
    members[: len(first)] = first
    # The kernel factors the rest: all of a small set, or from where rounding has defeated LAPACK.
    factored = _factor_by_lapack(hessian, first, factor) if len(first) > SMALL else 0
    counts = factored, len(first), most_steps
    return _steps(hessian, gradient, x, l1, np.sign(x), factor, members, np.empty((3, size)), counts, float(enough))


def _factor_by_lapack(hessian: Array, members: Array, factor: Array) -> int:
    block = hessian[members].take(members, 1)
    block.flat[:: len(members) + 1] *= 1 + _JITTER
    lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(block))
    count = int(failed) - 1 if failed else len(members)
    factor[:count, :count] = lower.numpy()[:count, :count]
    return count


@helper
def _forward(factor: Array, vector: Array, count: int) -> None:
    for row in range(count):
        total = 0.0
        for other in range(unsigned(row)):
            total += factor[row, other] * vector[other]
        vector[row] = (vector[row] - total) / factor[row, row]


@helper
def _backward(factor: Array, vector: Array, count: int) -> None:
    for row in range(count - 1, -1, -1):
        vector[row] = known = vector[row] / factor[row, row]
        for other in range(unsigned(row)):
            vector[other] -= known * factor[row, other]


@helper
def _extend(hessian: Array, factor: Array, members: Array, count: int) -> None:
    """Add the row of ``members[count]``."""
    new, row, explained = members[count], factor[count], 0.0
    for place in range(count):
        row[place] = hessian[new, members[place]]
    _forward(factor, row, count)
    for place in range(count):
        explained += row[place] * row[place]
    row[count] = math.sqrt(max(hessian[new, new] - explained, 0.0) + _JITTER * hessian[new, new])


@helper
def _remove(factor: Array, members: Array, gone: int, count: int, cosines: Array, sines: Array) -> None:
    """Take out one row, and rotate the later ones back into a triangle."""
    for row in range(gone, count - 1):
        members[row] = members[row + 1]
        for place in range(row + 2):
            factor[row, place] = factor[row + 1, place]
        for place in range(gone, row):
            left, right = factor[row, place], factor[row, place + 1]
            factor[row, place] = cosines[place] * left + sines[place] * right
            factor[row, place + 1] = cosines[place] * right - sines[place] * left
        length = math.hypot(factor[row, row], factor[row, row + 1])
        cosines[row], sines[row] = factor[row, row] / length, factor[row, row + 1] / length
        factor[row, row] = length


@kernel
def _steps(
    hessian: Array,
    gradient: Array,
    x: Array,
    l1: Array,
    signs: Array,
    factor: Array,
    members: Array,
    scratch: Array,
    counts: tuple[int, int, int],
    enough: float,
) -> bool:
    factored, count, most_steps = counts
    step, refinements, newest = scratch[0], 0, -1
    for place in range(factored, count):
        _extend(hessian, factor, members, place)
    for _ in range(most_steps):
        for place in range(count):
            step[place] = -gradient[members[place]] - l1[members[place]] * signs[members[place]]
        _forward(factor, step, count)
        _backward(factor, step, count)
        length, blocking = 1.0, -1
        for place in range(count):
            i = members[place]
            if l1[i] > 0 and signs[i] * step[place] < 0 and abs(x[i]) <= length * abs(step[place]):
                length, blocking = abs(x[i] / step[place]), place
        for place in range(count):
            i = members[place]
            change = -x[i] if place == blocking else length * step[place]
            x[i] += change
            for other in range(len(x)):
                gradient[other] += change * hessian[i, other]
        if blocking >= 0:
            if length == 0 and members[blocking] == newest:
                # Only rounding turns back a coordinate that has just come in.
                return True
            signs[members[blocking]] = 0
            _remove(factor, members, blocking, count, scratch[1], scratch[2])
            count -= 1
            continue
        entering, best, left = -1, 0.0, 0.0
        for at in range(len(x)):
            excess = abs(gradient[at]) - l1[at]
            if signs[at] != 0 or l1[at] == 0:
                left = max(left, abs(gradient[at] + l1[at] * signs[at]))
            elif excess > enough and excess * excess > best * hessian[at, at]:
                entering, best = at, excess * excess / hessian[at, at]
        if entering >= 0:
            members[count] = newest = entering
            signs[entering] = -1.0 if gradient[entering] > 0 else 1.0
            _extend(hessian, factor, members, count)
            count, refinements = count + 1, 0
        elif left <= enough or refinements == _MOST_REFINEMENTS:
            return True
        else:
            refinements += 1
    return False
