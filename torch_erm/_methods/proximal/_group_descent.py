"""The group lasso on a quadratic: block coordinate descent, with Anderson's extrapolation and Newton's steps."""

from __future__ import annotations

import numpy as np

from torch_erm_kernels.cpu import groups
from torch_erm_kernels.cpu.gram import BLAS_ADVANTAGE
from torch_erm_kernels.interface import Array

from ..._core._penalties import Tables
from ..._support import _arrays
from ._column_descent import ANDERSON_DEPTH, extrapolate
from ._quadratics import OnHessians, Quadratic

_MOST_ROUNDS = 100
_MOST_IN_A_NEWTON_STEP = 2000
_MOST_HALVINGS = 12
# In multiply-adds: Python's part in a sweep and in a Newton step.
_WORK_FOR_A_SWEEP = 1e4
_WORK_FOR_A_NEWTON_STEP = 3e5


class GroupDescent:
    def __init__(self, tables: Tables, outputs: int) -> None:
        assert tables.groups is not None
        self._tables = tables
        self._labels = tables.groups
        counts = np.bincount(tables.groups)
        self._members = np.argsort(tables.groups, kind="stable")
        self._starts = np.append(0, counts.cumsum())
        self._multiples = np.ones(len(counts))
        self._strengths = tables.l1[self._members[self._starts[:-1]]]
        self._scratch = np.empty((4, outputs * counts.max()))

    def minimise(self, model: Quadratic, enough: float, budget: float) -> float:
        """Move the model's point, and return the cost. After the first round, one above ``budget`` ends the work."""
        everything, cost, since_newton = np.arange(len(self._multiples)), 0.0, 0.0
        history = np.empty((ANDERSON_DEPTH + 1, len(model.both)))
        # Ending on a whole sweep restores the exact zeros and signs that extrapolation blurs.
        for rounds in range(_MOST_ROUNDS + 1):
            if self._sweep(model, everything) <= enough or (rounds and cost >= budget) or rounds == _MOST_ROUNDS:
                break
            history[0] = model.both
            is_in_use = np.bincount(self._labels, model.x.any(0)) > 0
            for row in history[1:]:
                self._sweep(model, np.flatnonzero(is_in_use))
                row[:] = model.both
            self._try(model, extrapolate(history, model.x.size))
            work = model.sweep_cost * (1 + ANDERSON_DEPTH * is_in_use.mean()) + len(history) * _WORK_FOR_A_SWEEP
            cost += work
            since_newton += work
            count = np.count_nonzero(model.x)
            is_due = since_newton > count**3 / BLAS_ADVANTAGE + 10 * count**2 + _WORK_FOR_A_NEWTON_STEP
            if isinstance(model, OnHessians) and is_due and 0 < count <= _MOST_IN_A_NEWTON_STEP:
                self._newton_step(model)
                since_newton = 0.0
        return cost

    def _sweep(self, model: Quadratic, order: Array) -> float:
        layout = self._members, self._starts, model.diagonals, self._multiples
        return groups.sweep(*model.matrices, layout, self._tables[:3], order, model.x, model.state, self._scratch)

    def _try(self, model: Quadratic, guess: Array) -> bool:
        """Take a point with its state, if it is better."""
        (_, l2, limits, _), old, new = self._tables, model.x, guess[: model.x.size].reshape(model.x.shape)
        if limits is not None and ((new < limits[0]) | (new > limits[1])).any():
            return False
        # From the change in the squares, a small rise is not lost in the rounding of two large sums.
        growth = ((new - old) * (new + old)).sum(0)
        before, more = np.bincount(self._labels, (old * old).sum(0)), np.bincount(self._labels, growth)
        of_norms = _arrays.dot(self._strengths, more / (np.sqrt(before) + np.sqrt(abs(before + more)) + 1e-300))
        is_better = model.rise(guess) + of_norms + _arrays.dot(l2, growth) / 2 < 0
        if is_better:
            model.both[:] = guess
        return bool(is_better)

    def _newton_step(self, model: OnHessians) -> None:
        """Away from 0 a norm is smooth, so no conditioning can slow this step on the weights that are in use."""
        (l1, l2, limits, _), x = self._tables, model.x
        outputs, features = np.nonzero(x)
        labels, own = self._labels[features], x[outputs, features]
        norms = np.sqrt(np.bincount(labels, own**2))[labels]
        stiffness, units = l1[features] / norms, own / norms
        hessian = model.hessians[outputs[:, None] % len(model.hessians), features[:, None], features]
        hessian *= outputs[:, None] == outputs
        hessian -= (labels[:, None] == labels) * np.outer(stiffness * units, units)
        _arrays.diagonal_of(hessian)[:] += stiffness + l2[features]
        slope = model.state[outputs, features] + (stiffness + l2[features]) * own
        step = _arrays.cholesky_solve(_arrays.cholesky(hessian), -slope)
        for halvings in range(_MOST_HALVINGS):
            moved, ahead = x.copy(), own + step / 2**halvings
            # A group that would pass through 0 stays there.
            moved[outputs, features] = ahead * ((np.bincount(labels, ahead * own)[labels] > 0) | (stiffness == 0))
            if self._try(model, model.at(moved if limits is None else moved.clip(*limits))):
                return
