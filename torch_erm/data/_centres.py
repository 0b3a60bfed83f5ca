"""Which columns to centre, and on what. Any centre is a valid change of variables, so a few rows can decide."""

from __future__ import annotations

import numpy as np
import torch

from torch_erm_kernels import Matrix
from torch_erm_kernels.cpu import linear, statistics
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.interface import Array

from ._ranks import Ranks

_SAMPLE = 64
# Centring pays once the means make up this share of the rows' squared norms, or one mean is so many spreads from 0.
_SHARE_OF_NORMS = 1 / 3
_FAR = 8
# From here on, a Hessian or a product with the column starts to lose digits that matter.
_VERY_FAR = 100


def centres_for(
    matrix: Matrix, mass: Array, mean_squared_norm: float, ranks: Ranks, *, only_if_needed: bool
) -> Array | None:
    """Return each column's centre, or ``None`` if centring would gain little.

    A sparse column is centred only if every example that counts has an entry in it, so no zero is filled in. The mean
    of any other is at most about √n times its spread.
    """
    sample = _spread_rows(mass)
    first = next(row for row in ranks.gather(_dense_row(matrix, sample[0]) if len(sample) else None) if row is not None)
    chosen = np.zeros(len(mass))
    chosen[sample] = 1
    count = ranks.sum(float(len(sample)))
    is_full = np.True_
    if matrix.indices is not None:
        is_full = ranks.sum(statistics.column_support(matrix, chosen)) == count
        if not is_full.any():
            return None
    # Measured from one of its own values, a constant column comes out as exactly 0, however large it is.
    offsets = matrix._replace(centres=torch.from_numpy(first))
    sums = linear.transposed_times(as_rows(offsets), len(first), np.ones((len(sample), 1)), sample)[:, 0]
    means, squares = ranks.sum(np.stack([sums, statistics.column_squares(offsets, chosen)])) / count
    centres, variances = (first + means) * is_full, np.maximum(squares - means**2, 0)
    is_far = centres**2 > (_VERY_FAR if only_if_needed else _FAR) ** 2 * variances
    if not is_far.any() and (only_if_needed or (centres**2).sum() <= _SHARE_OF_NORMS * mean_squared_norm):
        return None
    if matrix.indices is not None:
        counted = (mass > 0).astype(np.float64)
        centres *= ranks.sum(statistics.column_support(matrix, counted)) == ranks.sum(float(counted.sum()))
    return centres if centres.any() else None


def _spread_rows(mass: Array) -> Array:
    """Return a few rows, evenly spread over the mass."""
    sums = mass.cumsum()
    if not sums[-1] > 0:
        return np.empty(0, dtype=np.int64)
    return np.unique(sums.searchsorted((np.arange(_SAMPLE) + 0.5) * (sums[-1] / _SAMPLE)))


def _dense_row(matrix: Matrix, row: int) -> Array:
    start, stop = matrix.indptr.numpy()[row : row + 2]
    dense = np.zeros(matrix.shape[1])
    dense[slice(None) if matrix.indices is None else matrix.indices.numpy()[start:stop]] = matrix.values.numpy()[
        start:stop
    ]
    return dense
