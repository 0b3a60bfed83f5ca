"""The sums over the rows that least squares needs, with a bound on their rounding."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torch_erm_kernels.cpu import tiles
from torch_erm_kernels.cpu.gram import BLAS_ADVANTAGE, add_upper_product, mirror_upper
from torch_erm_kernels.cpu.products import DEPTH, add_product
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.interface import Array

from .._support._arrays import to_host
from ..data._blocks import spans_of
from ._objective import Objective

# A block of rows has about this many entries, and so stays in the cache for its second product.
_BLOCK = 1 << 18
_FEWEST_ROWS = 512
_MOST_ROWS = 4096
# Where nothing is copied, longer products run faster.
_ROWS_IN_PLACE = 2048
# Beside the additions, each term has a few roundings of its own.
_OTHER_ROUNDINGS = 8


class Sums(NamedTuple):
    """Weighted by the sample weights. ``a`` is a row with a 1 appended, and ``y`` its targets.

    Attributes:
        gram, cross, squares: Of ``a aᵀ``, ``a yᵀ`` and ``y²``.
        row_errors, target_errors: The rounding in a sum is at most the product of these for its two factors.
    """

    gram: Array
    cross: Array
    squares: Array
    row_errors: Array
    target_errors: Array

    def without(self, part: Sums) -> Sums:
        """Return the sums over the other rows, with their sample weights raised to sum to 1 again."""
        scale = 1 / (self.gram[-1, -1] - part.gram[-1, -1])
        sums = ((own - theirs) * scale for own, theirs in zip(self[:3], part[:3], strict=True))
        errors = (np.hypot(own, theirs) * scale for own, theirs in zip(self[3:], part[3:], strict=True))
        return Sums(*sums, *errors)


def sums_of(objective: Objective, rows: Array | None = None, dtype: torch.dtype = torch.float64) -> Sums:
    """Sum over ``rows`` or all, with the products of wide rows in ``dtype``."""
    data = objective.data
    n, _, squared_lengths = data.counts
    is_sparse = data.is_sparse and squared_lengths / n / 2 < data.width**2 / BLAS_ADVANTAGE + 3 * data.width
    if is_sparse or data.width + objective.num_outputs < tiles.WIDEST:
        dtype = torch.float64
        gram, cross, squares, additions = (_by_entries if is_sparse else _by_tiles)(objective, rows)
    else:
        gram, cross, squares, additions = _by_blocks(objective, rows, dtype)
    share = (additions + _OTHER_ROUNDINGS) * torch.finfo(dtype).eps / 2
    return Sums(gram, cross, squares, np.sqrt(share * gram.diagonal()), np.sqrt(share * squares))


def _by_entries(objective: Objective, rows: Array | None) -> tuple[Array, Array, Array, int]:
    sample_weight, targets = objective.host_sample_weight, to_host(objective.targets)
    if rows is not None:
        sample_weight = sample_weight * np.bincount(rows, minlength=len(sample_weight))
    counted, weighted = np.flatnonzero(sample_weight), sample_weight[:, None] * targets
    gram = to_host(objective.data.own_gram(counted, sample_weight[counted]))
    return gram, to_host(objective.data.moments(weighted)), np.einsum("jc,jc->c", weighted, targets), len(counted)


def _by_tiles(objective: Objective, rows: Array | None) -> tuple[Array, Array, Array, int]:
    d, k = objective.data.width, objective.num_outputs
    sample_weight = objective.host_sample_weight if rows is None else objective.host_sample_weight[rows]
    rows = np.arange(objective.num_examples) if rows is None else rows
    whole = tiles.gram(as_rows(objective.data.matrix), d + k + 1, rows, sample_weight, to_host(objective.targets))
    own = np.append(np.arange(d), d + k)
    return whole[own].take(own, 1), whole[own, d:-1], whole.diagonal()[d:-1], tiles.ROWS + len(rows) // tiles.ROWS


def _by_blocks(objective: Objective, rows: Array | None, dtype: torch.dtype) -> tuple[Array, Array, Array, int]:
    data, d, k = objective.data, objective.data.width, objective.num_outputs
    count = objective.num_examples if rows is None else len(rows)
    is_in_place = rows is None and not objective.is_weighted and data.dtype == dtype and data.stored.centres is None
    length = _ROWS_IN_PLACE if is_in_place else min(max(_BLOCK // (d + k), _FEWEST_ROWS), _MOST_ROWS)
    upper, cross, means, levels, squares = (
        torch.zeros(shape, dtype=dtype, device="cpu") for shape in ((d, d), (d, k), d, k, k)
    )
    roots = (
        objective.sample_weight_tensor.sqrt()
        if objective.is_weighted
        else torch.ones_like(objective.sample_weight_tensor)
    ).to(dtype)
    for part in spans_of(count, length):
        span = part if rows is None else torch.from_numpy(rows[part])
        block, targets, own = data.block(span, dtype).dense(), objective.coded_targets.rows(span, dtype), roots[span]
        if objective.is_weighted:
            block, targets = block * own[:, None], targets * own[:, None]
        add_upper_product(upper, block)
        add_product(cross, block.T, targets)
        means += own @ block
        levels += own @ targets
        squares += torch.from_numpy(np.einsum("jc,jc->c", targets.numpy(), targets.numpy()))
    scale = 1.0 if objective.is_weighted else float(objective.host_sample_weight[0])
    gram = np.empty((d + 1, d + 1))
    gram[:-1, :-1] = mirror_upper(upper).numpy()
    gram[-1, :-1] = gram[:-1, -1] = means.numpy()
    gram *= scale
    gram[-1, -1] = objective.host_sample_weight[slice(None) if rows is None else rows].sum()
    sums = (each.double().numpy() * scale for each in (torch.cat([cross, levels[None]]), squares))
    additions = min(length, count) + count // length + count // DEPTH
    return gram, *sums, additions  # type: ignore[return-value]
