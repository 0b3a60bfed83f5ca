"""Which columns to centre, and on what. Any centre is a valid change of variables, so a few rows can decide."""

from __future__ import annotations

import numpy as np

from torch_erm_kernels import Matrix
from torch_erm_kernels.interface import Array

from ._operator import Operator
from ._ranks import Ranks

_SAMPLE = 64
# Of long rows, fewer will do.
_LONG = 2000
_SAMPLE_OF_LONG_ROWS = 12
# Centring pays once the means make up this share of the rows' squared norms, or one mean is so many spreads from 0.
_SHARE_OF_NORMS = 1 / 3
_FAR = 8
# From here on, a Hessian or a product with the column starts to lose digits that matter.
_VERY_FAR = 100


def centres_for(
    data: Operator, sample_weight: Array, mean_squared_norm: float, *, only_if_needed: bool
) -> Array | None:
    """Return each column's centre, or ``None`` if centring would gain little.

    A sparse column is centred only if every example that counts has an entry in it, so no zero is filled in. The mean
    of any other is at most about √n times its spread.
    """
    sample, ranks = _spread_rows(sample_weight, _SAMPLE_OF_LONG_ROWS if data.width > _LONG else _SAMPLE), data.ranks
    matrix, sample = data.rows_on_host(sample)
    if matrix.indices is not None:
        # Only the columns of one of the rows can be full.
        candidates = np.sort(_first(ranks, _columns_of(matrix, sample[0]) if len(sample) else None))
        rows = _dense_sample(matrix, sample, candidates)
        is_full = ranks.sum((rows == 0).sum(0)) == 0
        candidates, rows = candidates[is_full], rows[:, is_full]
    else:
        candidates, rows = np.arange(matrix.shape[1]), matrix.values.numpy().reshape(matrix.shape)[sample]
    if not len(candidates):
        return None
    # Measured from one of its own values, a constant column comes out as exactly 0, however large it is.
    first = _first(ranks, rows[0].astype(np.float64) if len(rows) else None)
    offsets = rows - first
    counts, sums = zip(
        *ranks.gather((len(rows), [offsets.sum(0), np.einsum("ji,ji->i", offsets, offsets)])), strict=True
    )
    means, squares = np.sum(sums, 0) / sum(counts)
    chosen = first + means
    variances = np.maximum(squares - means**2, 0)
    is_far = chosen**2 > (_VERY_FAR if only_if_needed else _FAR) ** 2 * variances
    if is_far.any() and (usual := variances[variances > 0]).size:
        # A rare feature that has been standardised looks constant in a sample, but small.
        is_far &= (variances > 0) | (chosen**2 > np.median(usual))
    if not is_far.any() and (only_if_needed or (chosen**2).sum() <= _SHARE_OF_NORMS * mean_squared_norm):
        return None
    centres = np.zeros(matrix.shape[1])
    centres[candidates] = chosen
    if matrix.indices is not None:
        counted = (sample_weight > 0).astype(np.float64)
        centres *= ranks.sum(data.own_column_support(counted)) == ranks.sum(float(counted.sum()))
    return centres if centres.any() else None


def _first(ranks: Ranks, own: Array | None) -> Array:
    return next(each for each in ranks.gather(own) if each is not None)


def _spread_rows(sample_weight: Array, count: int) -> Array:
    """Return a few rows, evenly spread over the sample weight."""
    sums = sample_weight.cumsum()
    if not sums[-1] > 0:
        return np.empty(0, dtype=np.int64)
    return np.unique(sums.searchsorted((np.arange(count) + 0.5) * (sums[-1] / count)))


def _columns_of(matrix: Matrix, row: int) -> Array:
    assert matrix.indices is not None
    start, stop = matrix.indptr.numpy()[row : row + 2]
    return matrix.indices.numpy()[start:stop]


def _dense_sample(matrix: Matrix, rows: Array, columns: Array) -> Array:
    """Return some rows of a sparse matrix in some sorted columns."""
    assert matrix.indices is not None
    dense, indptr = np.zeros((len(rows), len(columns))), matrix.indptr.numpy()
    if dense.size:
        lengths = indptr[rows + 1] - indptr[rows]
        places = np.repeat(np.arange(len(rows)), lengths)
        positions = np.arange(len(places)) + (indptr[rows + 1] - lengths.cumsum())[places]
        indices = matrix.indices.numpy()[positions]
        found = columns.searchsorted(indices).clip(max=len(columns) - 1)
        is_kept = columns[found] == indices
        dense[places[is_kept], found[is_kept]] = matrix.values.numpy()[positions[is_kept]]
    return dense
