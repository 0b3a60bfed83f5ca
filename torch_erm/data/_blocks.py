"""Some rows of a matrix in one precision, for work that never holds an array over all examples and outputs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_erm_kernels import Backend, Matrix
from torch_erm_kernels.cpu.products import add_product, product
from torch_erm_kernels.reference.linear import entries_of

# A run of rows, or their numbers.
Span: TypeAlias = slice | Tensor


def spans_of(count: int, length: int) -> Iterator[slice]:
    """Split ``range(count)`` into equal runs of at most ``length``."""
    parts = -(-count // max(length, 1))
    return itertools.starmap(slice, itertools.pairwise(count * part // max(parts, 1) for part in range(parts + 1)))


class DenseBlock(NamedTuple):
    rows: Tensor

    def times(self, weight: Tensor) -> Tensor:
        return product(self.rows, weight)

    def add_transposed_times(self, total: Tensor, coefficients: Tensor) -> None:
        """Add ``coefficientsᵀ @ rows`` to ``total``, which is outputs × features."""
        if total.is_cpu and len(total) < total.shape[1]:
            # The product copies its right factor, which should be the narrower.
            total += product(self.rows.T, coefficients).T
        else:
            add_product(total, coefficients.T, self.rows)

    def squared(self) -> DenseBlock:
        return DenseBlock(self.rows.square())

    def dense(self) -> Tensor:
        return self.rows

    def columns(self, features: Tensor) -> Tensor:
        return self.rows.index_select(1, features)


class SparseBlock(NamedTuple):
    """Its values keep their precision. Products take that of the other factor.

    Attributes:
        transpose: Returns a stored one, whose gather needs no atomic additions, and so is deterministic.
    """

    matrix: Matrix
    backend: Backend
    dtype: torch.dtype
    transpose: Callable[[], Matrix] | None = None

    def times(self, weight: Tensor) -> Tensor:
        return self.backend.gather(self.matrix, weight.contiguous())

    def add_transposed_times(self, total: Tensor, coefficients: Tensor) -> None:
        total += self.transposed_times(coefficients.contiguous()).T

    def transposed_times(self, coefficients: Tensor) -> Tensor:
        if self.transpose is None:
            return self.backend.scatter(self.matrix, coefficients)
        return self.backend.gather(self.transpose(), coefficients)

    def squared(self) -> SparseBlock:
        def square(matrix: Matrix) -> Matrix:
            return matrix._replace(values=matrix.written_out().values.to(self.dtype).square(), centres=None)

        transpose = self.transpose
        return self._replace(matrix=square(self.matrix), transpose=transpose and (lambda: square(transpose())))

    def dense(self) -> Tensor:
        assert self.matrix.indices is not None
        return self._spread(self.matrix.indices.long(), self.matrix.shape[1])

    def columns(self, features: Tensor) -> Tensor:
        """Return some columns as a dense matrix. The others' entries go to a spare one, which spares a wait."""
        assert self.matrix.indices is not None
        count = len(features)
        places = features.new_full(self.matrix.shape[1:], count)
        places.index_copy_(0, features, torch.arange(count, device=features.device))
        return self._spread(places[self.matrix.indices], count + 1)[:, :-1]

    def _spread(self, columns: Tensor, width: int) -> Tensor:
        values, _, indptr, (count, _), *_ = self.matrix.written_out()
        rows = torch.repeat_interleave(indptr.diff(), output_size=len(values))
        return values.new_zeros(count, width, dtype=self.dtype).index_put_((rows, columns), values.to(self.dtype))


Block: TypeAlias = DenseBlock | SparseBlock


def dense_block(matrix: Matrix, span: Span, dtype: torch.dtype) -> DenseBlock:
    """A run of rows that has this precision already is not copied."""
    rows = matrix.values.view(matrix.shape)
    rows = rows[span] if isinstance(span, slice) else rows.index_select(0, span)
    return DenseBlock((rows if matrix.centres is None else rows.to(matrix.centres.dtype) - matrix.centres).to(dtype))


def sparse_rows(matrix: Matrix, span: Span, host_indptr: Tensor) -> Matrix:
    assert matrix.indices is not None
    if isinstance(span, slice):
        if span == slice(0, matrix.shape[0]):
            return matrix
        entries: Span = slice(int(host_indptr[span.start]), int(host_indptr[span.stop]))
        indptr = matrix.indptr[span.start : span.stop + 1] - int(host_indptr[span.start])
    else:
        entries = entries_of(matrix, span)[1]
        indptr = torch.nn.functional.pad((matrix.indptr[span + 1] - matrix.indptr[span]).cumsum(0), (1, 0))
    shape = len(indptr) - 1, matrix.shape[1]
    return matrix._replace(values=matrix.values[entries], indices=matrix.indices[entries], indptr=indptr, shape=shape)
