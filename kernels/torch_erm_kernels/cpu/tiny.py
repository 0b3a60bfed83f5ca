"""Whole solves of tiny problems with one output, a convex loss and an L2 penalty, where Python would take longest."""

from __future__ import annotations

import math
from typing import Any

from ..interface import Array
from .dense import factor_in_place, flat_dot, substitute
from .jit import helper, kernel
from .losses import Loss, convex_terms, curvature

_MOST_HALVINGS = 30
# Every example keeps this much curvature, so that a flat loss leaves the bias a step.
_LEAST_CURVATURE = 1e-10
_ROUNDING = 1e-14
# After a sweep over all examples come as many over those within their bounds as cost this many of the first.
_EFFORT_WITHIN_BOUNDS = 4


@helper
def _evaluate(data: Any, ridges: Array, x: Array, by_example: Array) -> float:
    """Return the objective, and write the predictions, the weighted slopes and the weighted curvatures."""
    columns, loss, y, mass = data
    z, total = by_example[0], 0.0
    for j in range(len(z)):
        z[j] = 0.0
    for i in range(len(x)):
        total += ridges[i] * x[i] * x[i] / 2
        for j in range(len(z)):
            z[j] += x[i] * columns[i, j]
    for j in range(len(z)):
        value, slope = convex_terms(loss, z[j], y[j])
        total += mass[j] * value
        by_example[1, j] = mass[j] * slope
        by_example[2, j] = mass[j] * max(curvature(loss, z[j], y[j], slope), _LEAST_CURVATURE)
    return total


@kernel
def newton(data: tuple[Array, Loss, Array, Array], ridges: Array, x: Array, room: Any, goal: Any) -> None:
    """Take damped Newton steps on ``x``. ``data`` has the columns as rows, the loss, the targets and the masses.

    ``goal`` has a tolerance, the objective without weights, the multiple of the fall from there that the tolerance is
    relative to at most, what a squared slope costs a gap in each entry, and the most steps.
    """
    columns, (by_example, hessian, step) = data[0], room
    tol, at_origin, lenience, prices, most_steps = goal
    value, before = math.inf, math.inf
    for _ in range(most_steps):
        length = 1.0
        for _ in range(_MOST_HALVINGS):
            value = _evaluate(data, ridges, x, by_example)
            if value <= before * (1 + _ROUNDING):
                break
            length /= 2
            for i in range(len(x)):
                x[i] += length * step[i]
        if not value <= before * (1 + _ROUNDING):
            return
        before, gap = value, 0.0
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
def hinge_steps(data: tuple[Array, Array, Array], l2: float, state: Any, tol: float, most_rounds: int) -> None:
    """Dual coordinate ascent without an intercept. ``data`` has the rows times their labels, their squares, the masses.

    ``state`` has each example's dual value in [0, 1], the weights that those imply, and room for a list of examples.
    """
    (rows, squares, mass), (duals, weight, listed) = data, state
    n, seed = len(rows), 1
    for _ in range(most_rounds):
        size = l2 * flat_dot(weight, weight)
        value, gap, count = size / 2, size, 0
        for j in range(n):
            shortfall = 1 - flat_dot(rows[j], weight)
            value += mass[j] * max(shortfall, 0.0)
            gap += mass[j] * (max(shortfall, 0.0) - duals[j])
            listed[count] = j
            count += mass[j] > 0 and ((shortfall > 0 and duals[j] < 1) or (shortfall < 0 and duals[j] > 0))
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
                    max(duals[j] + (1 - flat_dot(rows[j], weight)) * l2 / (mass[j] * squares[j] + 1e-300), 0.0), 1.0
                )
                change, duals[j] = (moved - duals[j]) * mass[j] / l2, moved
                for i in range(len(weight)):
                    weight[i] += change * rows[j, i]
