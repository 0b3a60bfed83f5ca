"""A metric ``M``, close to each output's Hessian ``Aᵀ Diag(curvatures) A + λ``, that is cheap to divide a gradient by.

``curvatures`` are the examples' curvatures times their sample weights, as examples × outputs. The bias has no ``λ``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.cpu.gram import add_upper_product, importance_sample, mirror_upper

from .._support._arrays import eigh
from ._rows import Rows, as_columns

if TYPE_CHECKING:
    from ._source import Chunks, Source

# Up to this width the metric is full; for sparse rows only up to the second, as a step then costs its square.
_WIDEST_DENSE = 2100
_WIDEST_SPARSE = 600
# Each output has a basis of its own while all of them hold at most so many numbers.
_OWN_BASES = 200_000
# The Hessian is taken from this many rows for each column, or as many as cost this many multiply-adds.
_ROWS_FOR_A_COLUMN = 8
_WORK_FOR_A_SAMPLE = 1e8
# The least eigenvalue at a unit diagonal, in roundings of the data.
_LEAST_ROUNDINGS = 10
# Leverages come from this many random directions.
_SKETCHES = 16
# So many of wide rows' largest directions are found, for dense and for sparse ones. All but the last are taken out.
_RANK = 64
_SPARSE_DIRECTIONS = 3
# From so many weights on, one direction has to do.
_HUGE = 1 << 18
_FIRST_POWER_STEPS = 2
# A diagonal is damped until the examples' mean leverage is at most this, by up to so many times the penalty.
_MEAN_LEVERAGE = 0.1
_MOST_DAMPING = 128
# That mean is estimated from about so many entries of the diagonal.
_DIAGONAL_SAMPLE = 1 << 14
# An undamped diagonal is kept while its entries have changed by less than this share, but for a common factor.
_STALE_DIAGONAL = 0.25
# So many, at the least, are each output's own.
_OWN_DIRECTIONS = 3
# Samples and power steps both fall short of the largest eigenvalue.
_MARGIN = 1.3


class Metric(NamedTuple):
    """``M⁻¹ = basis (Diag(scales) - directionsᵀ directions) basisᵀ``. Wide rows have no basis.

    The first axis of each is the outputs', or has one entry for all of them.
    """

    scales: Tensor
    basis: Tensor | None = None
    directions: Tensor | None = None

    def to(self, like: Tensor) -> Metric:
        basis, directions = (part if part is None else part.to(like).contiguous() for part in self[1:])
        return Metric(self.scales.to(like).contiguous(), basis, directions)


class Fit(NamedTuple):
    """A metric, and what limits a step in it.

    Attributes:
        leverages: For each example, about the largest ``curvatures[j] a_jᵀ M⁻¹ a_j`` of its outputs.
        reaches: The same without ``curvatures``: how far a step on the example alone moves its own prediction.
        steepest: About the largest eigenvalue of ``M⁻¹`` times a Hessian.
        probe: Where the next search for that eigenvalue starts.
        visits: For wide sparse rows, two rows of sums over each column's examples: of leverages, and of counts.
    """

    metric: Metric
    leverages: Tensor
    reaches: Tensor
    steepest: float
    probe: Tensor | None = None
    visits: Tensor | None = None


class Fitting(NamedTuple):
    """What a metric is fitted to.

    Attributes:
        chunks: Makes a pass.
        counts: Gives the part of some examples' expected counts in a batch that does not depend on their leverage.
    """

    source: Source
    chunks: Callable[[], Chunks]
    curvatures: Tensor
    counts: Callable[[slice], Tensor]
    ridge: float
    last: Fit | None
    generator: torch.Generator

    def penalty(self, dtype: torch.dtype) -> Tensor:
        penalty = self.source.zeros(self.source.width + 1, 1, dtype).fill_(self.ridge)
        # A slight curvature keeps the bias's step finite, where the loss is flat or there is no bias.
        penalty[-1] = 1e-6 * min(self.ridge, 1.0)
        return penalty

    def diagonal(self, weights: Callable[[slice, Rows], Tensor], columns: int) -> Tensor:
        """Return the diagonals of ``Aᵀ Diag(weights) A``. The function is given each chunk's squares."""
        total = self.source.zeros(self.source.width + 1, columns, self.source.sum_dtype)
        for span, rows in self.chunks():
            squares = rows.squares()
            squares.add_transposed_times(total, weights(span, squares))
        return self.source.summed(total).to(self.source.dtype)

    def measured(self, reach: Callable[[slice, Rows], Tensor]) -> tuple[Tensor, Tensor]:
        """Return the leverages and the reaches, given the latter for each output in a chunk."""
        source = self.source
        # The last ones have served, and on many examples there may be no room for two sets.
        if self.last is None:
            leverages, reaches = (source.zeros(source.num_examples, 1, source.note_dtype)[:, 0] for _ in range(2))
        else:
            leverages, reaches = self.last.leverages, self.last.reaches
        for span, rows in self.chunks():
            own = reach(span, rows)
            leverages[span], reaches[span] = (self.curvatures[span] * own).amax(1), own.amax(1)
        return source.filled(leverages), source.filled(reaches)


def is_wide(source: Source) -> bool:
    """Tell whether there are too many columns for a full metric."""
    return source.nominal_width >= (_WIDEST_SPARSE if source.is_sparse else _WIDEST_DENSE)


def fit_metric(fitting: Fitting, *, keep_basis: bool) -> Fit:
    if not is_wide(fitting.source):
        return _full(fitting, keep_basis)
    return _wide_sparse(fitting) if fitting.source.is_sparse else _wide_dense(fitting)


def _full(fitting: Fitting, keep_basis: bool) -> Fit:
    source, last, generator = fitting.source, fitting.last, fitting.generator
    width, outputs, penalty = source.width + 1, fitting.curvatures.shape[1], fitting.penalty(source.like.dtype)
    has_own_bases = outputs == 1 or outputs * width**2 <= _OWN_BASES
    affordable = min(_WORK_FOR_A_SAMPLE / width**2 / (outputs if has_own_bases else 1), source.most_entries / width)
    index, corrections = _sample(fitting, max(_ROWS_FOR_A_COLUMN * width, affordable))
    sample, weights = source.dense(index), fitting.curvatures[index] * corrections[:, None]
    signs = torch.randint(2, (width, _SKETCHES), generator=generator, device="cpu") * 2 - 1
    sketch = signs.to(penalty) / _SKETCHES**0.5
    if has_own_bases:
        bases = torch.stack([_whitening(sample, each, penalty, by_eigenvectors=False) for each in weights.T])
        sketches = torch.cat(list(bases @ sketch), 1).to(sample)
        sizes = fitting.measured(lambda _, rows: rows.times(sketches).view(len(rows), outputs, -1).square_().sum(2))
        return Fit(Metric(bases.new_ones(1, width), bases), *sizes, _MARGIN)
    basis = last.metric.basis if keep_basis and last is not None else None
    if basis is None:
        basis = _whitening(sample, weights.mean(1), penalty, by_eigenvectors=True)[None]
    # In the basis of the mean Hessian, each output keeps a diagonal and a few directions of its own.
    rotated, weights = sample @ basis[0].to(sample), weights.to(sample)
    scales = 1 / (weights.T @ rotated.square() + (penalty.T @ basis[0].square()).to(sample))

    def multiply(vectors: Tensor) -> Tensor:
        images = (vectors.flatten(0, 1) @ rotated.T).view(outputs, _OWN_DIRECTIONS, -1).mul_(weights.T[:, None])
        return (images.flatten(0, 1) @ rotated).view(vectors.shape)

    # An output's own examples lie together, so their mean is close to its largest direction.
    probe = _first_probe(scales.sqrt() * (weights.T @ rotated), _OWN_DIRECTIONS, generator)
    directions, steepest, _ = _deflation(multiply, scales, probe, _FIRST_POWER_STEPS)
    sketches, means = (basis[0] @ sketch).to(sample), scales.mean(1)
    sizes = fitting.measured(lambda _, rows: rows.times(sketches).square_().sum(1, keepdim=True) * means)
    return Fit(Metric(scales, basis, directions), *sizes, steepest)


def _sample(fitting: Fitting, count: float) -> tuple[Tensor, Tensor]:
    """Return about ``count`` rows by their leverage, and the factors by which they stand for all."""
    like, n = fitting.source.like, len(fitting.curvatures)
    # Leaving out a few rows would not pay for choosing them.
    if 1.5 * count >= n:
        return torch.arange(n, device=like.device), like.new_ones(n)
    if fitting.last is None:
        squares = fitting.diagonal(lambda span, _: fitting.curvatures[span].sum(1, keepdim=True), 1)
        scales = 1 / torch.where(squares > 0, squares, torch.inf).clamp(min=1e-30)
        leverages = fitting.measured(lambda _, rows: rows.squares().times(scales))[0]
    else:
        leverages = fitting.last.leverages
    own, sizes = (each.cpu().double() for each in (leverages, fitting.curvatures.sum(1)))
    scores = (sizes.mul_(0.5 / sizes.sum()).add_(own, alpha=1 / max(float(own.sum()), 1e-300))).numpy()
    phase = float(torch.rand((), generator=fitting.generator, device="cpu"))
    index, corrected = importance_sample(scores, np.ones(n), count, phase)
    return torch.from_numpy(index).to(like.device), torch.from_numpy(corrected / scores[index]).to(like)


def _whitening(sample: Tensor, weights: Tensor, penalty: Tensor, *, by_eigenvectors: bool) -> Tensor:
    """Return ``W`` with ``Wᵀ (sampleᵀ Diag(weights) sample + penalty) W = I``."""
    # Offsets are taken out first, and scales after, so that the data's precision is enough.
    has_bias = sample[0, -1]
    centre = (weights / weights.sum().clamp(min=1e-300)).to(sample) @ sample * has_bias
    centre[-1] = 0
    scaled = (sample - centre).mul_(weights.sqrt().to(sample)[:, None])
    add_upper_product(upper := scaled.new_zeros(len(centre), len(centre)), scaled)
    hessian = mirror_upper(upper).to(weights)
    hessian.diagonal().add_(penalty[:, 0])
    roots = hessian.diagonal().rsqrt()
    hessian *= roots[:, None] * roots
    least = _LEAST_ROUNDINGS * torch.finfo(sample.dtype).eps * len(hessian) ** 0.5
    hessian.diagonal().add_(least)
    lower, failed = (hessian, True) if by_eigenvectors else torch.linalg.cholesky_ex(hessian)
    if failed:
        values, vectors = eigh(hessian.to(sample))
        basis: Tensor = vectors.to(weights) * values.to(weights).clamp(min=least).rsqrt()
    else:
        basis = torch.linalg.solve_triangular(
            lower.T, torch.eye(len(lower), dtype=lower.dtype, device=lower.device), upper=True
        )
    basis = roots[:, None] * basis
    basis[-1] -= centre.to(basis) @ basis
    return basis


def _wide_dense(fitting: Fitting) -> Fit:
    """Dense rows need many directions, which the outputs then share."""
    source, last = fitting.source, fitting.last
    fitting = fitting._replace(curvatures=fitting.curvatures.amax(1, keepdim=True))
    by_column = 1 / (fitting.diagonal(lambda span, _: fitting.curvatures[span], 1) + fitting.penalty(source.dtype))
    scales = by_column.T.contiguous()

    def multiply(vectors: Tensor) -> Tensor:
        product = _HessianProduct(fitting, vectors)
        for span, rows in fitting.chunks():
            product.add(span, rows)
        return product.finished()

    if last is None or last.probe is None:
        rank = min(_RANK, source.num_examples, source.width)
        probe, steps = _first_probe(scales.rsqrt(), rank, fitting.generator), _FIRST_POWER_STEPS
    else:
        probe, steps = last.probe, 1
    directions, steepest, probe = _deflation(multiply, scales, probe, steps)

    def reach(_: slice, rows: Rows) -> Tensor:
        return (rows.squares().times(by_column) - rows.times(directions[0].T).square().sum(1, True)).clamp_(min=0)

    return Fit(Metric(scales, directions=directions), *fitting.measured(reach), steepest, probe)


def _damping(diagonal: Tensor, fitting: Fitting) -> float:
    """Return what to add to the Hessian's diagonal in place of the penalty.

    With more rare columns than the examples can determine, the plain diagonal lets each example's rare columns fit it
    many times over. Steps then have to be short, and the penalty takes long to undo the excess. The examples'
    leverages add up to ``Σ diagonal / (diagonal + damping)``, so that case shows without a pass.
    """
    stride = diagonal.numel() // _DIAGONAL_SAMPLE + 1
    sample, damping = diagonal[:-1:stride].cpu(), fitting.ridge
    most = _MEAN_LEVERAGE * fitting.source.num_examples / stride
    while damping < _MOST_DAMPING * fitting.ridge and (sample / (sample + damping)).sum() > most:
        damping *= 2
    return damping


def _is_close(old: Tensor, new: Tensor, damping: float) -> bool:
    """Compare two diagonals' scales, each column by its part in the examples' leverages."""
    parts, changes = (new * -damping).add_(1).clamp_(min=0), (old / new).log_()
    parts /= parts.sum()
    # The trust in the step makes up for a common factor of up to 2.
    common = (changes * parts).sum().clamp(-math.log(2), math.log(2))
    return bool(changes.sub_(common).abs_().mul_(parts).sum() < _STALE_DIAGONAL)


def _wide_sparse(fitting: Fitting) -> Fit:
    """One pass finds the diagonal. A second takes a power step and measures the examples."""
    source, last, curvatures = fitting.source, fitting.last, fitting.curvatures
    diagonal = fitting.diagonal(lambda span, _: curvatures[span], curvatures.shape[1])
    damping = _damping(diagonal, fitting)
    diagonal[:-1] += damping - fitting.ridge
    by_column = diagonal.add_(fitting.penalty(source.dtype)).reciprocal_()
    scales = by_column.T.contiguous()
    # Where columns have many examples each, the changes in those examples' curvatures mostly cancel.
    if last is not None and damping == fitting.ridge and _is_close(last.metric.scales, scales, damping):
        return last
    visits, sizes = source.zeros(2, source.width + 1, source.dtype), list[Tensor]()

    def multiply(vectors: Tensor) -> Tensor:
        product = _HessianProduct(fitting, vectors)

        def reach(span: slice, rows: Rows) -> Tensor:
            product.add(span, rows)
            own = rows.squares().times(by_column)
            leverages = (fitting.curvatures[span] * own).amax(1).to(visits)
            rows.pattern().add_transposed_times(visits.T, torch.stack([leverages, fitting.counts(span).to(visits)], 1))
            return own

        sizes.extend(fitting.measured(reach))
        return product.finished()

    if last is None or last.probe is None:
        rank = 2 if scales.numel() > _HUGE else _SPARSE_DIRECTIONS
        # Words tend to come together, so the largest direction is close to this one.
        probe = _first_probe(scales.rsqrt(), min(rank, source.num_examples, source.width), fitting.generator)
    else:
        probe = last.probe
    directions, steepest, probe = _deflation(multiply, scales, probe, 1)
    return Fit(Metric(scales, directions=directions), sizes[0], sizes[1], steepest, probe, source.summed(visits))


class _HessianProduct:
    """Each group's ``Aᵀ Diag(curvatures) A`` times its vectors, which are groups × rank × width, chunk by chunk."""

    def __init__(self, fitting: Fitting, vectors: Tensor) -> None:
        self._source = fitting.source
        self._curvatures = fitting.curvatures
        self._shape = vectors.shape
        self._factor = as_columns(vectors.flatten(0, 1))
        self._total = torch.zeros_like(self._factor, dtype=self._source.sum_dtype)

    def add(self, span: slice, rows: Rows) -> None:
        images = rows.times(self._factor).view(len(rows), *self._shape[:2])
        rows.add_transposed_times(self._total, images.mul_(self._curvatures[span, :, None].to(images)).flatten(1))

    def finished(self) -> Tensor:
        return self._source.summed(self._factor.copy_(self._total).T.contiguous()).view(self._shape)


def _first_probe(guess: Tensor, rank: int, generator: torch.Generator) -> Tensor:
    probe = torch.randn(len(guess), rank, guess.shape[1], generator=generator, device="cpu").to(guess)
    probe[:, 0] = guess
    return torch.nn.functional.normalize(probe, dim=2)


def _deflation(
    multiply: Callable[[Tensor], Tensor], scales: Tensor, probe: Tensor, steps: int
) -> tuple[Tensor, float, Tensor]:
    """Find the largest directions that a diagonal leaves of each group's Hessian, and lower them to the last one.

    Return them as ``Metric`` takes them, that size, and the probe to go on from.
    """
    roots = scales.sqrt()[:, None]
    for _ in range(steps):
        probe, values = _largest_directions(probe, roots * multiply(roots * probe))
    # The penalty adds up to 1 in any direction.
    rest = values[:, :1] + 1
    shares = (1 - rest / (values[:, 1:] + 1)).clamp(min=0)
    return roots * probe[:, 1:] * shares.sqrt()[:, :, None], _MARGIN * float(rest.max()), probe


def _largest_directions(probe: Tensor, products: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvectors, as rows, and the rising eigenvalues of each group's Nyström approximation."""
    values, vectors = eigh(probe @ products.mT)
    least = 1e-6 * values[:, -1:].clamp(min=1e-20)
    factor = (vectors * values.clamp(min=least).rsqrt()[:, None]).mT @ products
    values, vectors = eigh(factor @ factor.mT)
    return (vectors * values.clamp(min=least).rsqrt()[:, None]).mT @ factor, values.clamp(min=0)
