"""Independent draws by score."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_erm_kernels import Batches
from torch_erm_kernels.interface import Array

from .._problem import Problem, require_problem
from ..theory._laws import Independent, Law
from ..theory._steps import importance_scores
from ._alias import AliasTable, checked_scores
from ._base import BaseSampler, Drawn


class ImportanceSampler(BaseSampler):
    """Each batch is ``batch_size`` independent draws in proportion to ``scores``, so it may hold an example twice.

    An example with a score of 0 is never drawn, and is then missing from the weighted mean.
    """

    _law_arrays = ("scores",)

    def __init__(
        self, scores: Any, batch_size: int, *, seed: int | None = None, rank: int = 0, world_size: int = 1
    ) -> None:
        scores = checked_scores(scores)
        super().__init__(len(scores), batch_size, seed, rank, world_size)
        self._build(scores)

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
        self._scores = scores
        self._score_per_draw = float(scores.sum()) / self._global_size
        self._table = AliasTable(scores, np.zeros(len(scores), dtype=np.int32), 1)

    def _law(self) -> Law:
        return Independent(self._scores / self._score_per_draw, self._global_size)

    def _draw(self, epoch: int, first: int, count: int) -> Drawn:
        picks = self._table.pick(self._generator(epoch, first), np.zeros(self._global_size, dtype=np.int64), count)
        members = self._own_columns(picks)
        return Drawn(Batches.of_size(members, self._size), self._score_per_draw / self._scores[members])
