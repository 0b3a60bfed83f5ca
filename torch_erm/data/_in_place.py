"""Checks, in torch, on what the Numba kernels cannot read: a matrix on a device, or one in half precision."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_erm_kernels import Matrix
from torch_erm_kernels.interface import Array

from .._support._arrays import working_dtype
from ._blocks import dense_block, spans_of

# Entries that are widened at a time: within the cache, or enough to keep a device busy.
_ON_HOST = 1 << 18
_ON_DEVICE = 1 << 24


def rows_at_a_time(matrix: Matrix) -> int:
    return max(1, (_ON_HOST if matrix.values.is_cpu else _ON_DEVICE) // matrix.shape[1])


def row_squares(matrix: Matrix) -> Array:
    n, dtype = matrix.shape[0], working_dtype(matrix.values.device)
    totals = matrix.values.new_zeros(n, dtype=dtype)
    if matrix.indices is None:
        for span in spans_of(n, rows_at_a_time(matrix)):
            totals[span] = torch.linalg.vector_norm(dense_block(matrix, span, dtype).rows, dim=1).square_()
    else:
        rows = torch.repeat_interleave(matrix.indptr.diff(), output_size=len(matrix.values))
        totals.index_add_(0, rows, matrix.written_out().values.to(dtype).square())
    return totals.cpu().double().numpy()


def from_sparse_tensor(X: Tensor) -> Matrix | None:
    """Return ``None`` unless X is sound and of plain floats. Rows that are in order are not copied."""
    if X.dense_dim() or X.dtype not in (torch.float32, torch.float64):
        return None
    n, d = X.shape
    if X.layout == torch.sparse_coo:
        values, (rows, columns) = X._values(), X._indices()
    elif X.layout == torch.sparse_csr:
        values, columns = X.values(), X.col_indices()
        rows = _expanded(X.crow_indices(), n, len(values))
    elif X.layout == torch.sparse_csc:
        values, rows = X.values(), X.row_indices()
        columns = _expanded(X.ccol_indices(), d, len(values))
    else:
        return None
    if rows is None or columns is None or not len(values) == len(rows) == len(columns):
        return None
    keys = rows.long() * d + columns
    is_outside = (rows < 0) | (rows >= n) | (columns < 0) | (columns >= d)
    is_unsound, is_unsorted = torch.stack([is_outside.any(), (keys.diff() <= 0).any()]).tolist()
    if is_unsound:
        return None
    if is_unsorted:
        keys, places = keys.unique(return_inverse=True)
        values = values.new_zeros(len(keys)).index_add_(0, places, values)
        columns = keys % d
    indptr = torch.searchsorted(keys, torch.arange(n + 1, device=keys.device) * d)
    return Matrix(values.contiguous(), columns.contiguous(), indptr, (n, d), int(indptr.diff().max()))


def _expanded(offsets: Tensor, length: int, count: int) -> Tensor | None:
    """Return each entry's run, if the offsets are sound."""
    own = offsets.cpu()
    if own.shape != (length + 1,) or own[0] != 0 or own[-1] != count or bool((own.diff() < 0).any()):
        return None
    return torch.repeat_interleave(offsets.diff().long(), output_size=count)
