"""Coordinate descent on a quadratic plus an L1 penalty, over a working set of columns.

``limits`` has a lower and an upper one for each coordinate, as its two rows, or is ``None``.
"""

from __future__ import annotations

from ..interface import Array
from .jit import helper, kernel
from .rows import shrink


@helper
def within(value: float, limits: Array | None, i: int) -> float:
    if limits is None:
        return value
    return min(max(value, limits[0, i]), limits[1, i])


@kernel
def gram_sweeps(
    hessian: Array, gradient: Array, x: Array, l1: Array, limits: Array | None, sweeps: int, enough: float
) -> float:
    """Sweep over ``x``, keeping ``gradient`` current, until no step is worth ``enough``. Return the last sweep's worst.

    A step's worth is the size of the subgradient that it removes.
    """
    worst = 0.0
    for _ in range(sweeps):
        worst = 0.0
        for i in range(len(x)):
            curvature = hessian[i, i]
            moved = within(shrink(curvature * x[i] - gradient[i], l1[i]) / curvature, limits, i)
            change = moved - x[i]
            if change != 0:
                x[i], worst = moved, max(worst, abs(change) * curvature)
                for other in range(len(x)):
                    gradient[other] += change * hessian[i, other]
        if worst <= enough:
            break
    return worst


@kernel
def totals(
    weight: Array, correlation: Array, sums: tuple[Array, ...], l1: float, by_target: Array
) -> tuple[float, ...]:
    """Return what a proof from sums needs of the weights and their slopes, which are features × targets.

    ``sums`` has the slopes at 0, the columns' means and their errors. ``by_target`` has the targets' means and errors,
    and receives the best intercepts and the residuals' errors. A slope's rounding is the product of the two errors.
    """
    cross, means, errors = sums
    explained, left, size, square, steepest, beyond = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(weight)):
        for c in range(weight.shape[1]):
            explained += cross[i, c] * weight[i, c]
            left += correlation[i, c] * weight[i, c]
            size += abs(weight[i, c])
            square += weight[i, c] * weight[i, c]
            by_target[0, c] -= means[i] * weight[i, c]
            by_target[1, c] += errors[i] * abs(weight[i, c])
    for i in range(len(weight)):
        for c in range(weight.shape[1]):
            most = abs(correlation[i, c]) + errors[i] * by_target[1, c]
            steepest = max(steepest, most)
            beyond += max(most - l1, 0.0) ** 2
    return explained, left, size, square, steepest, beyond
