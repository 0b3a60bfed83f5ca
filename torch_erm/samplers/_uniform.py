"""Uniform minibatches."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_erm_kernels import Batches
from torch_erm_kernels.cpu.sampling import permutation, uniform_subsets
from torch_erm_kernels.interface import Array

from .._core._problem import Problem, require_problem
from ..theory._distributions import Distribution, Subsets
from ._base import BaseSampler, Drawn


class UniformSampler(BaseSampler):
    """Each batch is a uniform subset of the examples, so every weight is 1.

    Batches are independent, as the theory assumes. With ``shuffle=True`` an epoch instead walks through one random
    order, and its last batch is filled up from that order's start.
    """

    def __init__(
        self,
        num_examples: int,
        batch_size: int,
        *,
        shuffle: bool = False,
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        super().__init__(num_examples, batch_size, seed, rank, world_size)
        self._require_room(self.num_examples, "examples")
        self.shuffle = bool(shuffle)
        self._order: tuple[tuple[int, int], Array] | None = None

    @classmethod
    def for_problem(
        cls,
        problem: Problem,
        batch_size: int,
        *,
        shuffle: bool = False,
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
    ) -> UniformSampler:
        require_problem(problem)
        return cls(problem.num_examples, batch_size, shuffle=shuffle, seed=seed, rank=rank, world_size=world_size)

    def _signature(self) -> dict[str, Any]:
        return {**super()._signature(), "shuffle": self.shuffle}

    def _share_seen(self, probabilities: Array) -> float:
        return 1.0 if self.shuffle else super()._share_seen(probabilities)

    def _distribution(self) -> Distribution:
        return Subsets(np.full(self.num_examples, self._global_size / self.num_examples), self._global_size)

    def _draw(self, epoch: int, first: int, count: int) -> Drawn:
        size = self._global_size
        if self.shuffle:
            if self._order is None or self._order[0] != (self.seed, epoch):
                order = permutation(self._generator(epoch), self.num_examples)
                self._order = (self.seed, epoch), np.concatenate([order, order[:size]])
            picks = self._order[1][first * size : (first + count) * size].reshape(count, size)
        else:
            picks = uniform_subsets(self._generator(epoch, first), self.num_examples, size, count)
        members = self._own_columns(picks)
        return Drawn(Batches.of_size(members, self._size), np.full(len(members), self.num_examples / size))
