"""The data as the methods see it: products, rows, columns and their statistics, over the rows of all ranks."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Backend, Matrix, get_backend
from torch_erm_kernels.cpu import columns, gram, linear, statistics
from torch_erm_kernels.cpu.rows import Rows, as_rows
from torch_erm_kernels.interface import Array
from torch_erm_kernels.reference import linear as reference

from .._support import _arrays
from .._support._arrays import Values, as_tensor, to_host
from ._blocks import Block, Span, SparseBlock, dense_block, spans_of, sparse_rows
from ._in_place import rows_at_a_time
from ._matrix import in_full_precision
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
        # As the user gave it, which may be in half precision.
        self.stored = matrix
        # Kept on the host, where sampling is planned.
        self.squared_norms = squared_norms
        self.ranks = ranks
        self.backend_name = backend_name
        self._transposes: dict[tuple[int, int], Matrix] = {}

    @staticmethod
    def of(matrix: Matrix, squared_norms: Array, ranks: Ranks, backend_name: str = "auto") -> Operator:
        kind = HostOperator if matrix.values.is_cpu and backend_name in ("auto", "numba") else Operator
        return kind(matrix, squared_norms, ranks, backend_name)

    @property
    def backend(self) -> Backend:
        return get_backend(self.backend_name, self.stored.values.device)

    @property
    def width(self) -> int:
        return self.stored.shape[1]

    @property
    def is_sparse(self) -> bool:
        return self.stored.indices is not None

    @property
    def is_half(self) -> bool:
        return self.stored.values.element_size() < 4

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.is_half else self.stored.values.dtype

    @functools.cached_property
    def matrix(self) -> Matrix:
        """The matrix as the kernels take it. From half precision that is a copy, which ``block`` avoids."""
        return in_full_precision(self.stored)

    @functools.cached_property
    def host_indptr(self) -> Tensor:
        return self.stored.indptr.cpu()

    @functools.cached_property
    def host_matrix(self) -> Matrix:
        """The matrix on the CPU, where step sizes are worked out."""
        return self.matrix.to("cpu")

    @functools.cached_property
    def counts(self) -> Counts:
        squares = gram.squared_lengths(self.host_indptr.numpy(), None)
        return Counts(
            *map(
                math.fsum,
                zip(*self.ranks.gather((self.stored.shape[0], self.stored.values.numel(), squares)), strict=True),
            )
        )

    def block(self, span: Span, dtype: torch.dtype) -> Block:
        if not self.is_sparse:
            return dense_block(self.stored, span, dtype)
        rows = sparse_rows(self.stored, span, self.host_indptr)
        if self.on_host or not isinstance(span, slice):
            return SparseBlock(rows, self.backend, dtype)

        def transpose() -> Matrix:
            if (span.start, span.stop) not in self._transposes:
                self._transposes[span.start, span.stop] = reference.transposed(rows)
            return self._transposes[span.start, span.stop]

        return SparseBlock(rows, self.backend, dtype, transpose)

    def times(self, weight: Values, index: Values | None = None) -> Values:
        """Return ``X @ weight``, or ``X[index] @ weight``."""
        return self.backend.gather(self.matrix, as_tensor(weight), None if index is None else as_tensor(index))

    def transposed_times(self, coefficients: Values) -> Values:
        """Return ``Xᵀ @ coefficients``."""
        return self.ranks.sum(self.own_transposed_times(coefficients))

    def chunked_transposed_times(self, coefficients: Tensor) -> Tensor:
        """Return ``Xᵀ @ coefficients`` without a copy of a matrix in half precision."""
        n, total = len(coefficients), coefficients.new_zeros(coefficients.shape[1], self.width)
        for span in spans_of(n, n if self.is_sparse else rows_at_a_time(self.stored)):
            self.block(span, total.dtype).add_transposed_times(total, coefficients[span])
        return self.ranks.sum(total).T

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

    def rows_on_host(self, index: Array) -> tuple[Matrix, Array]:
        """Return a matrix that the Numba kernels can read, and the places in it of these few rows."""
        if self.stored.values.is_cpu and not self.is_half:
            return self.stored, index
        block = self.block(_arrays.upload(index, self.stored.values), self.dtype)
        matrix = block.matrix if isinstance(block, SparseBlock) else Matrix.from_dense(block.rows)
        return matrix.to("cpu"), np.arange(len(index))

    # This rank's share of the sums, which is all that another kind of operator has to provide.

    def own_transposed_times(self, coefficients: Values) -> Values:
        coefficients = as_tensor(coefficients)
        if not self.is_sparse:
            return self.backend.scatter(self.matrix, coefficients)
        block = self.block(slice(0, len(coefficients)), coefficients.dtype)
        assert isinstance(block, SparseBlock)
        return block.transposed_times(coefficients.contiguous())

    def own_column_squares(self, weights: Values) -> Values:
        weights = as_tensor(weights)
        n, total = len(weights), weights.new_zeros(1, self.width)
        for span in spans_of(n, n if self.is_sparse else rows_at_a_time(self.stored)):
            self.block(span, weights.dtype).squared().add_transposed_times(total, weights[span, None])
        return total[0]

    def own_column_support(self, weights: Array) -> Array:
        """Return the sum of ``weights`` over the rows in which each column of a sparse matrix is not 0."""
        if self.stored.values.is_cpu:
            return statistics.column_support(self.matrix, weights)
        pattern = self.stored._replace(values=(self.stored.values != 0).to(self.dtype))
        factors = torch.from_numpy(weights[:, None]).to(_arrays.working_dtype(pattern.values.device))
        return _arrays.to_host(self.backend.scatter(pattern, factors.to(pattern.values.device)))[:, 0]

    def own_gram(self, rows: Values, weights: Values) -> Values:
        rows, weights = as_tensor(rows), as_tensor(weights)
        total = weights.new_zeros(self.width + 1, self.width + 1)
        length = max(1, _DENSE_BLOCK // len(total))
        for index, part in zip(rows.split(length), weights.split(length), strict=True):
            block = torch.nn.functional.pad(self.block(index, total.dtype).dense(), (0, 1), value=1.0)
            total.addmm_(block.T, block * part[:, None])
        return total

    def _take_columns(self, features: Values) -> Matrix:
        return reference.take_columns(self.matrix, as_tensor(features))

    def _own_squares(self, weights: Values) -> Values:
        return _arrays.namespace(weights).concatenate([self.own_column_squares(weights), weights.sum().reshape(1)])


class HostOperator(Operator):
    """The same on NumPy arrays, through the Numba kernels."""

    on_host = True

    @functools.cached_property
    def _rows(self) -> Rows:
        return as_rows(self.matrix)

    def __reduce__(self) -> tuple[type, tuple[Matrix, Array, Ranks, str]]:
        # The rows are views of the matrix, which a pickle would store a second time.
        return type(self), (self.stored, self.squared_norms, self.ranks, self.backend_name)

    def times(self, weight: Values, index: Values | None = None) -> Values:
        if not weight.any():
            return np.zeros((self.matrix.shape[0] if index is None else len(index), weight.shape[1]))
        return linear.times(self._rows, to_host(weight), None if index is None else to_host(index))

    def own_transposed_times(self, coefficients: Values) -> Values:
        return linear.transposed_times(self._rows, self.width, to_host(coefficients))

    def own_column_squares(self, weights: Values) -> Values:
        if self.is_half:
            return to_host(super().own_column_squares(weights))
        return statistics.column_squares(self.matrix, to_host(weights))

    def own_gram(self, rows: Values, weights: Values) -> Values:
        return gram.gram(self._rows, self.width + 1, to_host(rows), to_host(weights))

    def _take_columns(self, features: Values) -> Matrix:
        return columns.take_columns(self.matrix, to_host(features))
