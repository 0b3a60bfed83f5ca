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

from .._core._objective import Objective, Point
from .._core._softmax import curvature_times
from .._core._unpenalised import MOST_FREE, Columns
from .._core._whitening import Whitening
from .._support import _arrays
from .._support._arrays import Values
from ..losses._base import vanishes_at_infinity

_MOST_ROUNDS = 16
# The shares of their terms' sizes up to which a move, and a correlation along a flat direction, are rounding.
_STILL = 1e-9
_UNCORRELATED = 1e-10
# A last step that is longer, relative to the root of the objective, might not stay in the conjugate's domain.
_SHORT = 1e-5
# A charge below this share of the objective is not worth another step.
_SLIGHT = 1e-9
_MOST_STEPS = 2
# Where the square of a step's length is above this share of the objective, the bound would be of no use.
_FAR = 0.5


class Optimum(enum.Enum):
    """What a certificate has found of the weights that attain its bound. Of several outputs, the last counts."""

    UNIQUE = enum.auto()
    UNKNOWN = enum.auto()
    AT_INFINITY = enum.auto()


class ProjectedDuals(NamedTuple):
    duals: Values
    slope: Values
    charge: float
    optimum: Optimum


def projected_duals(objective: Objective, point: Point, duals: Values) -> ProjectedDuals | None:
    """Return ``None`` if the dual values are too far from the optimum's."""
    falls, rises = objective.penalty.unbounded_directions(objective.data.width)[:, :, None]
    chosen = (falls | rises) & _is_off_its_limits(objective, point.weight)
    duals = objective.terms.feasible(duals)
    is_held = _arrays.namespace(duals).zeros_like(duals) > 0
    for _ in range(_MOST_ROUNDS):
        if np.count_nonzero(chosen.any(1)) > MOST_FREE:
            break
        newton, has_left = _Newton(objective, point, duals, chosen, is_held), False
        for remaining in reversed(range(_MOST_STEPS + 1)):
            moments = _arrays.to_host(objective.gradient(duals)).astype(np.float64, copy=False)
            decrement = newton.decrement(moments)
            if decrement**2 > _FAR * abs(point.objective - objective.floor):
                return None
            charge = newton.charge(duals, moments, decrement)
            # Only a step can show whether a value stays inside, unless the domain has no edge.
            is_tried = remaining < _MOST_STEPS or objective.loss.has_constant_curvature
            if not remaining or (is_tried and charge <= _SLIGHT * abs(point.objective)):
                break
            duals, is_leaving = _stepped(objective, duals, newton.change(moments))
            if has_left := objective.ranks.any(bool(is_leaving.any())):
                is_held |= is_leaving
                break
        if has_left:
            continue
        correlation = moments[:-1]
        if not (is_pulled := ((rises & (correlation > 0)) | (falls & (correlation < 0))) & ~chosen).any():
            if charge == math.inf:
                break
            return ProjectedDuals(duals, objective.own(correlation * ~chosen), charge, newton.optimum())
        chosen = chosen | is_pulled
    return None


def _stepped(objective: Objective, duals: Values, change: Values) -> tuple[Values, Values]:
    """Take the change off. A value that would go half the way to the edge of its domain is put there, and marked."""
    far = duals - 2 * change
    inside = objective.terms.feasible(far)
    is_leaving = abs(inside - far) > _STILL * (abs(duals) + abs(change))
    return objective.terms.feasible(_arrays.namespace(far).where(is_leaving, inside, duals - change)), is_leaving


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
            self._systems.append(
                _System(
                    outputs, places, columns.whitening(None if objective.is_least_squares else curvature[row], places)
                )
            )

    def change(self, moments: Array) -> Values:
        """Return what to take off dual values that have these products with all columns and the constant."""
        objective, sample_weight = self._objective, self._objective.sample_weight
        right = moments[np.append(self._columns.features, -1)]
        step = np.zeros(right.shape)
        for system in self._systems:
            step[self._entries(system)] = system.whitening.solve(right[self._entries(system)])
        moves = self._columns.times(step)
        if self._is_joint:
            return curvature_times(objective, self._derivative, moves) * (sample_weight > 0)[:, None]  # type: ignore[no-any-return]
        return moves * (self._curvature / (sample_weight + (sample_weight == 0))).T  # type: ignore[no-any-return]

    def decrement(self, moments: Array) -> float:
        """Return the length of the step that these products call for, in the Hessian's norm."""
        left = moments[np.append(self._columns.features, -1)]
        return math.hypot(*(system.whitening.norm(left[self._entries(system)]) for system in self._systems))

    def charge(self, duals: Values, moments: Array, decrement: float) -> float:
        """Return what one more step could cost the dual objective, or infinity if no short one would do."""
        objective, point = self._objective, self._point
        left = moments[np.append(self._columns.features, -1)]
        if not decrement <= _SHORT * math.sqrt(abs(point.objective)):
            return math.inf
        if flat := self._flat_systems():
            noise = _UNCORRELATED * np.outer(self._columns.sizes, _arrays.to_host(objective.mean(duals**2)) ** 0.5)
            if not all(each.whitening.reaches(left[self._entries(each)], noise[self._entries(each)]) for each in flat):
                return math.inf
        squares = point.predictions**2 + objective.target_size**2
        return 2 * decrement * math.sqrt(objective.ranks.sum(float((self._curvature.T * squares).sum())))

    def optimum(self) -> Optimum:
        flat = self._flat_systems()
        outputs = self._objective.num_outputs if self._is_joint else 1
        # A flat direction that does change predictions is held only by examples whose loss has vanished.
        if vanishes_at_infinity(self._objective.loss) and any(
            self._columns.moves_predictions(system.whitening.null.numpy(), system.places, outputs) for system in flat
        ):
            return Optimum.AT_INFINITY
        return Optimum.UNKNOWN if flat else Optimum.UNIQUE

    def _flat_systems(self) -> list[_System]:
        return [system for system in self._systems if system.whitening.null.shape[1]]

    def _entries(self, system: _System) -> tuple[Array, Array]:
        """Return the rows and the outputs of a system's right-hand sides."""
        if not self._is_joint:
            return system.places[:, None], np.array(system.outputs)
        outputs, rows = np.divmod(system.places[:, None], len(self._columns.features) + 1)
        return rows, outputs

    def _curvature_at(self, duals: Values, is_held: Values) -> Values:
        objective = self._objective
        if objective.loss.needs_smoothing:
            # A non-smooth loss has none, but any will do. The slack in its domain keeps each value inside.
            low, high = (objective.terms.feasible(duals + far) for far in (-1e30, 1e30))
            curvature = _arrays.namespace(duals).minimum(duals - low, high - duals).T * objective.sample_weight
            curvature /= objective.residual_size
        else:
            curvature = objective.curvatures(self._point.predictions, self._derivative)
        is_shared = len(curvature) < objective.num_outputs
        return curvature if self._is_joint or is_shared else _arrays.contiguous(curvature * (is_held.T == 0))
