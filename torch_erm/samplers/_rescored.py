"""Importance sampling whose scores an optimizer renews."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch

from torch_erm_kernels import Batches
from torch_erm_kernels.cpu import planning
from torch_erm_kernels.interface import Array

from .._support import _checks
from ._alias import checked_scores
from ._base import Drawn
from ._importance import ImportanceSampler


class RescoredSampler(ImportanceSampler):
    """An epoch visits each example as often as its score says, rounded up or down, and spreads those visits evenly.

    New scores wait for the next epoch, so that an epoch is one stream, however far a DataLoader has read ahead.
    """

    _warns_of_one_batch = False
    _coming: Array | None = None
    _plan: tuple[int, int, Array] | None = None

    def rescore(self, scores: Array) -> None:
        self._coming = checked_scores(scores, self.num_examples)
        if not self._position:
            self._adopt()

    def state_dict(self) -> dict[str, Any]:
        # With no scores to come, the present ones stand in, so that every state has the same entries.
        return {
            **super().state_dict(),
            "coming": torch.from_numpy((self._scores if self._coming is None else self._coming).copy()),
        }

    def _restore(self, state: Mapping[str, Any]) -> None:
        coming = checked_scores(_checks.as_array("coming", state["coming"]), self.num_examples)
        super()._restore(state)
        self._coming = coming

    def _build(self, scores: Array) -> None:
        self._scores = scores
        self._score_per_draw = float(scores.sum()) / self._global_size
        self._plan = None

    def _share_seen(self, probabilities: Array) -> float:
        return float((probabilities * len(self)).clip(max=1).mean())

    def _draw(self, epoch: int, first: int, count: int) -> Drawn:
        if self._plan is None or self._plan[:2] != (self.seed, epoch):
            visits, _ = planning.visits(self._scores, len(self) * self._global_size, (self.seed, epoch))
            self._plan = self.seed, epoch, visits.reshape(len(self), -1)
        members = self._own_columns(self._plan[2][first : first + count])
        return Drawn(Batches.of_size(members, self._size), self._score_per_draw / self._scores[members])

    def _start_epoch(self, epoch: int) -> None:
        super()._start_epoch(epoch)
        self._adopt()

    def _adopt(self) -> None:
        if self._coming is not None:
            self._build(self._coming)
            self._coming = self._block = None
