"""What preconditioned dfSDCA fits after each epoch: the curvatures, the metric, the sampling and the step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.interface import Array

from ..samplers._base import BaseSampler
from ..samplers._rescored import RescoredSampler
from ..theory._steps import distribution_for
from ._dual_free import DualMemory
from ._epoch_search import Anchor
from ._lean_sampler import LeanSampler
from ._metric import Fit, Fitting, Metric, fit_metric, is_wide
from ._source import Chunks, Source

# The share of draws that go by leverage. The rest are uniform.
_BY_LEVERAGE = 0.6
# A step's fixed cost, and a review's costs for an entry of the data and for a prediction, all in microseconds.
_STEP = 400
_ENTRY = 0.0015
_PREDICTION = 0.13
_MOST_REVIEWS = 3
# An example's curvature falls by at most this factor in an epoch, as it can rise again within one.
_DECAY = 0.1
# At the start, no curvature is below this share of the mean one, or of the loss's smoothness.
_FIRST_FLOOR = 0.1
_CURVATURE_OF_A_MISTAKE = 0.25
# The trust in the step follows the lengths that the line searches find, aiming at this one, within these limits.
_AIM = 0.9
_LEAST_FACTOR = 0.5
_MOST_FACTOR = 1.5
_MOST_TRUST = 4.0
_LEAST_TRUST = 1e-4
# Below this length an epoch has failed. The trust then stays below a share of what it was, which recovers slowly.
_FAILED = 0.5
_BACK_OFF = 0.6
_RECOVERY = 1.07
# The metric is fitted again once the curvatures have changed by these shares, or at once if that costs little.
_STALE = 0.3
_WIDE_STALE = 0.1
_FEW_NUMBERS = 10_000
_LEAST_CHANCE = 1e-9


@dataclass
class SteeredMemory(DualMemory):
    """Beside dfSDCA's own: the last line search's point and predictions, the point before, and the fields of a ``Fit``.

    Attributes:
        reviews: The end-of-epoch line searches so far. This name and the next are keys of stored state.
        bends: The curvatures that the metric stands for, times the sample weights.
        image: The gradient memory, shaped like ``x``.
        touches: For wide sparse rows, each column's chance to be in a batch.
        drift: By what share the curvatures have changed since the metric was fitted.
        by_leverage: The share of the draws that go by leverage.
        trust: The multiple of the estimated safe step that is taken, up to ``ceiling``.
        step, theta: At an epoch's start, for ``lr = 1``.
        first_value: The size of the objective at zero weights.
        is_altered: Whether a gradient has been changed after its backward pass, in this epoch.
    """

    x: Tensor | None = None
    predictions: Tensor | None = None
    earlier: Tensor | None = None
    scales: Tensor | None = None
    basis: Tensor | None = None
    directions: Tensor | None = None
    leverages: Tensor | None = None
    reaches: Tensor | None = None
    steepest: float = 1.0
    probe: Tensor | None = None
    bends: Tensor | None = None
    image: Tensor | None = None
    touches: Tensor | None = None
    drift: float = 0.0
    by_leverage: float = _BY_LEVERAGE
    reviews: int = 0
    trust: float = 1.0
    ceiling: float = _MOST_TRUST
    step: float = 0.0
    theta: float = 0.0
    first_value: float = 0.0
    is_altered: bool = False

    required = (*DualMemory.required, "x", "scales", "leverages", "reaches", "bends", "step")

    @property
    def fit(self) -> Fit | None:
        if self.scales is None or self.leverages is None or self.reaches is None:
            return None
        return Fit(
            Metric(self.scales, self.basis, self.directions), self.leverages, self.reaches, self.steepest, self.probe
        )


def affordable_reviews(source: Source, sampler: BaseSampler) -> int:
    """In a full metric a review gains as much after part of an epoch as after all of it, so cheap ones come oftener."""
    if is_wide(source) or not (isinstance(sampler, RescoredSampler) and source.like.is_cpu):
        return 1
    reading, predicting = (source.num_examples * each for each in (source.width, source.tables.outputs))
    epoch, review = _STEP * len(sampler) + _ENTRY * reading, _ENTRY * reading + _PREDICTION * predicting
    return min(1 + int(epoch / (2 * review)), _MOST_REVIEWS)


def adapt_trust(memory: SteeredMemory, length: float) -> None:
    factor = min(max(length / _AIM, _LEAST_FACTOR), _MOST_FACTOR)
    memory.ceiling = _BACK_OFF * memory.trust if length < _FAILED else min(_RECOVERY * memory.ceiling, _MOST_TRUST)
    memory.trust = max(min(memory.trust * factor, memory.ceiling), _LEAST_TRUST)


def settle(memory: SteeredMemory, source: Source, anchor: Anchor, *, follows_curvature: bool) -> None:
    """Set each dual value to minus its loss's derivative at the anchor, and note the curvatures there."""
    assert memory.duals is not None
    assert anchor.predictions is not None
    is_first, change, size = memory.bends is None, 0.0, 0.0
    for span in source.spans():
        here = anchor.predictions[span].to(source.like)
        derivative = (anchor.terms or source.terms(span, here))[1]
        memory.duals[span].copy_(derivative).neg_()
        if not is_first and (source.loss.has_constant_curvature or not follows_curvature):
            continue
        curvatures = _curvatures(source, span, here, derivative)
        if memory.bends is None:
            memory.bends = source.zeros(source.num_examples, curvatures.shape[1], source.note_dtype)
        before = memory.bends[span].to(curvatures)
        floor = _first_floor(source, span, curvatures) if is_first else _DECAY * before
        curvatures.clamp_(min=floor)
        change, size = change + float(torch.dist(curvatures, before, 1)), size + float(curvatures.sum())
        memory.bends[span] = curvatures
    memory.drift += change / size if size else 0.0


def _curvatures(source: Source, span: slice, predictions: Tensor, derivative: Tensor) -> Tensor:
    curvatures = source.curvatures(span, predictions, derivative)
    if not source.loss.is_classification:
        return curvatures.contiguous()
    # A confident mistake has a slope but no curvature, and a step would take it far beyond the margin.
    slopes = derivative.abs().mul_(_CURVATURE_OF_A_MISTAKE).clamp_(max=source.loss.smoothness)
    return slopes.mul_(source.sample_weight(span)).clamp_(min=curvatures)


def _first_floor(source: Source, span: slice, curvatures: Tensor) -> Tensor:
    weights, loss = source.sample_weight(span), source.loss
    is_bounded = loss.smoothness < math.inf and not loss.couples_outputs
    return _FIRST_FLOOR * weights * (loss.smoothness if is_bounded else curvatures.sum(0) / weights.sum())


def image_of(source: Source, duals: Tensor, also: Callable[[Callable[[], Chunks]], None] | None = None) -> Tensor:
    """Return ``-Aᵀ (sample_weight * duals)``. If ``also`` makes passes with the function it is given, one serves."""
    total, is_summed = [source.zeros(source.width + 1, duals.shape[1], source.sum_dtype)], False

    def chunks() -> Chunks:
        nonlocal is_summed
        for span, rows in source.chunks():
            if not is_summed:
                rows.add_transposed_times(total[0], source.own(duals[span]) * -source.sample_weight(span))
            yield span, rows
        if not is_summed:
            total[0], is_summed = source.summed(total[0]).to(duals), True

    if also is not None:
        also(chunks)
    for _ in () if is_summed else chunks():
        pass
    return total[0]


def is_stale(memory: SteeredMemory, source: Source) -> bool:
    is_small = source.num_examples * source.width <= _FEW_NUMBERS
    return memory.fit is None or memory.drift > (0 if is_small else _WIDE_STALE if is_wide(source) else _STALE)


def refit(
    memory: SteeredMemory, source: Source, sampler: BaseSampler, ridge: float, chunks: Callable[[], Chunks]
) -> None:
    assert memory.bends is not None
    generator = torch.Generator().manual_seed(memory.reviews)
    fitting = Fitting(source, chunks, memory.bends, _fixed_counts(memory, sampler), ridge, memory.fit, generator)
    # The outputs' shared basis is dear, and changes less and less.
    fit = fit_metric(fitting, keep_basis=memory.reviews & (memory.reviews - 1) != 0)
    memory.scales, memory.basis, memory.directions = fit.metric
    memory.leverages, memory.reaches = fit.leverages, fit.reaches
    memory.steepest, memory.probe, memory.drift = fit.steepest, fit.probe, 0.0
    if fit.visits is not None:
        memory.touches = _chances(fit.visits[:, 1].add(fit.visits[:, 0], alpha=_count_for_leverage(memory, sampler)))


def count_touches(memory: SteeredMemory, source: Source, sampler: BaseSampler) -> None:
    """Work out ``touches`` in a pass of its own, for a stored state that lacks them."""
    total, counts = source.zeros(source.width + 1, 1, source.dtype), _counts(memory, sampler)
    for span, rows in source.chunks():
        rows.pattern().add_transposed_times(total, torch.from_numpy(counts(span)).to(total)[:, None])
    memory.touches = _chances(total[:, 0])


def plan_draws(memory: SteeredMemory, sampler: BaseSampler) -> None:
    """Draw by leverage, if the sampler is ours to change."""
    if isinstance(sampler, RescoredSampler):
        sampler.rescore(_counts(memory, sampler)(slice(None)))
    elif isinstance(sampler, LeanSampler):
        sampler.rescore(_counts(memory, sampler))


def plan_steps(memory: SteeredMemory, source: Source, sampler: BaseSampler, *, is_rescored: bool) -> None:
    """Take the longest steps that the batches allow."""
    counts_of = _counts(memory, sampler) if is_rescored else sampler.probabilities.numpy().__getitem__
    noise, least = 0.0, 1.0
    for span in source.spans():
        counts = counts_of(span) * memory.accumulation
        noise = max(noise, float(np.max(_leverages(memory, span) / np.where(counts > 0, counts, np.inf))))
        least = float(np.min(counts, where=counts > 0, initial=least))
    memory.step = memory.trust / (memory.steepest + noise)
    memory.theta = least


def _counts(memory: SteeredMemory, sampler: BaseSampler) -> Callable[[slice], Array]:
    """Return what gives some examples' expected counts in a batch of the coming epoch."""
    factor, fixed = _count_for_leverage(memory, sampler), _fixed_counts(memory, sampler)
    if _is_ours(sampler) and not factor:
        return lambda span: fixed(span).numpy() / (1 - memory.by_leverage)
    return lambda span: factor * _leverages(memory, span) + fixed(span).numpy()


def _count_for_leverage(memory: SteeredMemory, sampler: BaseSampler) -> float:
    assert memory.leverages is not None
    total = math.fsum(float(part.cpu().double().sum()) for part in memory.leverages.split(1 << 20))
    return memory.by_leverage * _draws_in_a_batch(sampler) / total if _is_ours(sampler) and total else 0.0


def _fixed_counts(memory: SteeredMemory, sampler: BaseSampler) -> Callable[[slice], Tensor]:
    n = sampler.num_examples
    if _is_ours(sampler):
        counts = torch.tensor((1 - memory.by_leverage) * _draws_in_a_batch(sampler) / n, dtype=torch.float64).expand(n)
    else:
        counts = torch.from_numpy(distribution_for(n, sampler).probabilities)
    return lambda span: counts[span]


def _is_ours(sampler: BaseSampler) -> bool:
    return isinstance(sampler, RescoredSampler | LeanSampler)


def _draws_in_a_batch(sampler: BaseSampler) -> int:
    return (sampler.batch_size or 0) * sampler.world_size


def _chances(counts: Tensor) -> Tensor:
    return counts.neg().expm1_().neg_().clamp_(min=_LEAST_CHANCE)


def _leverages(memory: SteeredMemory, span: slice) -> Array:
    assert memory.leverages is not None
    return memory.leverages[span].cpu().double().numpy()
