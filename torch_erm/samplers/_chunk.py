"""Batches of chunks that cost the same, so that parallel workers finish together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Batches
from torch_erm_kernels.cpu import sampling, statistics
from torch_erm_kernels.interface import Array

from .. import _checks
from .._problem import Problem, objective_of, require_problem
from ..theory._laws import Chunks, Law
from ._base import BaseSampler, Drawn
from ._draw import Draw


class ChunkSampler(BaseSampler):
    """Cuts the examples, in order, into chunks of about equal cost. A batch is a uniform subset of the chunks.

    Args:
        batch_size: The number of chunks in a batch, which is the number of workers. Batches vary in length, so the
            attribute ``batch_size`` is ``None``, and this number is ``chunks_per_batch``.
        capacity: A chunk is filled until the next example would take its cost past this. The default is the largest
            single cost.
    """

    chunks_per_batch: int = _checks.fixed()
    drop_last = _has_even_batches = False
    _law_arrays = ("offsets",)

    def __init__(
        self,
        costs: Any,
        batch_size: int,
        *,
        capacity: float | None = None,
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        costs = np.array(_checks.non_negative_vector("costs", costs))
        super().__init__(len(costs), batch_size, seed, rank, world_size)
        self.chunks_per_batch = self._size
        capacity = float(costs.max()) if capacity is None else _checks.real("capacity", capacity, positive=True)
        self._define(offsets=sampling.chunk_offsets(costs, capacity))

    @classmethod
    def for_problem(
        cls,
        problem: Problem,
        batch_size: int,
        *,
        capacity: float | None = None,
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
    ) -> ChunkSampler:
        """Take each row's number of non-zeros as its cost."""
        require_problem(problem)
        costs = statistics.row_counts(objective_of(problem).data.host_matrix)
        return cls(costs, batch_size, capacity=capacity, seed=seed, rank=rank, world_size=world_size)

    @property
    def num_chunks(self) -> int:
        return len(self._offsets) - 1

    @property
    def chunks(self) -> Tensor:
        """Each example's chunk."""
        return torch.repeat_interleave(torch.from_numpy(np.diff(self._offsets)))

    def split(self, batch: Draw | Sequence[int]) -> list[Tensor]:
        """Return a batch's indices chunk by chunk: entry ``i`` is for worker ``i``."""
        index = _checks.as_array("batch", batch.index if isinstance(batch, Draw) else batch)
        chunks = np.searchsorted(self._offsets, index, side="right")
        return [torch.tensor(part) for part in np.split(index, np.flatnonzero(np.diff(chunks)) + 1)]

    def __len__(self) -> int:
        return -(-self.num_chunks // self._global_size)

    def _define(self, **arrays: Array) -> None:
        offsets = arrays["offsets"].astype(np.int64)
        if offsets[0] != 0 or offsets[-1] != self.num_examples or (np.diff(offsets) <= 0).any():
            raise ValueError(f"the chunks' offsets must rise from 0 to {self.num_examples}.")
        self._require_room(len(offsets) - 1, "chunks")
        self._offsets = offsets

    def _law(self) -> Law:
        probabilities = np.full(self.num_examples, self._global_size / self.num_chunks)
        return Chunks(probabilities, self._global_size, self._offsets)

    def _draw(self, epoch: int, first: int, count: int) -> Drawn:
        rng = self._generator(epoch, first)
        chunks = self._own_columns(sampling.uniform_subsets(rng, self.num_chunks, self._global_size, count))
        starts = self._offsets[chunks]
        lengths = self._offsets[chunks + 1] - starts
        ends = lengths.cumsum()
        members = np.arange(ends[-1]) + np.repeat(starts - (ends - lengths), lengths)
        offsets = np.concatenate([[0], ends[self._size - 1 :: self._size]])
        return Drawn(Batches(members, offsets), np.full(len(members), self.num_chunks / self._global_size))
