"""Minimises the quadratic model of the loss, plus the penalty, on a working set."""

from __future__ import annotations

import functools

import numpy as np

from torch_erm_kernels.cpu.rows import Rows, as_rows
from torch_erm_kernels.interface import Array

from ..._core._objective import Objective, Trial
from ..._core._penalties import Tables
from ..._core._softmax import has_joint_hessian, joint_hessian
from ..._support import _arrays
from ..._support._arrays import Values
from ...data._matrix import transposed
from .._costs import Costs
from .._curvature import is_stale
from ._column_descent import ColumnDescent
from ._gram_descent import minimise_by_gram
from ._group_descent import GroupDescent
from ._proximal_gradient import minimise_by_products
from ._quadratics import OnColumns, OnHessians, Quadratic

# Transposing the columns costs about this many iterations on them.
_TRANSPOSING = 8
# A column is huge from this multiple of the median one.
_HUGE = 100
# Least squares takes all features at once if their Gram matrix costs at most this many iterations.
_WHOLE_GRAM = 20


def takes_whole_gram(objective: Objective) -> bool:
    """Tell whether one Gram matrix of all features costs less than copying a few sets of them."""
    costs = Costs.of(objective)
    return objective.is_least_squares and costs.hessian(costs.num_rows) < _WHOLE_GRAM * costs.iteration


class WorkingSet:
    """A copy of some columns, on which the model is minimised. The last row of a point is its bias.

    Coordinate descent, by groups if there are any, runs on the columns themselves until that has cost as much as
    their Gram matrix would, and on that from then on. A penalty without ``tables`` gets proximal gradient steps.
    """

    def __init__(self, objective: Objective, features: Array) -> None:
        self.features = features
        chosen = objective.own(features)
        self.is_whole = len(features) == objective.data.width
        self.data = objective.data if self.is_whole else objective.data.columns(chosen)
        self.penalty = objective.penalty.restricted(chosen)
        self._objective = objective
        self._hessians: tuple[Values, list[Array]] | None = None
        costs = Costs.of(objective, self.data)
        # Only the Gram matrix can be summed over ranks, or brought from a device.
        has_columns = self.data.on_host and self.data.ranks.size == 1
        self._credit = costs.hessian(costs.num_rows) - _TRANSPOSING * costs.iteration if has_columns else 0.0
        if self.is_whole and takes_whole_gram(objective):
            self._credit = 0.0
        self._is_joint = has_joint_hessian(objective, self.data)
        # A Hessian that costs next to nothing is not worth keeping.
        self._patience = 0.0 if costs.is_bound_by_python else 1.0

    def violation(self, x: Values, gradient: Values) -> float:
        """Return the largest distance from optimality. A huge column's counts as if the column were of usual size."""
        of_bias = float(abs(gradient[-1]).max())
        if len(x) == 1:
            return of_bias
        return max(float((self.penalty.violation(x[:-1], gradient[:-1]) * self._discounts).max()), of_bias)

    def minimise(self, here: Trial, curvature: Values, x: Values, gradient: Values, enough: float) -> Values:
        """Return the minimiser, to within a violation of ``enough``."""
        tables = self.penalty.tables(len(self.features))
        if tables is None:
            return minimise_by_products(self._objective, self.data, self.penalty, curvature, x, gradient, enough)
        solutions, slopes = _arrays.to_host(x).T.copy(), _arrays.to_host(gradient).T.copy()
        by_columns = self._credit > 0 and not self._is_joint
        if tables.groups is not None and len(self.features):
            solutions = self._by_groups(here, curvature, solutions, slopes, tables, enough, by_columns)
        elif by_columns:
            for output, (start, slope) in enumerate(zip(solutions, slopes, strict=True)):
                bends = curvature[output % len(curvature)]
                solutions[output], cost = self._columns.minimise(bends, start, slope, tables, enough, self._credit)
                self._credit -= cost
        else:
            self._by_gram(self._hessians_for(here, curvature, tables.l2), solutions, slopes, tables, enough)
        return _arrays.like(x, solutions.T.copy())

    def forget_hessians(self) -> None:
        self._hessians = None

    @functools.cached_property
    def _columns(self) -> ColumnDescent:
        return ColumnDescent(self.data, self._objective.fit_intercept)

    @functools.cached_property
    def _copies(self) -> Rows:
        return as_rows(transposed(self.data.matrix))

    @functools.cached_property
    def _discounts(self) -> Values:
        objective = self._objective
        squares = objective.column_squares if self.is_whole else self.data.squares(objective.mass)[:-1]
        sizes = _arrays.to_host(squares)[:, None] ** 0.5
        usual = _HUGE * np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        return self._objective.own(usual / sizes.clip(min=usual))

    @functools.cached_property
    def _unknowns(self) -> tuple[Array, Array]:
        """Return the entries of a Hessian's rows that are fitted, the weights first, and each one's row of a point."""
        width, copies = len(self.features), self._objective.num_outputs if self._is_joint else 1
        entries = np.arange(copies * (width + 1)).reshape(copies, -1)
        fitted = np.concatenate([entries[:, :-1].ravel(), entries[:, -1][: copies * self._objective.fit_intercept]])
        return fitted, fitted % (width + 1)

    def _spread(self, values: Array, of_bias: float) -> Array:
        """Return the number of each unknown's feature."""
        return np.append(values, of_bias)[self._unknowns[1]]

    def _by_gram(self, hessians: list[Array], x: Array, gradient: Array, tables: Tables, enough: float) -> None:
        """Change ``x``, outputs × (features + 1), in place."""
        fitted, rows = self._unknowns[0], 1 if self._is_joint else len(x)
        l1, l2, limits = self._spread(tables.l1, 0.0), self._spread(tables.l2, 0.0), tables.limits
        if limits is not None:
            limits = np.stack([self._spread(limits[0], -np.inf), self._spread(limits[1], np.inf)])
        for output, (own, slope) in enumerate(zip(x.reshape(rows, -1), gradient.reshape(rows, -1), strict=True)):
            free = own[fitted]
            minimise_by_gram(
                hessians[output % len(hessians)], free, slope[fitted] + l2 * free, l1, enough, None, limits
            )
            own[fitted] = free

    def _by_groups(
        self, here: Trial, curvature: Values, x: Array, gradient: Array, tables: Tables, enough: float, by_columns: bool
    ) -> Array:
        model: Quadratic
        if by_columns:
            sums = self.data.transposed_times(np.ascontiguousarray(curvature.T)).T
            moments = np.ascontiguousarray([sums, [self.data.squares(each)[:-1] for each in curvature]])
            model = OnColumns(self._copies, curvature, moments, self._objective.fit_intercept, x, gradient)
            self._credit -= GroupDescent(tables, len(x)).minimise(model, enough, self._credit)
            return model.with_biases()
        (fitted, features), rows = self._unknowns, 1 if self._is_joint else len(x)
        features = features[features < len(self.features)]
        tables = Tables(*(None if table is None else table.take(features, -1) for table in tables))  # type: ignore[arg-type]
        hessians, flat = (
            np.stack(self._hessians_for(here, curvature, np.zeros(len(self.features)))),
            x.reshape(rows, -1),
        )
        model = OnHessians(hessians, len(features), flat.take(fitted, 1), gradient.reshape(rows, -1).take(fitted, 1))
        GroupDescent(tables, rows).minimise(model, enough, np.inf)
        flat[:, fitted] = model.with_biases()
        return x

    def _hessians_for(self, here: Trial, curvature: Values, l2: Array) -> list[Array]:
        objective = self._objective
        if self._hessians is None or is_stale(objective, curvature, self._hessians[0], self._patience):
            if self._is_joint:
                wholes = [joint_hessian(objective, self.data, here.derivative, curvature)]
            elif self.is_whole and objective.is_least_squares:
                wholes = [objective.gram.copy()]
            else:
                wholes = [self.data.gram(each) for each in curvature]
            fitted, hessians = self._unknowns[0], [_arrays.to_host(whole) for whole in wholes]
            if self._is_joint or not objective.fit_intercept:
                hessians = [each[fitted].take(fitted, 1) for each in hessians]
            for hessian in hessians:
                _arrays.diagonal_of(hessian)[:] += self._spread(l2, 0.0) + 1e-300
            self._hessians = curvature, hessians
        return self._hessians[1]
