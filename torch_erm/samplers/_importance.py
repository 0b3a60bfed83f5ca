"""Independent draws by score."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from torch_erm_kernels import Batches
from torch_erm_kernels.interface import Array

from .._core._problem import Problem, require_problem
from ..theory._distributions import AnySet, Distribution, Independent
from ..theory._steps import importance_scores
from ._alias import AliasTable, checked_scores
from ._base import BaseSampler, Drawn
from ._counts import counts_within

# From here on, a batch of all the examples is more likely a slip than a wish.
_SUSPECT_BATCH = 200


class ImportanceSampler(BaseSampler):
    """Each batch is ``batch_size`` independent draws in proportion to ``scores``, so it may hold an example twice.

    An example with a score of 0 is never drawn, and is then missing from the weighted mean.

    Args:
        num_samples: The draws in an epoch, over all ranks and rounded up to whole batches. By default, one for each
            score.
        replacement: Without it, an epoch holds an example at most once, with a chance in proportion to its score, up
            to 1. Only a last batch that has to be filled up repeats any.
    """

    _distribution_arrays = ("scores",)
    _replacement = _warns_of_one_batch = True
    # Without replacement: the seed and the epoch, and their examples in order.
    _order: tuple[tuple[int, int], Array] | None = None

    def __init__(
        self,
        scores: Any,
        batch_size: int,
        *,
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
        num_samples: int | None = None,
        replacement: bool = True,
    ) -> None:
        scores = checked_scores(scores)
        super().__init__(len(scores), batch_size, seed, rank, world_size, num_samples)
        self._replacement = bool(replacement)
        self._build(scores)
        if self._size == len(scores) >= _SUSPECT_BATCH and num_samples is None and self._warns_of_one_batch:
            warnings.warn(
                f"batch_size={self._size} makes each epoch a single batch. For WeightedRandomSampler(scores, count), "
                "write ImportanceSampler(scores, batch_size, num_samples=count).",
                stacklevel=2,
            )

    @classmethod
    def for_problem(
        cls, problem: Problem, batch_size: int, *, seed: int | None = None, rank: int = 0, world_size: int = 1
    ) -> ImportanceSampler:
        """Score each example by ``‖x_j‖² + n λ γ``, which is the best choice for one example at a time."""
        require_problem(problem)
        return cls(importance_scores(problem), batch_size, seed=seed, rank=rank, world_size=world_size)

    def _define(self, **arrays: Array) -> None:
        self._build(checked_scores(arrays["scores"], self.num_examples))

    def _build(self, scores: Array) -> None:
        if not self._replacement:
            self._build_without_replacement(scores)
            return
        self._scores = scores
        self._score_per_draw = float(scores.sum()) / self._global_size
        self._table = AliasTable(scores, np.zeros(len(scores), dtype=np.int32), 1)

    def _build_without_replacement(self, scores: Array) -> None:
        available, wanted = int(np.count_nonzero(scores)), self._num_samples or self.num_examples
        if wanted > available:
            raise ValueError(f"num_samples={wanted} without replacement is more than the {available} positive scores.")
        self._scores = scores
        self._chances = counts_within(scores, min(len(self) * self._global_size, available), 0.0, 1.0)
        self._order = None

    def _choices(self) -> dict[str, Any]:
        return {**super()._choices(), "without_replacement": not self._replacement or None}

    def _share_seen(self, probabilities: Array) -> float:
        return super()._share_seen(probabilities) if self._replacement else float(self._chances.mean())

    def _distribution(self) -> Distribution:
        if not self._replacement:
            return AnySet(self._chances * (self._global_size / self._chances.sum()), self._global_size)
        return Independent(self._scores / self._score_per_draw, self._global_size)

    def _draw(self, epoch: int, first: int, count: int) -> Drawn:
        if not self._replacement:
            members = self._own_columns(self._order_of(epoch).reshape(len(self), -1)[first : first + count])
            return Drawn(
                Batches.of_size(members, self._size), self._chances.sum() / self._global_size / self._chances[members]
            )
        picks = self._table.pick(self._generator(epoch, first), np.zeros(self._global_size, dtype=np.int64), count)
        members = self._own_columns(picks)
        return Drawn(Batches.of_size(members, self._size), self._score_per_draw / self._scores[members])

    def _order_of(self, epoch: int) -> Array:
        if self._order is None or self._order[0] != (self.seed, epoch):
            # Systematic sampling, in a random order, gives each example exactly its chance.
            rng = self._generator(epoch)
            order = rng.permutation(self.num_examples)
            chosen = order[np.diff(np.floor(rng.random() + self._chances[order].cumsum()), prepend=0) > 0]
            self._order = (self.seed, epoch), np.resize(rng.permutation(chosen), len(self) * self._global_size)
        return self._order[1]
