"""Preconditioned dfSDCA's state, and what it plans from a fitted metric: the draws and the step size."""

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
from ._lean_sampler import LeanSampler
from ._metric import Fit, Metric, is_wide
from ._source import Source

# The share of draws that go by leverage. The rest are uniform.
_BY_LEVERAGE = 0.6
# A step's fixed cost, and a snapshot's costs for an entry of the data and for a prediction, all in microseconds.
_STEP = 400
_ENTRY = 0.0015
_PREDICTION = 0.13
# Further snapshots may cost this share of an epoch's steps.
_SNAPSHOTS_SHARE = 2 / 3
_MOST_SNAPSHOTS = 4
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
_LEAST_CHANCE = 1e-9


@dataclass
class SteeredMemory(DualMemory):
    """Beside dfSDCA's own: the last snapshot and its predictions, the snapshot before, and the fields of a ``Fit``.

    Attributes:
        reviews: The snapshots so far. This name and the next are keys of stored state.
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


def affordable_snapshots(source: Source, sampler: BaseSampler) -> int:
    """Return how many an epoch gets. In a full metric, each gains about as much as a step of Newton's method."""
    if is_wide(source) or not (isinstance(sampler, RescoredSampler) and source.like.is_cpu):
        return 1
    reading, predicting = (source.num_examples * each for each in (source.width, source.tables.outputs))
    epoch, snapshot = _STEP * len(sampler) + _ENTRY * reading, _ENTRY * reading + _PREDICTION * predicting
    return min(1 + int(_SNAPSHOTS_SHARE * epoch / snapshot), _MOST_SNAPSHOTS)


def adapt_trust(memory: SteeredMemory, length: float) -> None:
    factor = min(max(length / _AIM, _LEAST_FACTOR), _MOST_FACTOR)
    memory.ceiling = _BACK_OFF * memory.trust if length < _FAILED else min(_RECOVERY * memory.ceiling, _MOST_TRUST)
    memory.trust = max(min(memory.trust * factor, memory.ceiling), _LEAST_TRUST)


def adopt(memory: SteeredMemory, fit: Fit, sampler: BaseSampler) -> None:
    memory.scales, memory.basis, memory.directions = fit.metric
    memory.leverages, memory.reaches = fit.leverages, fit.reaches
    memory.steepest, memory.probe, memory.drift = fit.steepest, fit.probe, 0.0
    if fit.visits is not None:
        memory.touches = _chances(fit.visits[1].add(fit.visits[0], alpha=_count_for_leverage(memory, sampler)))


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
    # A full metric's eigenvalues are all alike. A diagonal's spread widely, where the best step is 2 / the largest.
    steepest = memory.steepest / 2 if memory.basis is None else memory.steepest
    memory.step = memory.trust / (steepest + noise)
    memory.theta = least


def _counts(memory: SteeredMemory, sampler: BaseSampler) -> Callable[[slice], Array]:
    """Return what gives some examples' expected counts in a batch of the coming epoch."""
    factor, fixed = _count_for_leverage(memory, sampler), fixed_counts(memory, sampler)
    if _is_ours(sampler) and not factor:
        return lambda span: fixed(span).numpy() / (1 - memory.by_leverage)
    return lambda span: factor * _leverages(memory, span) + fixed(span).numpy()


def _count_for_leverage(memory: SteeredMemory, sampler: BaseSampler) -> float:
    assert memory.leverages is not None
    total = math.fsum(float(part.cpu().double().sum()) for part in memory.leverages.split(1 << 20))
    return memory.by_leverage * _draws_in_a_batch(sampler) / total if _is_ours(sampler) and total else 0.0


def fixed_counts(memory: SteeredMemory, sampler: BaseSampler) -> Callable[[slice], Tensor]:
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
