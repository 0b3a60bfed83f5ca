"""Block coordinate descent on a quadratic plus a group lasso. The intercept is always at its best in the quadratic.

The quadratic has a matrix for each output, or one for all: either as ``hessians``, with its gradient as the state, or
as ``columns`` (their copies, the examples' curvatures, the columns' means and the gradient at the start), with the
change in each example's slope and last their sum as the state. Weights and states have a row for each output.
"""

from __future__ import annotations

import math
from typing import Any

from ..interface import Array
from .jit import helper, kernel
from .lasso import within
from .rows import column, row_dot

# A step descends while the true curvature along it is below twice the one assumed.
_MOST_MISJUDGED = 1.5
_MOST_NEWTON_STEPS = 30


@helper
def _gradient(hessians: Any, columns: Any, state: Array, c: int, i: int) -> float:
    own_gradient = 0.0
    if hessians is not None:
        own_gradient = state[c, i]
    if columns is not None:
        copies, _, means, gradient = columns
        own_gradient = gradient[c, i] + row_dot(copies, i, state[c], None) - means[c % len(means), i] * state[c, -1]
    return own_gradient


@helper
def _move(hessians: Any, columns: Any, state: Array, c: int, i: int, change: float) -> float:
    """Bring the state up to date with a change in one weight, and return that weight's slope before it."""
    own_gradient, own = 0.0, state[c]
    if hessians is not None:
        own_gradient, row = own[i], hessians[c % len(hessians), i]
        for other in range(len(row)):
            own[other] += change * row[other]
    if columns is not None:
        (values, indices, indptr, _), curvatures, means, gradient = columns
        curvature, first, total = curvatures[c % len(curvatures)], indptr[i], 0.0
        for p in range(first, indptr[i + 1]):
            j = column(indices, first, p)
            own_gradient += values[p] * own[j]
            total += values[p] * curvature[j]
            own[j] += change * values[p] * curvature[j]
        own_gradient += gradient[c, i] - means[c % len(means), i] * own[-1]
        own[-1] += change * total
    return own_gradient


@helper
def _norm_after_shrinking(pulls: Array, curvatures: Array, count: int, l1: float) -> float:
    """Return the ``t`` with ``Σ pulls² / (curvatures t + l1)² = 1``, by Newton's method; or 0 if there is none."""
    squares, stiffest = 0.0, 0.0
    for at in range(count):
        squares += pulls[at] * pulls[at]
        stiffest = max(stiffest, curvatures[at])
    t = (math.sqrt(squares) - l1) / stiffest
    if not t > 0:
        return 0.0
    for _ in range(_MOST_NEWTON_STEPS):
        total, fall = 0.0, 0.0
        for at in range(count):
            inverse = 1 / (curvatures[at] * t + l1)
            total += (pulls[at] * inverse) ** 2
            fall += (pulls[at] * inverse) ** 2 * curvatures[at] * inverse
        step = total * (math.sqrt(total) - 1) / fall
        t += step
        if not step > 1e-8 * t:
            break
    return t


@kernel
def sweep(
    hessians: Any, columns: Any, groups: Any, penalty: Any, order: Array, x: Array, state: Array, scratch: Array
) -> float:
    """Take a proximal step on each group in ``order``, and return the largest subgradient that one removes.

    ``groups`` has the features by group, where each group starts, the matrices' diagonals, and for each group the
    multiple of those that its steps assume, which grows as need be. ``penalty`` has each feature's l1 and l2, and
    limits that are all 0 or infinite. ``scratch`` has four rows with space for any group's weights.
    """
    members, starts, diagonals, multiples = groups
    l1, l2, limits = penalty
    gradients, pulls, curvatures, moved = scratch[0], scratch[1], scratch[2], scratch[3]
    worst, k = 0.0, len(x)
    for group in order:
        own = members[starts[group] : starts[group + 1]]
        for c in range(k):
            for place in range(len(own)):
                i, at = own[place], c * len(own) + place
                gradients[at] = _gradient(hessians, columns, state, c, i)
                curvatures[at] = multiples[group] * diagonals[c % len(diagonals), i] + l2[i]
                pulls[at] = within((curvatures[at] - l2[i]) * x[c, i] - gradients[at], limits, i)
        strength = l1[own[0]]
        norm = _norm_after_shrinking(pulls, curvatures, k * len(own), strength)
        assumed, found, removed = 0.0, 0.0, 0.0
        for c in range(k):
            for place in range(len(own)):
                i, at = own[place], c * len(own) + place
                moved[at] = pulls[at] / (curvatures[at] + strength / norm) if norm > 0 else 0.0
                change = moved[at] - x[c, i]
                if change != 0:
                    diagonal = diagonals[c % len(diagonals), i] * change
                    assumed += diagonal * change
                    found += change * (2 * (_move(hessians, columns, state, c, i, change) - gradients[at]) + diagonal)
                    removed += (curvatures[at] * change) ** 2
        worst = max(worst, math.sqrt(removed))
        # More than the group's size could only be rounding.
        is_too_long = _MOST_MISJUDGED * multiples[group] * assumed < min(found, len(own) * assumed)
        if is_too_long:
            multiples[group] = min(found / assumed, len(own))
        for c in range(k):
            for place in range(len(own)):
                i, at = own[place], c * len(own) + place
                if not is_too_long:
                    x[c, i] = moved[at]
                elif moved[at] != x[c, i]:
                    _move(hessians, columns, state, c, i, x[c, i] - moved[at])
    return worst
