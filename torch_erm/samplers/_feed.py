"""A sampler as an optimizer drives it, without a DataLoader."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torch_erm_kernels.interface import Array

from ._adaptive import AdaptiveSampler
from ._base import BaseSampler, Drawn


def signature_of(sampler: BaseSampler) -> dict[str, Any]:
    """Return what stored state must agree on."""
    return {key: value for key, value in sampler._signature().items() if value is not None}


def take(sampler: BaseSampler, num_batches: int) -> Iterator[Drawn]:
    """Advance the stream by this many batches, in blocks that stay in the cache."""
    while num_batches:
        drawn = sampler._take(num_batches)
        num_batches -= drawn.batches.num_batches
        yield drawn


def give_scores(sampler: AdaptiveSampler, index: Tensor, scores: Tensor, serial: int | None = None) -> None:
    """Record feedback on the draw with this serial number; by default, on the latest."""
    sampler._receive(index, scores, sampler._draws if serial is None else serial)


def plan_epoch(sampler: AdaptiveSampler, scores: Array) -> Array:
    return sampler._plan_epoch(scores)


def fractions_for(sampler: BaseSampler, epoch: int) -> Array:
    """Return a uniform number for each of an epoch's steps, for a kernel that draws by itself."""
    return sampler._generator(1, 0, epoch).random(sampler.num_examples)
