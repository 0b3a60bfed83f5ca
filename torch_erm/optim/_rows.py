"""The products that a metric is fitted by."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_erm_kernels import Matrix
from torch_erm_kernels.reference.linear import dense_rows, entries_of

from .._core._objective import Objective

# Dense rows are squared this many entries at a time.
_BLOCK = 1 << 18


class DenseBatch(NamedTuple):
    """Some rows, without the constant."""

    rows: Tensor

    def times(self, weight: Tensor, dtype: torch.dtype) -> Tensor:
        return self.rows.to(dtype) @ weight.to(dtype)

    def transposed_times(self, coefficients: Tensor) -> tuple[None, Tensor]:
        return None, self.rows.to(coefficients).T @ coefficients


class SparseBatch(NamedTuple):
    """The same as a list of entries. A product takes no longer for columns that are not among them."""

    length: int
    examples: Tensor
    columns: Tensor
    values: Tensor

    def times(self, weight: Tensor, dtype: torch.dtype) -> Tensor:
        terms = weight[self.columns].to(dtype) * self.values.to(dtype)
        return terms.new_zeros(self.length, weight.shape[1]).index_add_(0, self.examples, terms)

    def transposed_times(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Return the columns that occur, and the product's rows for them."""
        used, places = self.columns.unique(return_inverse=True)
        terms = coefficients[self.examples] * self.values.to(coefficients)
        return used, terms.new_zeros(len(used), terms.shape[1]).index_add_(0, places, terms)


class Rows:
    """``A``, the rows with a 1 appended if there is an intercept, and a 0 if not. Weights are (d + 1) × outputs.

    Nothing here enters a proof, so products are in the data's own precision, as the loop's are.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._matrix = objective.data.matrix
        self.width = self._matrix.shape[1] + 1
        self.shape = self._matrix.shape
        self.is_sparse = self._matrix.indices is not None
        self.dtype = self._matrix.values.dtype
        self._constant = float(objective.fit_intercept)

    def times(self, weight: Tensor) -> Tensor:
        return self._times(self._matrix, weight)

    def transposed_times(self, coefficients: Tensor) -> Tensor:
        return self._transposed_times(self._matrix, coefficients)

    def squares_times(self, weight: Tensor) -> Tensor:
        """The same with every entry squared."""
        if self.is_sparse:
            return self._times(self._squares, weight)
        return torch.cat([self._times(Matrix.from_dense(block.square()), weight) for block in self._blocks()])

    def squares_transposed_times(self, coefficients: Tensor) -> Tensor:
        if self.is_sparse:
            return self._transposed_times(self._squares, coefficients)
        blocks = self._blocks()
        pairs = zip(blocks, coefficients.split(len(blocks[0])), strict=True)
        return functools.reduce(torch.add, (self._transposed_times(Matrix.from_dense(x.square()), c) for x, c in pairs))

    def support(self, values: Tensor) -> Tensor:
        """Return the sum of ``values`` over the rows that have an entry in each column."""
        return self._transposed_times(self._matrix._replace(values=(self._matrix.values != 0).to(self.dtype)), values)

    def dense(self, index: Tensor) -> Tensor:
        return torch.nn.functional.pad(dense_rows(self._matrix, index), (0, 1), value=self._constant)

    def batch(self, index: Tensor, *, is_sparse: bool) -> DenseBatch | SparseBatch:
        if not is_sparse:
            return DenseBatch(dense_rows(self._matrix, index))
        assert self._matrix.indices is not None
        examples, positions = entries_of(self._matrix, index)
        return SparseBatch(
            len(index), examples, self._matrix.indices[positions].long(), self._matrix.values[positions, None]
        )

    @functools.cached_property
    def empty_columns(self) -> Tensor:
        counts = self.support(torch.ones_like(self._objective.sample_weight_tensor)[:, None])
        return (counts[:-1, 0] == 0).nonzero()[:, 0]

    @functools.cached_property
    def _squares(self) -> Matrix:
        return self._matrix._replace(values=self._matrix.values.square())

    def _blocks(self) -> tuple[Tensor, ...]:
        return tuple(self._matrix.values.view(self._matrix.shape).split(max(1, _BLOCK // self.width)))

    def _times(self, matrix: Matrix, weight: Tensor) -> Tensor:
        own = weight[:-1].to(self.dtype).contiguous()
        products = (
            self._objective.data.backend.gather(matrix, own)
            if self.is_sparse
            else matrix.values.view(matrix.shape) @ own
        )
        return products.to(weight.dtype).add_(weight[-1], alpha=self._constant)

    def _transposed_times(self, matrix: Matrix, coefficients: Tensor) -> Tensor:
        own = coefficients.to(self.dtype).contiguous()
        products = (
            self._objective.data.backend.scatter(matrix, own)
            if self.is_sparse
            else (own.T @ matrix.values.view(matrix.shape)).T
        )
        return torch.cat([products.to(coefficients.dtype), self._constant * coefficients.sum(0, keepdim=True)])
