"""A metric ``M``, close to each output's Hessian ``Aᵀ Diag(curvatures) A + λ``, that is cheap to divide a gradient by.

``curvatures`` are the examples' curvatures times their sample weights, as examples × outputs. The bias has no ``λ``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.cpu.gram import importance_sample

from ._rows import Rows

# Up to this width the metric is full; for sparse rows only up to the second, as a step then costs its square.
_WIDEST_DENSE = 2100
_WIDEST_SPARSE = 600
# Each output has a basis of its own while all of them hold at most so many numbers.
_OWN_BASES = 200_000
# The Hessian is taken from this many rows for each column, or as many as cost this many multiply-adds.
_ROWS_FOR_A_COLUMN = 8
_WORK_FOR_A_SAMPLE = 3e8
# The least eigenvalue at a unit diagonal, in roundings of the data.
_LEAST_ROUNDINGS = 10
# Leverages come from this many random directions.
_SKETCHES = 16
# Wide rows have this many of their largest directions taken out: dense ones, and sparse ones over all outputs.
_RANK = 64
_SPARSE_DIRECTIONS = 8
_FIRST_POWER_STEPS = 2
# In a diagonal metric, a sparse row's columns are stiffened until its leverage is about this.
_MOST_LEVERAGE = 4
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
    """

    metric: Metric
    leverages: Tensor
    reaches: Tensor
    steepest: float
    probe: Tensor | None = None


def fit_metric(rows: Rows, curvatures: Tensor, ridge: float, last: Fit | None, seed: int, *, keep_basis: bool) -> Fit:
    generator = torch.Generator().manual_seed(seed)
    penalty = curvatures.new_full((rows.width, 1), ridge)
    # A slight curvature keeps the bias's step finite, where the loss is flat or there is no bias.
    penalty[-1] = 1e-6 * min(ridge, 1.0)
    if rows.width <= (_WIDEST_SPARSE if rows.is_sparse else _WIDEST_DENSE):
        return _full(rows, curvatures, penalty, last, generator, keep_basis)
    return _wide(rows, curvatures, penalty, last, generator)


def _full(
    rows: Rows, curvatures: Tensor, penalty: Tensor, last: Fit | None, generator: torch.Generator, keep_basis: bool
) -> Fit:
    outputs, size = curvatures.shape[1], rows.width**2
    has_own_bases = outputs == 1 or outputs * size <= _OWN_BASES
    count = max(_ROWS_FOR_A_COLUMN * rows.width, _WORK_FOR_A_SAMPLE / size / (outputs if has_own_bases else 1))
    index, corrections = _sample(rows, curvatures, last, count, generator)
    sample, weights = rows.dense(index), curvatures[index] * corrections[:, None]
    signs = torch.randint(2, (rows.width, _SKETCHES), generator=generator, device="cpu") * 2 - 1
    sketch = signs.to(curvatures) / _SKETCHES**0.5
    if has_own_bases:
        bases = torch.stack([_whitening(sample, each, penalty, by_eigenvectors=False) for each in weights.T])
        reach = rows.times(torch.cat(list(bases @ sketch), 1)).view(len(curvatures), outputs, -1).square_().sum(2)
        return Fit(Metric(bases.new_ones(1, rows.width), bases), (curvatures * reach).amax(1), reach.amax(1), _MARGIN)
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
    reach = rows.times(basis[0] @ sketch).square_().sum(1, keepdim=True) * scales.mean(1)
    return Fit(Metric(scales, basis, directions), (curvatures * reach).amax(1), reach.amax(1), steepest)


def _sample(
    rows: Rows, curvatures: Tensor, last: Fit | None, count: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Return about ``count`` rows by their leverage, and the factors by which they stand for all."""
    sizes = curvatures.sum(1, keepdim=True)
    if count >= len(curvatures):
        return torch.arange(len(curvatures), device=curvatures.device), torch.ones_like(sizes[:, 0])
    if last is None:
        squares = rows.squares_transposed_times(sizes)
        leverages = (sizes * rows.squares_times(1 / torch.where(squares > 0, squares, torch.inf).clamp(min=1e-30)))[
            :, 0
        ]
    else:
        leverages = last.leverages
    scores = (leverages / leverages.sum().clamp(min=1e-300) + 0.5 * sizes[:, 0] / sizes.sum()).cpu().double().numpy()
    index, corrected = importance_sample(
        scores, np.ones(len(scores)), count, float(torch.rand((), generator=generator, device="cpu"))
    )
    return torch.from_numpy(index).to(curvatures.device), torch.from_numpy(corrected / scores[index]).to(curvatures)


def _whitening(sample: Tensor, weights: Tensor, penalty: Tensor, *, by_eigenvectors: bool) -> Tensor:
    """Return ``W`` with ``Wᵀ (sampleᵀ Diag(weights) sample + penalty) W = I``."""
    # Offsets are taken out first, and scales after, so that the data's precision is enough.
    has_bias = sample[0, -1]
    centre = (weights / weights.sum().clamp(min=1e-300)).to(sample) @ sample * has_bias
    centre[-1] = 0
    scaled = (sample - centre).mul_(weights.sqrt().to(sample)[:, None])
    hessian = (scaled.T @ scaled).to(weights)
    hessian.diagonal().add_(penalty[:, 0])
    roots = hessian.diagonal().rsqrt()
    hessian *= roots[:, None] * roots
    least = _LEAST_ROUNDINGS * torch.finfo(sample.dtype).eps * len(hessian) ** 0.5
    hessian.diagonal().add_(least)
    lower, failed = (hessian, True) if by_eigenvectors else torch.linalg.cholesky_ex(hessian)
    if failed:
        values, vectors = torch.linalg.eigh(hessian.to(sample))
        basis: Tensor = vectors.to(weights) * values.to(weights).clamp(min=least).rsqrt()
    else:
        basis = torch.linalg.solve_triangular(
            lower.T, torch.eye(len(lower), dtype=lower.dtype, device=lower.device), upper=True
        )
    basis = roots[:, None] * basis
    basis[-1] -= centre.to(basis) @ basis
    return basis


def _wide(rows: Rows, curvatures: Tensor, penalty: Tensor, last: Fit | None, generator: torch.Generator) -> Fit:
    # Dense rows need many directions, which the outputs then share.
    curvatures = (curvatures if rows.is_sparse else curvatures.amax(1, keepdim=True)).to(rows.dtype)
    groups = curvatures.shape[1]
    rank = min(max(_SPARSE_DIRECTIONS // groups, _OWN_DIRECTIONS) if rows.is_sparse else _RANK, *rows.shape)
    scales = 1 / (rows.squares_transposed_times(curvatures) + penalty.to(curvatures))
    if rows.is_sparse:
        # A long row's rare columns all move its prediction at once, and their diagonal has to answer for that.
        crowding = (curvatures * rows.squares_times(scales) / _MOST_LEVERAGE).clamp(min=1)
        scales = 1 / (rows.squares_transposed_times(curvatures * crowding) + penalty.to(curvatures))
    scales = scales.T.contiguous()

    def multiply(vectors: Tensor) -> Tensor:
        images = rows.times(vectors.flatten(0, 1).T).view(len(curvatures), groups, rank).mul_(curvatures[:, :, None])
        return rows.transposed_times(images.flatten(1)).T.reshape(vectors.shape)

    if last is None or last.probe is None:
        # Words tend to come together, so the largest direction is close to this one.
        probe, steps = _first_probe(scales.rsqrt(), rank, generator), _FIRST_POWER_STEPS
    else:
        probe, steps = last.probe, 1
    directions, steepest, probe = _deflation(multiply, scales, probe, steps)
    reach = rows.squares_times(scales.T)
    if not rows.is_sparse:
        reach = (reach - rows.times(directions[0].T).square().sum(1, keepdim=True)).clamp(min=0)
    return Fit(
        Metric(scales, directions=directions), (curvatures * reach).amax(1).to(penalty), reach.amax(1), steepest, probe
    )


def _first_probe(guess: Tensor, rank: int, generator: torch.Generator) -> Tensor:
    probe = torch.randn(len(guess), rank, guess.shape[1], generator=generator, device="cpu").to(guess)
    probe[:, 0] = guess
    return torch.linalg.qr(probe.mT).Q.mT  # type: ignore[no-any-return]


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
    values, vectors = torch.linalg.eigh(probe @ products.mT)
    least = 1e-6 * values[:, -1:].clamp(min=1e-20)
    factor = (vectors * values.clamp(min=least).rsqrt()[:, None]).mT @ products
    values, vectors = torch.linalg.eigh(factor @ factor.mT)
    return (vectors * values.clamp(min=least).rsqrt()[:, None]).mT @ factor, values.clamp(min=0)
