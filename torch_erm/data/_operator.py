"""The data as the methods see it: products, rows, columns and their statistics, over the rows of all ranks."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch

from torch_erm_kernels import Backend, Matrix, get_backend
from torch_erm_kernels.cpu import columns, gram, linear, statistics
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.interface import Array
from torch_erm_kernels.reference import linear as reference

from .. import _arrays
from .._arrays import Values
from ._ranks import Ranks

# Rows are made dense for a matrix product this many entries at a time.
_DENSE_BLOCK = 1 << 22
# A column has an offset if its mean accounts for this share of its square.
_OFFSET = 0.9


class Counts(NamedTuple):
    """Sums over the rows of all ranks: of 1, of a row's stored entries, and of their square."""

    rows: float
    entries: float
    squared_lengths: float


class Operator:
    """A matrix, dense or sparse, of which this rank holds some rows. It works on tensors, through any back end.

    An array over the examples has this rank's alone. Whatever sums over the examples has those of all ranks.
    ``a_j`` stands for row ``j`` with a 1 appended, so results over its entries end with the intercept's.
    """

    # Whether its arrays are NumPy's, and the Numba kernels serve it.
    on_host = False

    def __init__(self, matrix: Matrix, squared_norms: Array, ranks: Ranks, backend_name: str = "auto") -> None:
        self.matrix = matrix
        # Kept on the host, where sampling is planned.
        self.squared_norms = squared_norms
        self.ranks = ranks
        self.backend_name = backend_name

    @staticmethod
    def of(matrix: Matrix, squared_norms: Array, ranks: Ranks, backend_name: str = "auto") -> Operator:
        kind = HostOperator if matrix.values.is_cpu and backend_name in ("auto", "numba") else Operator
        return kind(matrix, squared_norms, ranks, backend_name)

    @property
    def backend(self) -> Backend:
        return get_backend(self.backend_name, self.matrix.values.device)

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    @functools.cached_property
    def host_matrix(self) -> Matrix:
        """The matrix on the CPU, where step sizes are worked out."""
        return self.matrix.to("cpu")

    @functools.cached_property
    def counts(self) -> Counts:
        squares = gram.squared_lengths(self.matrix.indptr.cpu().numpy().view(np.uint64), None)
        return Counts(
            *map(
                math.fsum,
                zip(*self.ranks.gather((self.matrix.shape[0], self.matrix.values.numel(), squares)), strict=True),
            )
        )

    def times(self, weight: Values, index: Values = None) -> Values:
        """Return ``X @ weight``, or ``X[index] @ weight``."""
        return self.backend.gather(self.matrix, weight, index)

    def transposed_times(self, coefficients: Values) -> Values:
        """Return ``Xᵀ @ coefficients``."""
        return self.ranks.sum(self.own_transposed_times(coefficients))

    def moments(self, coefficients: Values) -> Values:
        """Return ``Σ_j a_j coefficients[j]``."""
        sums = _arrays.namespace(coefficients).einsum("jc->c", coefficients)
        return self.ranks.sum(_arrays.stack_bias(self.own_transposed_times(coefficients), sums))

    def squares(self, weights: Values) -> Values:
        """Return ``Σ_j weights[j] a_j²``, the diagonal of ``gram``."""
        return self.ranks.sum(self._own_squares(weights))

    def gram(self, weights: Values, share: float = 1.0, phase: float = 0.0) -> Values:
        """Return ``Σ_j weights[j] a_j a_jᵀ``, or its estimate from an importance sample of ``share`` of the rows.

        ``phase``, in [0, 1), varies the sample.
        """
        on_host = _arrays.to_host(weights).astype(np.float64, copy=False)
        rows, corrected = gram.importance_sample(on_host, self.squared_norms, len(on_host) * share, phase)
        total = self.own_gram(_arrays.like(weights, rows), _arrays.like(weights, corrected))
        if len(rows) < np.count_nonzero(on_host):
            # A rare feature may miss the sample, and too small a curvature does far more harm than too large a one.
            diagonal = _arrays.diagonal_of(total)
            # But in a column with an offset, a higher diagonal would swamp the spread.
            is_raised = total[-1] ** 2 <= _OFFSET * diagonal * total[-1, -1]
            diagonal[:] = _arrays.namespace(total).maximum(diagonal, self._own_squares(weights) * is_raised)
        return self.ranks.sum(total)

    def columns(self, features: Values) -> Operator:
        """Return an operator on a copy of some columns. Its ``squared_norms`` are still those of the whole rows."""
        return type(self)(self._take_columns(features), self.squared_norms, self.ranks, self.backend_name)

    # This rank's share of the sums, which is all that another kind of operator has to provide.

    def own_transposed_times(self, coefficients: Values) -> Values:
        return self.backend.scatter(self.matrix, coefficients)

    def own_column_squares(self, weights: Values) -> Values:
        return reference.column_squares(self.matrix, weights)

    def own_gram(self, rows: Values, weights: Values) -> Values:
        total = weights.new_zeros(self.width + 1, self.width + 1)
        length = max(1, _DENSE_BLOCK // len(total))
        for index, part in zip(rows.split(length), weights.split(length), strict=True):
            block = torch.nn.functional.pad(reference.dense_rows(self.matrix, index).to(total), (0, 1), value=1.0)
            total.addmm_(block.T, block * part[:, None])
        return total

    def _take_columns(self, features: Values) -> Matrix:
        return reference.take_columns(self.matrix, features)

    def _own_squares(self, weights: Values) -> Values:
        return _arrays.namespace(weights).concatenate([self.own_column_squares(weights), weights.sum().reshape(1)])


class HostOperator(Operator):
    """The same on NumPy arrays, through the Numba kernels."""

    on_host = True

    def __init__(self, matrix: Matrix, squared_norms: Array, ranks: Ranks, backend_name: str = "auto") -> None:
        super().__init__(matrix, squared_norms, ranks, backend_name)
        self._rows = as_rows(matrix)

    def __reduce__(self) -> tuple[type, tuple[Matrix, Array, Ranks, str]]:
        # The rows are views of the matrix, which a pickle would store a second time.
        return type(self), (self.matrix, self.squared_norms, self.ranks, self.backend_name)

    def times(self, weight: Values, index: Values = None) -> Values:
        if not weight.any():
            return np.zeros((self.matrix.shape[0] if index is None else len(index), weight.shape[1]))
        return linear.times(self._rows, weight, index)

    def own_transposed_times(self, coefficients: Values) -> Values:
        return linear.transposed_times(self._rows, self.width, coefficients)

    def own_column_squares(self, weights: Values) -> Values:
        return statistics.column_squares(self.matrix, weights)

    def own_gram(self, rows: Values, weights: Values) -> Values:
        return gram.gram(self._rows, self.width + 1, rows, weights)

    def _take_columns(self, features: Values) -> Matrix:
        return columns.take_columns(self.matrix, features)
