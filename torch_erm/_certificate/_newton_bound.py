"""A bound that stays tight where columns are huge or the penalty is weak.

The dual values of a point prove ``‖gradient‖² / 2λ``, which magnifies the gradient's rounding. Here they first take the
Newton step that the weights cannot resolve, on the columns where that matters. What is then left of the slope on those
columns is rounding. If their Hessian is clearly not singular, one more such step would remove it exactly, so that
step's cost is charged in its place.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_erm_kernels.interface import Array

from .._core._objective import Objective, Point
from .._core._softmax import curvature_times, has_joint_hessian, joint_hessian, with_shared_shifts_curved
from .._support import _arrays
from .._support._arrays import Values
from ..data._operator import Operator
from ._balance import balanced
from ._duality import Bound, Certificate, dual_objective

# The columns are as many as make all outputs' Hessians cost this many multiply-adds, within these limits.
_WORK = 4e9
_FEWEST_COLUMNS = 16
_MOST_COLUMNS = 2000
# The least eigenvalue, at a unit diagonal, that rounding in the Hessian could not have made of 0.
_CLEARLY_POSITIVE = 1e-11
# A step counts as one of rounding if it changes the predictions by less than this, as its curvature weighs them.
_NEGLIGIBLE = 1e-9


class _System(NamedTuple):
    """The inverse Hessian on some entries of a flat vector, at a unit diagonal."""

    places: Array
    scales: Array
    inverse: Array
    is_regular: bool

    @classmethod
    def of(cls, hessian: Array, chosen: Array, first: int) -> _System:
        places = np.flatnonzero(chosen & (hessian.diagonal() > 0))
        scales = hessian.diagonal()[places] ** -0.5
        values, vectors = torch.linalg.eigh(
            torch.from_numpy(hessian[np.ix_(places, places)] * np.outer(scales, scales))
        )
        inverse = (vectors / values.clamp(min=_CLEARLY_POSITIVE)) @ vectors.T
        is_regular = len(places) == np.count_nonzero(chosen) and bool((values > _CLEARLY_POSITIVE).all())
        return cls(first + places, scales, inverse.numpy(), is_regular)

    def solve(self, right: Array) -> Array:
        solution: Array = self.scales * np.einsum("ab,b->a", self.inverse, self.scales * right[self.places])
        return solution


class _Newton:
    """Newton's equations on some columns. Arrays over their weights are outputs × (columns + 1), with the bias last.

    Attributes:
        is_free: The entries that the step moves.
        is_whole: The columns whose softmax entries are all free. Their slopes sum to 0, whatever the step.
    """

    def __init__(self, objective: Objective, data: Operator, point: Point, curvature: Values, is_free: Array) -> None:
        k, width = is_free.shape
        self.is_whole = (is_free.sum(0) >= k - 1) & objective.loss.couples_outputs
        self.is_free = is_free | self.is_whole
        ridge = objective.penalty.strong_convexity * (np.arange(width) < width - 1)
        if objective.loss.couples_outputs:
            hessian = _arrays.to_host(joint_hessian(objective, data, point.derivative, curvature, neglected=0.0))
            hessian = with_shared_shifts_curved(hessian, self.is_whole) + np.diag(np.tile(ridge, k))
            self._systems = [_System.of(hessian, self.is_free.ravel(), 0)]
        else:
            hessians = [_arrays.to_host(data.gram(each)) + np.diag(ridge) for each in curvature]
            self._systems = [_System.of(hessians[c % len(hessians)], is_free[c], c * width) for c in range(k)]

    @property
    def is_regular(self) -> bool:
        return all(system.is_regular for system in self._systems)

    def solve(self, right: Array) -> Array:
        solution = np.zeros(right.size)
        for system in self._systems:
            solution[system.places] = system.solve(right.ravel())
        return solution.reshape(right.shape)


def tightened(
    objective: Objective, certificate: Certificate, point: Point, gradient: Values, curvature: Values
) -> Certificate:
    """Return the certificate with this module's bound, if that is higher. ``point`` has the dual values to move."""
    bound = _newton_bound(objective, point, gradient, curvature)
    return (
        certificate if bound is None or not bound.value > certificate.bound.value else certificate._replace(bound=bound)
    )


def _newton_bound(objective: Objective, point: Point, gradient: Values, curvature: Values) -> Bound | None:
    """Return ``None`` where this way is not open. ``gradient`` is the data term's, with the bias's as its last row."""
    penalty = objective.penalty.as_elastic_net()
    if penalty is None or objective.has_free_weights or not objective.loss.has_conjugate:
        return None
    squares = np.stack([_arrays.to_host(objective.data.squares(each))[:-1] for each in curvature], 1)
    weight = _arrays.to_host(point.weight)
    features = _stiffest(objective, squares.max(1) * ((weight != 0).any(1) if penalty.l1 else 1))
    data = objective.data.columns(objective.own(features))
    if objective.loss.couples_outputs and not has_joint_hessian(objective, data):
        return None
    x = _chosen(weight, features, 0.0)
    is_free = _chosen((weight != 0) | (penalty.l1 == 0), features, objective.fit_intercept)
    newton = _Newton(objective, data, point, curvature, is_free)
    # The slopes that the penalty has at the optimum.
    wanted = penalty.l2 * x + penalty.l1 * np.sign(x)
    wanted -= newton.is_whole * wanted.sum(0) * np.where(is_free.all(0), 1 / len(x), ~is_free)
    step = newton.solve(_chosen(_arrays.to_host(gradient), features, _arrays.to_host(gradient[-1])) + wanted)
    wanted[:, :-1] -= penalty.l2 * step[:, :-1]
    wanted -= newton.is_whole * wanted.mean(0)
    duals = balanced(objective, _moved_duals(objective, data, point, curvature, step))
    correlation = _arrays.to_host(objective.correlation(duals))
    left = (_chosen(correlation, features, 0.0) - wanted) * newton.is_free
    decrement = math.sqrt(abs(float((left * newton.solve(left)).sum())))
    charge = 0.0
    if newton.is_regular and decrement <= _NEGLIGIBLE * math.sqrt(abs(point.objective)):
        # By Cauchy-Schwarz, that last step moves no other column's slope by more than this.
        correlation = correlation + np.sign(correlation) * decrement * np.sqrt(squares)
        correlation[features] = np.where(newton.is_free, wanted, _chosen(correlation, features, 0.0))[:, :-1].T
        charge = decrement**2 + float(np.abs(left * x).sum())
    return Bound(dual_objective(objective, duals, objective.own(correlation)) - charge, duals)


def _chosen(by_feature: Array, features: Array, of_bias: Array | float) -> Array:
    return np.column_stack([by_feature[features].T, np.broadcast_to(of_bias, by_feature.shape[1:])])


def _stiffest(objective: Objective, squares: Array) -> Array:
    """Return the columns whose curvature is largest."""
    rows = objective.data.counts.rows * objective.num_outputs
    most = int(min(max(math.sqrt(_WORK / rows), _FEWEST_COLUMNS), _MOST_COLUMNS))
    largest = np.argsort(-squares, kind="stable")[:most]
    return np.sort(largest[squares[largest] > 0])


def _moved_duals(objective: Objective, data: Operator, point: Point, curvature: Values, step: Array) -> Values:
    """Return the dual values at ``x - step``, to first order."""
    rows = objective.own(np.ascontiguousarray(step.T))
    change = objective.predict(rows[:-1], rows[-1], data)
    if objective.loss.couples_outputs:
        return curvature_times(objective, point.derivative, change) - point.derivative
    return change * (curvature / (objective.sample_weight + (objective.sample_weight == 0))).T - point.derivative  # type: ignore[no-any-return]
