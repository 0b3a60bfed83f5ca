"""Dual values for weights that no penalty holds.

The dual problem then demands that the values be uncorrelated with those columns, as it does for the intercept. They
take the Newton step that makes them so. What rounding leaves of the correlation is charged at the cost of one more.
"""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from torch_erm_kernels.interface import Array

from . import _arrays
from ._arrays import Values
from ._free_columns import MOST_FREE, Columns
from ._loss import vanishes_at_infinity
from ._objective import Objective, Point
from ._softmax import curvature_times
from ._whitening import Whitening

_MOST_ROUNDS = 16
# The shares of their terms' sizes up to which a move, and a correlation along a flat direction, are rounding.
_STILL = 1e-9
_UNCORRELATED = 1e-10
# A last step that is longer, relative to the root of the objective, might not stay in the conjugate's domain.
_SHORT = 1e-5


class Optimum(enum.Enum):
    """What a proof has found out about the weights that attain its bound. Of several outputs, the last kind counts."""

    UNIQUE = enum.auto()
    UNKNOWN = enum.auto()
    AT_INFINITY = enum.auto()


class Settled(NamedTuple):
    duals: Values
    slope: Values
    charge: float
    optimum: Optimum


def settled(objective: Objective, point: Point, duals: Values) -> Settled | None:
    """Return ``None`` if the dual values are too far from the optimum's."""
    feasible, xp = objective.terms.feasible, _arrays.namespace(duals)
    falls, rises = objective.penalty.openings(objective.data.width)[:, :, None]
    chosen = (falls | rises) & _is_off_its_limits(objective, point.weight)
    duals = feasible(duals)
    is_held = xp.zeros_like(duals) > 0
    for _ in range(_MOST_ROUNDS):
        if np.count_nonzero(chosen.any(1)) > MOST_FREE:
            break
        newton = _Newton(objective, point, duals, chosen, is_held)
        change = newton.change(duals)
        # A value that would go half the way to the edge of its domain is put there, and stays.
        far = duals - 2 * change
        inside = feasible(far)
        is_leaving = abs(inside - far) > _STILL * (abs(duals) + abs(change))
        if objective.ranks.any(bool(is_leaving.any())):
            is_held |= is_leaving
            duals = feasible(xp.where(is_leaving, inside, duals - change))
            continue
        duals = duals - change
        duals = feasible(duals - newton.change(duals))
        moments = _arrays.to_host(objective.gradient(duals)).astype(np.float64, copy=False)
        slope = moments[:-1]
        if not (is_pulled := np.where(slope > 0, rises, falls & (slope < 0)) & ~chosen).any():
            charge = newton.charge(duals, moments)
            return None if charge is None else Settled(duals, objective.own(slope * ~chosen), charge, newton.optimum())
        chosen = chosen | is_pulled
    return None


def _is_off_its_limits(objective: Objective, weight: Values) -> Array:
    own, tables = _arrays.to_host(weight), objective.penalty.tables(objective.data.width)
    if tables is None or tables.limits is None:
        return np.ones(own.shape, np.bool_)
    return (own != tables.limits[:, :, None]).all(0)  # type: ignore[no-any-return]


class _System(NamedTuple):
    """The Hessian of some outputs, side by side or, for the softmax, all as one."""

    outputs: list[int]
    places: Array
    whitening: Whitening


class _Newton:
    """Newton's equations for the chosen weights and the intercept, at some dual values."""

    def __init__(self, objective: Objective, point: Point, duals: Values, chosen: Array, is_held: Values) -> None:
        self._objective = objective
        self._point = point
        self._derivative = -duals
        self._is_joint = objective.loss.couples_outputs
        self._columns = columns = Columns(objective, np.flatnonzero(chosen.any(1)))
        is_free = np.vstack([chosen[columns.features], np.full(objective.num_outputs, objective.fit_intercept)]).T
        self._curvature = curvature = self._curvature_at(duals, is_held)
        if self._is_joint:
            # A column's correlations with all classes sum to 0, so the last follows from the others.
            is_free[-1] &= ~is_free.all(0)
            places = np.flatnonzero(is_free)
            self._systems = [_System([], places, columns.joint_whitening(self._derivative, curvature, places))]
            return
        alike: dict[tuple[int, bytes], list[int]] = {}
        for output, own in enumerate(is_free):
            alike.setdefault((output % len(curvature), own.tobytes()), []).append(output)
        self._systems = []
        for (row, _), outputs in alike.items():
            places = np.flatnonzero(is_free[outputs[0]])
            self._systems.append(_System(outputs, places, columns.whitening(curvature[row], places)))

    def change(self, duals: Values) -> Values:
        """Return what has to be taken off the dual values."""
        objective, mass = self._objective, self._objective.mass
        right = self._columns.moments(mass[:, None] * duals)
        step = np.zeros(right.shape)
        for system in self._systems:
            step[self._entries(system)] = system.whitening.solve(right[self._entries(system)])
        moves = self._columns.times(step)
        if self._is_joint:
            return curvature_times(objective, self._derivative, moves) * (mass > 0)[:, None]
        return moves * (self._curvature / (mass + (mass == 0))).T

    def charge(self, duals: Values, moments: Array) -> float | None:
        """Return what one more step could cost the dual objective, or ``None`` if no step removes the correlation."""
        objective, point = self._objective, self._point
        left = moments[np.append(self._columns.features, -1)]
        noise = _UNCORRELATED * np.outer(self._columns.sizes, _arrays.to_host(objective.mean(duals**2)) ** 0.5)
        decrement = 0.0
        for system in self._systems:
            entries = self._entries(system)
            if not system.whitening.reaches(left[entries], noise[entries]):
                return None
            decrement = math.hypot(decrement, system.whitening.norm(left[entries]))
        if not decrement <= _SHORT * math.sqrt(abs(point.objective)):
            return None
        squares = point.predictions**2 + objective.target_size**2
        return 2 * decrement * math.sqrt(objective.ranks.sum(float((self._curvature.T * squares).sum())))

    def optimum(self) -> Optimum:
        flat = [system for system in self._systems if system.whitening.null.shape[1]]
        outputs = self._objective.num_outputs if self._is_joint else 1
        # A flat direction that does change predictions is held only by examples whose loss has vanished.
        if vanishes_at_infinity(self._objective.loss) and any(
            self._columns.moves_predictions(system.whitening.null.numpy(), system.places, outputs) for system in flat
        ):
            return Optimum.AT_INFINITY
        return Optimum.UNKNOWN if flat else Optimum.UNIQUE

    def _entries(self, system: _System) -> tuple[Array, Array]:
        """Return the rows and the outputs of a system's right-hand sides."""
        if not self._is_joint:
            return system.places[:, None], np.array(system.outputs)
        outputs, rows = np.divmod(system.places[:, None], len(self._columns.features) + 1)
        return rows, outputs

    def _curvature_at(self, duals: Values, is_held: Values) -> Values:
        objective = self._objective
        if objective.loss.needs_smoothing:
            # A kink has none, but any will do. The room in its domain keeps each value inside.
            low, high = (objective.terms.feasible(duals + far) for far in (-1e30, 1e30))
            curvature = _arrays.namespace(duals).minimum(duals - low, high - duals).T * objective.mass
        else:
            curvature = objective.curvatures(self._point.predictions, self._derivative)
        is_shared = len(curvature) < objective.num_outputs
        return curvature if self._is_joint or is_shared else _arrays.contiguous(curvature * ~is_held.T)
