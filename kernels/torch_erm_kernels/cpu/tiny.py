"""Whole solves of tiny problems with one output and a convex loss, where Python would take longest."""

from __future__ import annotations

import math
from typing import Any

from ..interface import Array
from .dense import factor_in_place, flat_dot, substitute
from .jit import helper, kernel
from .lasso import gram_sweeps
from .losses import Loss, convex_terms, curvature

_MOST_HALVINGS = 30
# Every example keeps this much curvature, so that a flat loss leaves the bias a step.
_LEAST_CURVATURE = 1e-10
_ROUNDING = 1e-14
# A proximal step gets so many sweeps, to leave this share of the violation.
_MOST_SWEEPS = 300
_INEXACT = 0.01
# After a sweep over all examples come as many over those within their bounds as cost this many of the first.
_EFFORT_WITHIN_BOUNDS = 4


@helper
def _evaluate(data: Any, ridges: Array, l1: Array | None, x: Array, by_example: Array) -> float:
    """Return the objective, and write the predictions, the weighted slopes and the weighted curvatures."""
    columns, loss, y, sample_weight = data
    z, total = by_example[0], 0.0
    for j in range(len(z)):
        z[j] = 0.0
    for i in range(len(x)):
        if x[i] == 0:
            continue
        if l1 is not None:
            total += l1[i] * abs(x[i])
        total += ridges[i] * x[i] * x[i] / 2
        for j in range(len(z)):
            z[j] += x[i] * columns[i, j]
    for j in range(len(z)):
        # An example of weight 0 must not overflow the loss.
        z[j] *= sample_weight[j] > 0
        value, slope = convex_terms(loss, z[j], y[j])
        total += sample_weight[j] * value
        by_example[1, j] = sample_weight[j] * slope
        by_example[2, j] = sample_weight[j] * max(curvature(loss, z[j], y[j], slope), _LEAST_CURVATURE)
    return total


@helper
def _backtrack(data: Any, ridges: Array, l1: Array | None, x: Array, scratch: Any, before: float) -> float:
    """Take back halves of the last step until the objective is no higher than ``before``. Return it, or infinity."""
    by_example, step, length = scratch[0], scratch[2], 1.0
    for _ in range(_MOST_HALVINGS):
        value = _evaluate(data, ridges, l1, x, by_example)
        if value <= before * (1 + _ROUNDING):
            return value
        length /= 2
        for i in range(len(x)):
            x[i] += length * step[i]
    return math.inf


@kernel
def newton(data: tuple[Array, Loss, Array, Array], ridges: Array, x: Array, scratch: Any, goal: Any) -> None:
    """Take damped Newton steps on ``x``. ``data`` has the columns as rows, the loss, the targets and their weights.

    ``goal`` has a tolerance, the objective without weights, the multiple of the fall from there that the tolerance is
    relative to at most, what a squared slope costs a gap in each entry, and the most steps.
    """
    columns, (by_example, hessian, step) = data[0], scratch
    tol, at_origin, lenience, prices, most_steps = goal
    value = math.inf
    for _ in range(most_steps):
        value, gap = _backtrack(data, ridges, None, x, scratch, value), 0.0
        if value == math.inf:
            return
        for i in range(len(x)):
            step[i] = flat_dot(columns[i], by_example[1]) + ridges[i] * x[i]
            gap += prices[i] * step[i] * step[i]
        if gap <= max(tol * min(value, lenience * (at_origin - value)), _ROUNDING**2 * value):
            return
        for i in range(len(x)):
            for j in range(columns.shape[1]):
                by_example[3, j] = columns[i, j] * by_example[2, j]
            for other in range(i, len(x)):
                hessian[i, other] = flat_dot(by_example[3], columns[other])
            hessian[i, i] = hessian[i, i] * (1 + _ROUNDING) + ridges[i]
        if not factor_in_place(hessian):
            return
        substitute(hessian, step)
        for i in range(len(x)):
            x[i] -= step[i]


@kernel
def proximal_newton(
    data: Any, ridges: Array, l1: Array, x: Array, scratch: Any, enough: float, most_steps: int
) -> None:
    """Like ``newton``, with an L1 term, until no violation exceeds ``enough``.

    A step is on the coordinates that are in use or want to be. It gives up if ``scratch`` has no Hessian for so many.
    """
    columns, (by_example, hessian, step, members, slopes, moved, strengths) = data[0], scratch
    value = math.inf
    for _ in range(most_steps):
        value, count, worst = _backtrack(data, ridges, l1, x, scratch, value), 0, 0.0
        for i in range(len(x)):
            slope, step[i] = flat_dot(columns[i], by_example[1]) + ridges[i] * x[i], 0.0
            members[count], slopes[count], moved[count], strengths[count] = i, slope, x[i], l1[i]
            count += x[i] != 0 or abs(slope) > l1[i]
            worst = max(worst, abs(slope) - l1[i] if x[i] == 0 else abs(slope + math.copysign(l1[i], x[i])))
        if value == math.inf or worst <= enough or count > len(hessian):
            return
        for place in range(count):
            for j in range(columns.shape[1]):
                by_example[3, j] = columns[members[place], j] * by_example[2, j]
            for other in range(place, count):
                hessian[place, other] = hessian[other, place] = flat_dot(by_example[3], columns[members[other]])
            hessian[place, place] += ridges[members[place]] + 1e-300
        gram_sweeps(hessian, slopes, moved[:count], strengths, None, _MOST_SWEEPS, _INEXACT * worst)
        for place in range(count):
            i = members[place]
            step[i], x[i] = x[i] - moved[place], moved[place]


@kernel
def hinge_steps(data: tuple[Array, Array, Array], l2: float, state: Any, tol: float, most_rounds: int) -> None:
    """Dual coordinate ascent without an intercept. ``data`` has the rows times their labels, their squares and weights.

    ``state`` has each example's dual value in [0, 1], the weights that those imply, and space for a list of examples.
    """
    (rows, squares, sample_weight), (duals, weight, listed) = data, state
    n, seed = len(rows), 1
    for _ in range(most_rounds):
        size = l2 * flat_dot(weight, weight)
        value, gap, count = size / 2, size, 0
        for j in range(n):
            shortfall = 1 - flat_dot(rows[j], weight)
            value += sample_weight[j] * max(shortfall, 0.0)
            gap += sample_weight[j] * (max(shortfall, 0.0) - duals[j])
            listed[count] = j
            count += sample_weight[j] > 0 and ((shortfall > 0 and duals[j] < 1) or (shortfall < 0 and duals[j] > 0))
        if not gap > tol * value or not count:
            return
        for _ in range(math.ceil(_EFFORT_WITHIN_BOUNDS * n / count)):
            for place in range(count):
                # A fixed order can be many times slower.
                seed = (seed * 48271) & 0x7FFFFFFF | 1
                other = place + ((seed * (count - place)) >> 31)
                j, listed[other] = listed[other], listed[place]
                listed[place] = j
                moved = min(
                    max(
                        duals[j] + (1 - flat_dot(rows[j], weight)) * l2 / (sample_weight[j] * squares[j] + 1e-300), 0.0
                    ),
                    1.0,
                )
                change, duals[j] = (moved - duals[j]) * sample_weight[j] / l2, moved
                for i in range(len(weight)):
                    weight[i] += change * rows[j, i]
