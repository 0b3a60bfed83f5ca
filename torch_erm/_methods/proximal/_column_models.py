"""Quadratic models of the loss on a growing set of stored columns. The intercept is always at its best in them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from torch_erm_kernels import Penalty
from torch_erm_kernels.cpu import by_column, dense
from torch_erm_kernels.cpu.active_set import Factor
from torch_erm_kernels.cpu.gram import BLAS_ADVANTAGE
from torch_erm_kernels.interface import Array

from ..._support import _arrays
from ...data._blocks import spans_of
from ...data._column_store import ColumnStore
from .._curvature import positive_spreads
from ._column_descent import ANDERSON_DEPTH, extrapolate
from ._gram_descent import minimise_by_gram

_BLOCK = 1 << 19
_MOST_SWEEPS = 300
_MOST_IN_A_GRAM = 5000
# Exact steps cost about as much as this many Cholesky factors.
_FACTORS = 4
# Beside one for each entry, the multiply-adds that a column costs in a sweep.
_WORK_FOR_A_COLUMN = 20
# A sparse set gets a Gram matrix if that costs no more than so many sweeps for each of a few penalties, and if it is
# small, or at most this much larger than the columns.
_SWEEPS_FOR_A_GRAM = 15
_MOST_USES = 4
_SMALL = 300
_LARGER = 2


@dataclass(frozen=True)
class ColumnSet:
    store: ColumnStore
    features: Array
    slots: Array
    entries: int
    # How many penalties a model may serve.
    uses: int

    def extended(self, features: Array) -> ColumnSet:
        store, entries = self.store, self.entries + self.store.entries_in(features)
        slots = np.concatenate([self.slots, store.slots_of(features)])
        return ColumnSet(store, np.concatenate([self.features, features]), slots, entries, self.uses)

    @property
    def sweep_cost(self) -> float:
        return (2 if self.store.data.is_sparse else 1) * self.entries + _WORK_FOR_A_COLUMN * len(self.slots) + 1

    @property
    def pairs(self) -> float:
        """About how many pairs of entries share a row."""
        _, entries, squared_lengths = self.store.data.counts
        return squared_lengths * (self.entries / max(entries, 1)) ** 2 / 2

    @property
    def gram_cost(self) -> float:
        size, data = len(self.slots), self.store.data
        products = (
            2 * data.counts.entries + self.pairs if data.is_sparse else self.entries * (2 + size / BLAS_ADVANTAGE)
        )
        return products + 4 * size**2

    @property
    def fits_a_gram(self) -> bool:
        return len(self.slots) <= _MOST_IN_A_GRAM

    @property
    def suits_a_gram(self) -> bool:
        """Whether it pays even if the columns are far from collinear."""
        is_small = len(self.slots) ** 2 <= _LARGER * self.sweep_cost + _SMALL**2
        is_cheap = self.gram_cost <= _SWEEPS_FOR_A_GRAM * min(self.uses, _MOST_USES) * self.sweep_cost
        return not self.store.data.is_sparse or (is_small and is_cheap)


class Model:
    """``curvature`` includes the masses, and ``means`` are the columns' under it; 0 without an intercept."""

    def __init__(self, curvature: Array, has_bias: bool) -> None:
        self.curvature = curvature
        self.total = float(curvature.sum())
        self.means = np.empty(0)
        self._spreads = np.empty(0)
        self._has_bias = has_bias
        # The multiple of the curvature that stands for the present one.
        self.scale = 1.0
        # Whether one minimisation has cost as much as exact steps would.
        self.has_crawled = False

    def extend(self, columns: ColumnSet) -> None:
        """Take in the columns that have joined the set."""
        self._columns = columns
        new = columns.slots[len(self.means) :]
        sums, squares = columns.store.moments(
            new, self.curvature, columns.entries * len(new) // (len(columns.slots) or 1)
        )
        means = sums * (self._has_bias / self.total)
        self.means = np.concatenate([self.means, means])
        self._spreads = np.concatenate([self._spreads, positive_spreads(squares - means * sums, squares)])

    def minimise(self, x: Array, slope: Array, pulls: Array, numbers: Penalty, enough: float) -> Array:
        """Return the minimiser, to within a violation of ``enough``. ``pulls`` are the slopes in the predictions."""
        raise NotImplementedError


class GramModel(Model):
    """Its matrix and the factor of that are kept, and grow with the set."""

    def __init__(self, curvature: Array, has_bias: bool) -> None:
        super().__init__(curvature, has_bias)
        self._hessian = np.empty((0, 0))
        self._factor = Factor()
        self._ridge: float | None = None

    def extend(self, columns: ColumnSet) -> None:
        super().extend(columns)
        known, size = len(self._hessian), len(columns.slots)
        if columns.store.data.is_sparse:
            rows = columns.store.gram_rows(columns.features, known, self.curvature, columns.pairs)
        else:
            rows = self._dense_rows(known)
        means = torch.from_numpy(self.means)
        torch.from_numpy(rows).addr_(means[known:], means, alpha=-self.total)
        hessian = np.empty((size, size))
        hessian[:known, :known] = self._hessian
        hessian[:known, known:] = rows[:, :known].T
        hessian[known:] = rows
        _arrays.diagonal_of(hessian)[:] = self._spreads + (self._ridge or 0.0)
        self._hessian = hessian

    def minimise(self, x: Array, slope: Array, pulls: Array, numbers: Penalty, enough: float) -> Array:
        if numbers.l2 != self._ridge:
            self._ridge = numbers.l2
            self._factor = Factor()
            _arrays.diagonal_of(self._hessian)[:] = self._spreads + numbers.l2
        # Scaling the rest down is scaling the matrix up.
        moved, strengths, gradient = x.copy(), np.full(len(x), numbers.l1 / self.scale), slope + numbers.l2 * x
        minimise_by_gram(self._hessian, moved, gradient / self.scale, strengths, enough / self.scale, self._factor)
        return moved

    def times(self, x: Array) -> Array:
        """Return the product with the loss's matrix."""
        return dense.symmetric_times(self._hessian, x) - (self._ridge or 0.0) * x

    def _dense_rows(self, known: int) -> Array:
        columns, data = self._columns, self._columns.store.data
        if not known and len(columns.features) == data.width:
            rows = np.flatnonzero(self.curvature)
            whole: Array = data.own_gram(rows, self.curvature[rows])
            return whole[columns.features].take(columns.features, 1)
        total = torch.zeros(len(columns.slots) - known, len(columns.slots), dtype=torch.float64, device="cpu")
        for span in spans_of(len(self.curvature), max(_BLOCK // (len(columns.slots) + 1), 256)):
            block = torch.from_numpy(columns.store.dense(columns.slots, span))
            total.addmm_(block[known:] * torch.from_numpy(self.curvature[span]), block.T)
        return total.numpy()


class SweepModel(Model):
    """Coordinate descent on the columns themselves, with Anderson's extrapolation."""

    def minimise(self, x: Array, slope: Array, pulls: Array, numbers: Penalty, enough: float) -> Array:
        columns, size = self._columns, len(x)
        model = columns.slots, self.curvature, self.total, self.means, self._spreads
        # The point, the pulls and their sum lie side by side, so that they are extrapolated as one.
        state = np.concatenate([x, pulls, [pulls.sum() * self._has_bias]])
        history = np.empty((ANDERSON_DEPTH + 1, len(state)))
        everything = np.arange(size)
        order, count = np.flatnonzero((x != 0) | (abs(slope) > numbers.l1)), 0
        exact = (
            (columns.gram_cost + size**3 / BLAS_ADVANTAGE * _FACTORS) / columns.sweep_cost
            if columns.fits_a_gram
            else np.inf
        )
        for _ in range(int(min(exact + _SWEEPS_FOR_A_GRAM, _MOST_SWEEPS))):
            worst = by_column.sweep(columns.store.columns, order, model, state[:size], state[size:], *numbers[:2])
            if worst <= enough:
                break
            history[count] = state
            count += 1
            if count == len(history):
                guess = extrapolate(history, size)
                state = guess if self._value(guess, size, numbers) < self._value(state, size, numbers) else state
            order = everything if count == len(history) else np.flatnonzero(state[:size])
            count %= len(history)
        else:
            self.has_crawled = True
        return state[:size].copy()

    def _value(self, state: Array, size: int, numbers: Penalty) -> float:
        """Up to a constant."""
        x, pulls = state[:size], state[size:-1]
        squares = _arrays.dot(pulls, pulls / (self.curvature + (self.curvature == 0))) - state[-1] ** 2 / self.total
        return float(squares + numbers.l2 * _arrays.dot(x, x)) / 2 + numbers.l1 * float(abs(x).sum())
