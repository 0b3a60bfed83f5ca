"""The exact minimiser of a quadratic plus an L1 penalty within limits, by adding and dropping one coordinate at a time.

The members are the coordinates that are on neither a kink nor a limit. ``signs`` has their side of 0, and 0 for others.

``factor`` is the lower Cholesky factor of the Hessian on ``members``, its diagonal raised by the share ``_JITTER``.
Where the members are collinear, the step then runs along their null direction until one of them reaches 0.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from ..interface import Array
from .jit import helper, kernel
from .lasso import within
from .rows import unsigned

_JITTER = 1e-12
# Solves on one set, of which the later ones undo the jitter and the rounding.
_MOST_REFINEMENTS = 3
# LAPACK makes a new factor in the time that so many changes to the old one take.
_FEW_CHANGES = 30
# Up to this size, calling it takes longer than adding the members one by one.
_SMALL = 48


class Factor:
    """The factor on the first ``count`` members, which one call can leave to the next."""

    def __init__(self) -> None:
        self.lower = np.empty((0, 0))
        self.members = np.empty(0, dtype=np.int64)
        self.count = 0

    def move_to(self, hessian: Array, point: Any, scratch: Array) -> int:
        """Make the coordinates in use the members. Return for how many the factor is ready; the steps add the rest."""
        size, count = len(hessian), self.count
        if size > len(self.members):
            lower, members = np.empty((size, size)), np.empty(size, dtype=np.int64)
            lower[:count, :count] = self.lower[:count, :count]
            members[:count] = self.members[:count]
            self.lower, self.members = lower, members
        ready, self.count = _list_members(self.lower, self.members, count, point, scratch)
        if ready or self.count <= _SMALL:
            return ready
        return _factor_by_lapack(hessian, self.members[: self.count], self.lower)


def minimise_exactly(
    hessian: Array,
    gradient: Array,
    x: Array,
    penalty: tuple[Array, Any],
    enough: float,
    most_steps: int,
    factor: Factor,
) -> bool:
    """Change ``x``, keeping ``gradient`` current, until no violation exceeds ``enough``. Tell whether it got there."""
    scratch, point = np.empty((3, len(x))), (x, np.empty(len(x)), *penalty)
    counts = factor.move_to(hessian, point, scratch), factor.count, most_steps
    arrays = factor.lower, factor.members, scratch
    is_done, factor.count = _steps(hessian, gradient, point, *arrays, counts, float(enough))
    return is_done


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


@helper
def _end_towards(direction: float, sign: float, l1: float, limits: Array | None, i: int) -> float:
    """Return the kink or the limit that a member meets first."""
    return within(0.0 if l1 > 0 and sign * direction < 0 else math.copysign(math.inf, direction), limits, i)


@helper
def _side_towards(direction: float, x: float) -> float:
    return math.copysign(1.0, x if x != 0 else direction)


@kernel
def _list_members(factor: Array, members: Array, count: int, point: Any, scratch: Array) -> tuple[int, int]:
    """Return how many of the old members have kept their rows, and how many there are now."""
    (x, signs, l1, limits), is_listed, changes = point, scratch[2], 0
    for i in range(len(x)):
        is_listed[i] = 0
        is_inside = within(-math.inf, limits, i) < x[i] < within(math.inf, limits, i)
        signs[i] = _side_towards(1.0, x[i]) if is_inside and (x[i] != 0 or l1[i] == 0) else 0.0
    for place in range(count):
        is_listed[members[place]] = 1
    for i in range(len(x)):
        changes += (signs[i] != 0) != (is_listed[i] == 1)
    count *= changes <= _FEW_CHANGES
    for place in range(count - 1, -1, -1):
        if signs[members[place]] == 0:
            _remove(factor, members, place, count, scratch[0], scratch[1])
            count -= 1
    total = count
    for i in range(len(x)):
        if signs[i] != 0 and not (is_listed[i] and changes <= _FEW_CHANGES):
            members[total] = i
            total += 1
    return count, total


@kernel
def _steps(
    hessian: Array,
    gradient: Array,
    point: Any,
    factor: Array,
    members: Array,
    scratch: Array,
    counts: tuple[int, int, int],
    enough: float,
) -> tuple[bool, int]:
    x, signs, l1, limits = point
    factored, count, most_steps = counts
    step, refinements, newest = scratch[0], 0, -1
    for place in range(factored, count):
        _extend(hessian, factor, members, place)
    for _ in range(most_steps):
        for place in range(count):
            step[place] = -gradient[members[place]] - l1[members[place]] * signs[members[place]]
        _forward(factor, step, count)
        _backward(factor, step, count)
        length, blocking, stop = 1.0, -1, 0.0
        for place in range(count):
            i = members[place]
            end = _end_towards(step[place], signs[i], l1[i], limits, i)
            if step[place] != 0 and abs(end - x[i]) <= length * abs(step[place]):
                length, blocking, stop = abs((end - x[i]) / step[place]), place, end
        for place in range(count):
            i = members[place]
            change = stop - x[i] if place == blocking else length * step[place]
            x[i] = stop if place == blocking else within(x[i] + change, limits, i)
            for other in range(len(x)):
                gradient[other] += change * hessian[i, other]
        if blocking >= 0:
            if length == 0 and members[blocking] == newest:
                # Only rounding turns back a coordinate that has just come in.
                return True, count
            signs[members[blocking]] = 0
            _remove(factor, members, blocking, count, scratch[1], scratch[2])
            count -= 1
            continue
        entering, best, left = -1, 0.0, 0.0
        for at in range(len(x)):
            if signs[at] != 0:
                left = max(left, abs(gradient[at] + l1[at] * signs[at]))
                continue
            own_gradient = gradient[at] + l1[at] * _side_towards(-gradient[at], x[at])
            is_open = within(math.copysign(math.inf, -own_gradient), limits, at) != x[at]
            is_downhill = x[at] != 0 or own_gradient * gradient[at] > 0
            if (
                is_open
                and is_downhill
                and abs(own_gradient) > enough
                and own_gradient * own_gradient > best * hessian[at, at]
            ):
                entering, best = at, own_gradient * own_gradient / hessian[at, at]
        if entering >= 0:
            members[count] = newest = entering
            signs[entering] = _side_towards(-gradient[entering], x[entering])
            _extend(hessian, factor, members, count)
            count, refinements = count + 1, 0
        elif left <= enough or refinements == _MOST_REFINEMENTS:
            return True, count
        else:
            refinements += 1
    return False, count
