"""A sampler as an optimizer or a Trainer drives it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from torch_erm_kernels.interface import Array

from ._adaptive import AdaptiveSampler
from ._base import BaseSampler, Drawn
from ._tracking._batch import Examples, TrackedBatch
from ._tracking._counts import MeanCounts


def signature_of(sampler: BaseSampler) -> dict[str, Any]:
    """Return what stored state must agree on."""
    return {key: value for key, value in sampler._signature().items() if value is not None}


def carry_over(earlier: BaseSampler, sampler: BaseSampler) -> bool:
    """Give a rebuilt sampler the scores that its predecessor has gathered. Return whether it could take them."""
    if sampler._scorer() is None:
        # Its probabilities are the user's, who may have changed them on purpose.
        return True
    if fits := signature_of(earlier) == signature_of(sampler):
        sampler.load_state_dict(earlier.state_dict())
    return fits


def take(sampler: BaseSampler, num_batches: int) -> Iterator[Drawn]:
    """Advance the stream by this many batches, in blocks that stay in the cache."""
    while num_batches:
        drawn = sampler._take(num_batches)
        num_batches -= drawn.batches.num_batches
        yield drawn


def give_scores(sampler: AdaptiveSampler, index: Tensor, scores: Tensor, serial: int | None = None) -> None:
    """Record feedback on the draw with this serial number; by default, on the latest."""
    sampler._receive(index, scores, sampler._draws if serial is None else serial)


def tracked_batch(sampler: BaseSampler, examples: Examples, model: nn.Module | None) -> TrackedBatch:
    return sampler._tracked_batch(examples, model)


def mean_counts(sampler: BaseSampler) -> MeanCounts:
    return sampler._history.counts


def plan_epoch(sampler: AdaptiveSampler, scores: Array) -> Array:
    return sampler._plan_epoch(scores)


def fractions_for(sampler: BaseSampler, epoch: int) -> Array:
    """Return a uniform number for each of an epoch's steps, for a kernel that draws by itself."""
    return sampler._generator(1, 0, epoch).random(sampler.num_examples)
