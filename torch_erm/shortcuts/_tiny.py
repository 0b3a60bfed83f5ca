"""Tiny problems with one output and an L2 penalty, each solved in one call of a kernel."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from torch_erm_kernels.cpu import gram, tiny
from torch_erm_kernels.cpu.losses import as_numbers
from torch_erm_kernels.cpu.rows import as_rows

from .._duality import LENIENCE, best_bound
from .._objective import Objective
from ..methods._interface import Proof
from ._interface import MOST_STEPS, Shortcut, origin_of

# The multiply-adds in a Hessian and its factor.
_LARGEST_STEP = 2e6
# The hinge gets at most so many rounds, on at most so many entries.
_MOST_ROUNDS = 300
_MOST_ENTRIES = 2e4
_SHARE_OF_TOL = 0.2


def is_tiny(objective: Objective) -> bool:
    n, width = objective.num_examples, objective.data.width + 1
    if not objective.has_compiled_steps:
        return False
    if objective.loss.needs_smoothing:
        return objective.loss.is_classification and not objective.fit_intercept and n * width <= _MOST_ENTRIES
    return n * width**2 / 2 + width**3 / 6 + 40 * n <= _LARGEST_STEP


class Tiny(Shortcut):
    def __init__(self, objective: Objective, tol: float) -> None:
        self.origin = origin_of(objective)
        self._tol = _SHARE_OF_TOL * tol
        # With a 1 appended, if there is an intercept.
        size = objective.data.width + objective.fit_intercept
        self._rows = gram.dense_rows(as_rows(objective.data.matrix), objective.data.width + 1)[:, :size]
        self._x = np.append(self.origin.weight, self.origin.bias)[:size]
        self._duals = np.zeros(objective.num_examples)

    def attempts(self, place: int, objective: Objective) -> Iterator[Proof]:
        yield self._by_duals(objective) if objective.loss.needs_smoothing else self._by_newton(objective)

    def _by_newton(self, objective: Objective) -> Proof:
        (n, size), d, ridge = self._rows.shape, objective.data.width, objective.penalty.strong_convexity
        ridges, prices = np.full(size, ridge), np.full(size, 1 / ridge)
        # Balancing the dual values moves the weights' slopes by about the bias's, times a row.
        ridges[d:], prices[d:] = 0, (objective.mean_squared_norm + ridge) / ridge
        data = (
            np.ascontiguousarray(self._rows.T),
            as_numbers(objective.examples.loss),
            objective.targets[:, 0],
            objective.mass,
        )
        room = np.empty((4, n)), np.zeros((size, size)), np.zeros(size)
        x = self._x.copy()
        tiny.newton(data, ridges, x, room, (self._tol, self.origin.objective, float(LENIENCE), prices, MOST_STEPS))
        if np.isfinite(x).all():
            self._x = x
        point = objective.evaluate(self._x[:d, None], self._x[d:] if objective.fit_intercept else self.origin.bias)
        return Proof(point, best_bound(objective, point, -point.derivative))

    def _by_duals(self, objective: Objective) -> Proof:
        ridge, labels, duals = objective.penalty.strong_convexity, objective.targets, self._duals
        weight = objective.correlation(labels * duals[:, None]) / ridge
        data = self._rows * labels, objective.data.squared_norms, objective.mass
        state = duals, weight[:, 0], np.empty(len(duals) + 1, np.int64)
        tiny.hinge_steps(data, ridge, state, self._tol, _MOST_ROUNDS)
        point = objective.evaluate(weight, self.origin.bias)
        return Proof(point, best_bound(objective, point, labels * duals[:, None]))
