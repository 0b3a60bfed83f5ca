"""A stand-in for all the outputs' Hessians that costs one of them.

Output ``c`` has ``size_c (Σ_c + mean_c mean_cᵀ) + λ``, where the mean and the covariance weigh the rows by their
curvature. Each ``Σ_c`` is taken to be diagonal in the eigenvectors of their average, or for wide rows as it stands.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_erm_kernels.cpu.gram import add_upper_product, mirror_upper
from torch_erm_kernels.cpu.products import add_product, product

from ..._core._chunks import ChunkReader
from ..._core._objective import Objective
from ..._support._arrays import eigh
from ...data._blocks import Block, Span, spans_of

# Rows up to the first width always get a basis, and up to the second if its eigenvectors cost at most so many passes.
_NARROW = 512
_WIDEST = 4096
_WIDEST_ON_A_DEVICE = 2048
_PASSES_FOR_A_BASIS = 50
# Finding the eigenvectors takes as long as this multiple of d³ multiply-adds in a matrix product.
_EIGENVECTORS = 20
# They need this many bytes for each entry of the basis, and may take this share of the memory.
_BYTES_FOR_AN_ENTRY = 48
_SHARE_OF_MEMORY = 1 / 4
# A confident mistake has a slope but no curvature, and a step would take it far beyond the margin.
CURVATURE_OF_A_MISTAKE = 0.25
# An output's variances keep this share of the average, as it has few rows of its own.
_POOLED = 0.05
# In roundings of a covariance's diagonal, what is added to it.
_ROUNDINGS = 10


@dataclass
class ClassMetric:
    """Its tensors have a row for each output, or one for all. ``means`` are in the features' own coordinates."""

    basis: Tensor | None
    means: Tensor
    variances: Tensor
    sizes: Tensor
    ridge: float
    has_bias: bool

    def __post_init__(self) -> None:
        self.sizes = self.sizes.clamp(min=1e-12 * self.ridge + 1e-30)
        self._scales = (self.sizes * self.variances).add_(self.ridge + 1e-30).reciprocal_()
        if not self.has_bias:
            # By Sherman and Morrison, what the missing bias would have had as its slope.
            self._pulled = self._divided(self.means)
            self._stiffness = (self._pulled * self.means).sum(1, keepdim=True) + 1 / self.sizes

    @property
    def leverage_of_the_mean(self) -> float:
        """The product of the mean row, divided by the metric, with itself."""
        shares = 1.0 if self.has_bias else 1 - 1 / (self.sizes * self._stiffness)
        return float((shares / self.sizes).mean())

    @property
    def mean_leverage(self) -> float:
        """The same for a row, on average."""
        return float((self._scales * self.variances).sum(1).mean()) + self.leverage_of_the_mean

    def solve(self, gradient: Tensor) -> Tensor:
        """Divide by the metric. The last two axes are outputs × (features + 1)."""
        of_weight, of_bias = gradient[..., :-1], gradient[..., -1:]
        if not self.has_bias:
            of_bias = (of_weight * self._pulled).sum(-1, keepdim=True) / self._stiffness
        weight = self._divided(torch.addcmul(of_weight, self.means, of_bias, value=-1))
        if not self.has_bias:
            return torch.nn.functional.pad(weight, (0, 1))
        return torch.cat([weight, of_bias / self.sizes - (weight * self.means).sum(-1, keepdim=True)], -1)

    def sketch(self, noise: Tensor) -> Tensor:
        """Turn white noise, features × some, into directions whose products with a centred row show its leverage."""
        scaled = self._scales.mean(0).sqrt()[:, None] * noise
        return scaled if self.basis is None else self.basis @ scaled

    def _divided(self, rows: Tensor) -> Tensor:
        if self.basis is None:
            return rows * self._scales
        # Each product has the basis as its left factor, which is not copied.
        rotated = product(self.basis.T, rows.flatten(0, -2).T).T.reshape(rows.shape).mul_(self._scales)
        return product(self.basis, rotated.flatten(0, -2).T).T.reshape(rows.shape)


def work_of_a_pass(objective: Objective) -> float:
    """In the multiply-adds of a matrix product, which take a tenth of the time of sparse ones."""
    rows, entries, _ = objective.data.counts
    return objective.num_outputs * (entries * (20 if objective.data.is_sparse else 2) + 100 * rows) + 20 * entries


def has_basis(objective: Objective) -> bool:
    d = objective.data.width
    if _BYTES_FOR_AN_ENTRY * d**2 > _SHARE_OF_MEMORY * objective.chunk_bytes:
        return False
    if not objective.sample_weight_tensor.is_cpu:
        return d <= _WIDEST_ON_A_DEVICE
    return d <= _NARROW or (d <= _WIDEST and _EIGENVECTORS * d**3 <= _PASSES_FOR_A_BASIS * work_of_a_pass(objective))


def work_of_a_fit(objective: Objective, rows: float) -> float:
    """In passes."""
    # On a device it is the number of operations that counts.
    if not has_basis(objective) or not objective.sample_weight_tensor.is_cpu:
        return 1.5
    d, rows = objective.data.width, min(rows, objective.data.counts.rows)
    return 3 * rows / objective.data.counts.rows + (2 * rows + _EIGENVECTORS * d) * d**2 / work_of_a_pass(objective)


class Curvatures:
    """Some rows, ``index`` or all, with their curvatures at ``x`` times ``weights``."""

    def __init__(self, reader: ChunkReader, x: Tensor, index: Tensor | None, weights: Tensor) -> None:
        self.reader = reader
        self._predict = reader.predictor(x)
        self._index = index
        self._weights = weights.to(x.dtype)[:, None]

    def __iter__(self) -> Iterator[tuple[Block, Tensor]]:
        reader, objective = self.reader, self.reader.objective
        length = reader.rows_at_a_time
        if objective.data.is_sparse and has_basis(objective):
            length = max(1, length * objective.num_outputs // (objective.num_outputs + objective.data.width))
        for part in spans_of(len(self._weights), length):
            span = part if self._index is None else self._index[part]
            block = objective.data.block(span, reader.dtype)
            yield block, curvatures_at(reader, span, self._predict, block, is_wary=True) * self._weights[part]


def curvatures_at(
    reader: ChunkReader, span: Span, predict: Callable[[Block], Tensor], block: Block, *, is_wary: bool
) -> Tensor:
    """Return the curvatures of a block's losses, or one number for all. A wary one allows for confident mistakes."""
    loss = reader.objective.loss
    if loss.has_constant_curvature:
        return reader.objective.sample_weight_tensor.new_full((1, 1), loss.smoothness, dtype=reader.dtype)
    predictions = predict(block)
    derivatives = reader.terms(span, predictions)[1]
    # A softmax's curvature follows from its derivative alone.
    targets = predictions if loss.couples_outputs else reader.targets(span)
    curvatures = reader.formulas.curvature(predictions, targets, derivatives)
    if not loss.is_classification:
        # Far from its target, a robust loss is below the parabola that has its slope there and is flat at the target.
        return torch.maximum(curvatures, (derivatives / (predictions - targets)).nan_to_num_(0.0, 0.0, 0.0))
    return (
        torch.maximum(curvatures, derivatives.abs_().mul_(CURVATURE_OF_A_MISTAKE).clamp_(max=loss.smoothness))
        if is_wary
        else curvatures
    )


def fit_metric(curvatures: Curvatures, x: Tensor, *, are_alike: bool) -> ClassMetric:
    """``are_alike`` says that the outputs' curvatures differ by factors alone, as they do at zero weights."""
    objective = curvatures.reader.objective
    groups = 1 if objective.loss.has_constant_curvature else objective.num_outputs
    fit = _in_a_basis if has_basis(objective) else _as_they_stand
    basis, means, variances, sizes = fit(curvatures, x.new_zeros(groups, x.shape[1] - 1), are_alike or groups == 1)
    ridge = objective.penalty.strong_convexity
    # Without a penalty, a direction that the rows lack would have no curvature at all.
    least = torch.finfo(x.dtype).eps ** 2 * objective.mean_squared_norm * (not ridge)
    return ClassMetric(basis, means, variances + least, sizes, ridge, objective.fit_intercept)


_Parts = tuple[Tensor | None, Tensor, Tensor, Tensor]


def _as_they_stand(curvatures: Curvatures, sums: Tensor, are_alike: bool) -> _Parts:
    squares, sizes = torch.zeros_like(sums), sums.new_zeros(len(sums), 1)
    for block, row_curvatures in curvatures:
        block.add_transposed_times(sums, row_curvatures)
        block.squared().add_transposed_times(squares, row_curvatures)
        sizes += row_curvatures.sum(0)[:, None]
    sums, squares, sizes = map(curvatures.reader.objective.ranks.sum, (sums, squares, sizes))
    means, squares = sums / sizes.clamp(min=1e-30), squares / sizes.clamp(min=1e-30)
    return (
        None,
        means,
        torch.maximum(squares - means.square(), _ROUNDINGS * torch.finfo(sums.dtype).eps * squares),
        sizes,
    )


def _in_a_basis(curvatures: Curvatures, sums: Tensor, are_alike: bool) -> _Parts:
    objective, d = curvatures.reader.objective, sums.shape[1]
    gram, sizes = sums.new_zeros(d, d), sums.new_zeros(len(sums), 1)
    centre = None
    for block, row_curvatures in curvatures:
        rows, totals = block.dense(), row_curvatures.sum(1, keepdim=True)
        if centre is None:
            # Any centre near the rows keeps their offsets from swamping their spread. All ranks need the same.
            centre = objective.ranks.sum(totals.T @ rows) / objective.ranks.sum(totals.sum()).clamp(min=1e-30)
        rows = rows - centre
        add_product(sums, row_curvatures.T, rows)
        add_upper_product(gram, rows.mul_(totals.sqrt()))
        sizes += row_curvatures.sum(0)[:, None]
    assert centre is not None
    gram, sums, sizes = map(objective.ranks.sum, (mirror_upper(gram), sums, sizes))
    sizes, precise = sizes.clamp(min=1e-30), objective.sample_weight_tensor.dtype
    offsets = sums / sizes
    gram.diagonal().mul_(1 + _ROUNDINGS * torch.finfo(sums.dtype).eps * d**0.5)
    within = (gram.to(precise) - sums.T.to(precise) @ offsets.to(precise)).nan_to_num_(0.0, 0.0, 0.0)
    values, vectors = eigh(within)
    basis = torch.nn.functional.hardshrink(vectors, 1e-15).to(sums.dtype)
    pooled = (values.abs() / sizes.sum()).to(sums.dtype)[None]
    if are_alike:
        return basis, offsets + centre, pooled, sizes
    squares = torch.zeros_like(sums)
    for block, row_curvatures in curvatures:
        add_product(squares, row_curvatures.T, product(block.dense() - centre, basis).square_())
    own = (objective.ranks.sum(squares) / sizes - (offsets @ basis).square()).clamp(min=0)
    return basis, offsets + centre, own.lerp(pooled, _POOLED), sizes
