"""Tiny problems with one output, each solved in one call of a kernel."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from torch_erm_kernels import Penalty
from torch_erm_kernels.cpu import gram, tiny
from torch_erm_kernels.cpu.losses import Loss, as_numbers
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.interface import Array

from ..._certificate._duality import LENIENCE, best_bound
from ..._core._objective import Objective
from .._interface import Proof
from .._path_method import MOST_STEPS, Shortcut, origin_of

# The multiply-adds in a Hessian and its factor.
_LARGEST_STEP = 2e6
_LARGEST_PROXIMAL_STEP = 1e6
# With an L1 term, exact steps take over from the kernel after so many.
_FEW_STEPS = 8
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


def _data_for(objective: Objective, columns: Array) -> tuple[Array, Loss, Array, Array]:
    return columns, as_numbers(objective.examples.loss), objective.targets[:, 0], objective.mass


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
        data = _data_for(objective, np.ascontiguousarray(self._rows.T))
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


class TinySet:
    """A few dense columns, given as rows, on which the elastic net is fitted."""

    def __init__(self, objective: Objective, columns: Array) -> None:
        d, n = columns.shape
        size = d + objective.fit_intercept
        self._is_weight = (np.arange(size) < d).astype(np.float64)
        self._data = _data_for(objective, np.concatenate([columns, np.ones((size - d, n))]))
        most = min(int((_LARGEST_PROXIMAL_STEP / n) ** 0.5), size)
        by_member = np.empty(size, np.int64), *np.empty((3, size))
        self._room = np.empty((4, n)), np.empty((most, most)), np.zeros(size), *by_member

    def improved(self, x: Array, bias: float, numbers: Penalty, enough: float) -> tuple[Array, float]:
        """Step until no violation exceeds ``enough``, or so many features are in use that a step is no longer tiny."""
        point, is_weight = np.concatenate([x, [bias]]), self._is_weight
        strengths = numbers.l2 * is_weight, numbers.l1 * is_weight
        tiny.proximal_newton(self._data, *strengths, point[: len(is_weight)], self._room, enough, _FEW_STEPS)
        return point[:-1], float(point[-1])
