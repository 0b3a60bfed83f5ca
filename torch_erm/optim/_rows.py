"""The rows of a model with several layers, each with a matrix of its own, and the products with them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_erm_kernels import Backend, Matrix, get_backend
from torch_erm_kernels.interface import Entries

# Up to so many vectors meet sparse rows one at a time. In the cache that is several times as quick as all at once.
_FEW_VECTORS = 4


class Part(NamedTuple):
    """The entries that lie in a span of the columns, numbered from its start. Repeats in a row add up."""

    matrix: Matrix
    span: slice

    @property
    def table(self) -> Tensor:
        return self.matrix.values.view(self.matrix.shape)

    def row_numbers(self) -> Tensor:
        return torch.repeat_interleave(self.matrix.indptr.diff(), output_size=len(self.matrix.values))


def as_columns(vectors: Tensor) -> Tensor:
    """Return the transpose, in the layout in which ``Rows`` multiplies it soonest."""
    return vectors.T if len(vectors) <= _FEW_VECTORS else vectors.T.contiguous()


def squared(matrix: Matrix) -> Matrix:
    return matrix._replace(values=matrix.values.square())


class Rows:
    """``A``: the sum of some parts, with a last column of 1 if there is an intercept, and of 0 if not.

    Weights are (width + 1) × outputs. Dense products are in the data's own precision, as the loop's are.
    """

    def __init__(
        self, parts: Sequence[Part], has_constant: bool, backend: Backend, square: Callable[[Matrix], Matrix] = squared
    ) -> None:
        self.parts = parts
        self._has_constant = has_constant
        self._backend = backend
        self._square = square

    def __len__(self) -> int:
        return self.parts[0].matrix.shape[0]

    def squares(self) -> Rows:
        """Return the rows with every entry squared."""
        return self._with(self._square)

    def pattern(self) -> Rows:
        """Return the rows with 1 for every entry that is stored."""
        return self._with(lambda matrix: matrix._replace(values=torch.ones_like(matrix.values)))

    def in_precision(self, dtype: torch.dtype) -> Rows:
        return self._with(lambda matrix: matrix._replace(values=matrix.values.to(dtype)))

    def to(self, device: torch.device) -> Rows:
        if self.parts[0].matrix.values.device == device:
            return self
        parts = [Part(matrix.to(device), span) for matrix, span in self.parts]
        return Rows(parts, self._has_constant, get_backend("auto", device))

    def times(self, weight: Tensor) -> Tensor:
        total = functools.reduce(Tensor.add_, (self._times(part, weight[part.span]) for part in self.parts))
        return total.add_(weight[-1]) if self._has_constant else total

    def add_transposed_times(self, total: Tensor, coefficients: Tensor) -> None:
        for part in self.parts:
            if part.matrix.indices is None:
                total[part.span] += (coefficients.to(part.table.dtype).T @ part.table).T
            else:
                for own, out in zip(_split_like(coefficients, total), _split_like(total, total), strict=True):
                    self._backend.add_scatter(part.matrix, own.to(out.dtype).contiguous(), out[part.span])
        if self._has_constant:
            total[-1] += coefficients.sum(0)

    def transposed_entries(self, coefficients: Tensor) -> Entries:
        """Return ``Aᵀ coefficients`` without its last row, at the cost of the entries alone."""
        columns, values = [], []
        for part in self.parts:
            if part.matrix.indices is None:
                columns.append(torch.arange(part.span.start, part.span.stop, device=coefficients.device))
                values.append(part.table.T.to(coefficients.dtype) @ coefficients)
            else:
                columns.append(part.matrix.indices.long() + part.span.start)
                values.append(coefficients[part.row_numbers()].mul_(part.matrix.values[:, None]))
        return Entries(torch.cat(columns), None, torch.cat(values))

    def dense(self, width: int) -> Tensor:
        rows = self.parts[0].matrix.values.new_zeros(len(self), width + 1)
        rows[:, -1] = float(self._has_constant)
        for part in self.parts:
            if part.matrix.indices is None:
                rows[:, part.span] += part.table
            else:
                places = part.row_numbers(), part.matrix.indices.long() + part.span.start
                rows.index_put_(places, part.matrix.values, accumulate=True)
        return rows

    def _with(self, change: Callable[[Matrix], Matrix]) -> Rows:
        return Rows([Part(change(matrix), span) for matrix, span in self.parts], self._has_constant, self._backend)

    def _times(self, part: Part, weight: Tensor) -> Tensor:
        if part.matrix.indices is None:
            # With few outputs, BLAS is up to three times as quick this way round.
            return (weight.to(part.table.dtype).T @ part.table.T).T.to(weight.dtype)
        products = [self._backend.gather(part.matrix, own) for own in _split_like(weight, weight)]
        return products[0] if len(products) == 1 else torch.cat(products, 1)


def _split_like(tensor: Tensor, by_column: Tensor) -> Sequence[Tensor]:
    """Return the tensor whole if ``by_column`` is contiguous, and otherwise each of its columns."""
    return [tensor] if by_column.is_contiguous() else tensor.split(1, 1)
