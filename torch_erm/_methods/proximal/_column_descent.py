"""Coordinate descent for the elastic net within limits, on a quadratic that is given by columns of the data."""

from __future__ import annotations

import math

import numpy as np

from torch_erm_kernels.cpu import by_column
from torch_erm_kernels.interface import Array

from ..._core._penalties import Tables
from ..._support._arrays import dot
from ._anderson import CoordinateDescent
from ._quadratics import OnColumns


class ColumnDescent(CoordinateDescent):
    """For one output. ``slots`` has each weight's place among the model's columns."""

    def __init__(self, model: OnColumns, slots: Array, tables: Tables) -> None:
        super().__init__(model, len(slots))
        self._tables = tables
        self._columns, curvature, means, gradient = model.columns
        self._quadratic = slots, curvature[0], float(curvature.sum()), means[0], model.diagonals[0], gradient[0]

    def _sweep(self, order: Array) -> float:
        model = self.model
        return by_column.sweep(self._columns, order, self._quadratic, model.x[0], model.state[0], self._tables[:3])

    def _in_use(self) -> Array:
        return np.flatnonzero(self.model.x)

    def _penalty_rise(self, new: Array) -> float:
        (l1, l2, limits, _), old = self._tables, self.model.x
        if limits is not None and ((new < limits[0]) | (new > limits[1])).any():
            return math.inf
        return dot(l1, (abs(new) - abs(old))[0]) + dot(l2, ((new - old) * (new + old))[0]) / 2
