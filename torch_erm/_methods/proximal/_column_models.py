"""Quadratic models of the loss on a growing set of stored columns. The intercept is always at its best in them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from torch_erm_kernels.cpu import dense, tiles
from torch_erm_kernels.cpu.active_set import Factor
from torch_erm_kernels.cpu.gram import BLAS_ADVANTAGE
from torch_erm_kernels.interface import Array

from ..._core._penalties import Penalty, Tables
from ..._support import _arrays
from ...data._blocks import spans_of
from ...data._column_store import ColumnStore, column_moments
from .._curvature import positive_spreads
from ._column_descent import ColumnDescent
from ._dual_newton import minimise_by_dual_newton, suits_dual_newton
from ._gram_descent import minimise_by_gram
from ._quadratics import OnColumns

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

    def suits_dual_newton(self, penalty: Penalty) -> bool:
        data = self.store.data
        return (
            bool(penalty.strong_convexity)
            and not data.is_sparse
            and suits_dual_newton(data.stored.shape[0], self.tables(penalty))
        )

    def tables(self, penalty: Penalty) -> Tables:
        l1, l2 = penalty.strengths
        return Tables(np.full(len(self.slots), l1), np.full(len(self.slots), l2))

    @property
    def suits_a_gram(self) -> bool:
        """Whether it pays even if the columns are far from collinear."""
        is_small = len(self.slots) ** 2 <= _LARGER * self.sweep_cost + _SMALL**2
        is_cheap = self.gram_cost <= _SWEEPS_FOR_A_GRAM * min(self.uses, _MOST_USES) * self.sweep_cost
        return not self.store.data.is_sparse or (is_small and is_cheap)


class Model:
    """``curvature`` includes the sample weights, and ``means`` are the columns' under it; 0 without an intercept.

    A point, and a gradient, ends in the bias's entry.
    """

    def __init__(self, curvature: Array, has_bias: bool) -> None:
        self.curvature = curvature
        self.total = float(curvature.sum())
        self.means = np.empty(0)
        self._spreads = np.empty(0)
        self._moments = np.empty((2, 0))
        self._has_bias = has_bias
        # The multiple of the curvature that stands for the present one.
        self.scale = 1.0
        # Whether one minimisation has cost as much as exact steps would.
        self.has_crawled = False

    def extend(self, columns: ColumnSet) -> None:
        """Take in the columns that have joined the set."""
        self._columns = columns
        new = columns.slots[len(self.means) :]
        entries = columns.entries * len(new) // (len(columns.slots) or 1)
        sums, squares = column_moments(columns.store.columns, new, self.curvature, entries)
        self._moments = np.concatenate([self._moments, [sums, squares]], 1)
        means = sums * (self._has_bias / self.total)
        self.means = np.concatenate([self.means, means])
        self._spreads = np.concatenate([self._spreads, positive_spreads(squares - means * sums, squares)])

    def minimise(self, x: Array, gradient: Array, penalty: Penalty, enough: float) -> Array:
        """Return the minimiser, to within a violation of ``enough``."""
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
        rows = self._new_rows(known)
        means = torch.from_numpy(self.means)
        torch.from_numpy(rows).addr_(means[known:], means, alpha=-self.total)
        hessian = np.empty((size, size))
        hessian[:known, :known] = self._hessian
        hessian[:known, known:] = rows[:, :known].T
        hessian[known:] = rows
        _arrays.diagonal_of(hessian)[:] = self._spreads + (self._ridge or 0.0)
        self._hessian = hessian

    def minimise(self, x: Array, gradient: Array, penalty: Penalty, enough: float) -> Array:
        (l1, l2), moved = penalty.strengths, x.copy()
        if l2 != self._ridge:
            self._ridge = l2
            self._factor = Factor()
            _arrays.diagonal_of(self._hessian)[:] = self._spreads + l2
        # Scaling the rest down is scaling the matrix up.
        smooth = (gradient[:-1] - self.means * gradient[-1] + l2 * x[:-1]) / self.scale
        strengths = np.full(len(smooth), l1 / self.scale)
        minimise_by_gram(self._hessian, moved[:-1], smooth, strengths, enough / self.scale, self._factor)
        moved[-1] -= gradient[-1] / (self.total * self.scale) + _arrays.dot(self.means, moved[:-1] - x[:-1])
        return moved

    def times(self, x: Array) -> Array:
        """Return the product with the loss's matrix."""
        return dense.symmetric_times(self._hessian, x) - (self._ridge or 0.0) * x

    def _new_rows(self, known: int) -> Array:
        columns, data = self._columns, self._columns.store.data
        if data.is_sparse:
            return columns.store.gram_rows(columns.features, known, self.curvature, columns.pairs)
        if not known and len(columns.features) == data.width:
            rows = np.flatnonzero(self.curvature)
            whole = _arrays.to_host(data.own_gram(rows, self.curvature[rows]))
            return whole[columns.features].take(columns.features, 1)
        total = torch.zeros(len(columns.slots) - known, len(columns.slots), dtype=torch.float64, device="cpu")
        for span in spans_of(len(self.curvature), max(_BLOCK // (len(columns.slots) + 1), 256)):
            block = torch.from_numpy(columns.store.dense(columns.slots, span))
            if known or len(block) > tiles.WIDEST:
                total.addmm_(block[known:] * torch.from_numpy(self.curvature[span]), block.T)
            else:
                total += torch.from_numpy(tiles.row_gram(block.numpy() * np.sqrt(self.curvature[span]), None))
        return total.numpy()


class ColumnModel(Model):
    """Without a Gram matrix: coordinate descent on the columns or, for few rows, Newton's method on the dual."""

    def minimise(self, x: Array, gradient: Array, penalty: Penalty, enough: float) -> Array:
        columns, tables = self._columns, self._columns.tables(penalty)
        if columns.suits_dual_newton(penalty):
            dense = columns.store.dense(columns.slots, slice(None))
            if (
                found := minimise_by_dual_newton(dense, self.curvature, x, gradient, tables, self._has_bias)
            ) is not None:
                return found
        parts = self.curvature[None], self._moments[:, None], self._has_bias, x[None], gradient[None]
        model = OnColumns(columns.store.columns, columns.entries, *parts)
        exact = columns.gram_cost + len(x) ** 3 / BLAS_ADVANTAGE * _FACTORS if columns.fits_a_gram else np.inf
        budget = min(exact + _SWEEPS_FOR_A_GRAM * model.sweep_cost, _MOST_SWEEPS * model.sweep_cost)
        self.has_crawled |= not ColumnDescent(model, columns.slots, tables).minimise(enough, budget).is_solved
        solution: Array = model.with_biases()[0]
        return solution
