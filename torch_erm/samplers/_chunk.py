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

from .._core._problem import Problem, objective_of, require_problem
from .._support import _checks
from ..theory._distributions import AnySet, Chunks, Distribution
from ._base import BaseSampler, Drawn
from ._draw import Draw


class ChunkSampler(BaseSampler):
    """Cuts the examples, in order, into chunks of about equal cost. A batch is a uniform subset of the chunks.

    Args:
        costs: One for each example, such as its length.
        batch_size: The number of chunks in a batch, which is the number of workers. Batches vary in length, so the
            attribute ``batch_size`` is ``None``, and this number is ``chunks_per_batch``.
        capacity: A chunk is filled until the next example would take its cost past this. The default is the largest
            single cost.
        shuffle: Make each epoch one pass through all the chunks, in a random order.
        padded: Take the costs for lengths that a batch pads to its longest. Chunks then hold examples of similar
            length, as many as keep that many times the longest within ``capacity``. It needs ``batch_size=1``.
    """

    chunks_per_batch: int = _checks.fixed()
    drop_last = _has_even_batches = False
    _distribution_arrays = ("offsets",)
    _shuffle = False
    # If padded: the lengths; and a seed and an epoch, with the examples in their order.
    _lengths: Array | None = None
    _sorted: tuple[tuple[int, int], Array] | None = None

    def __init__(
        self,
        costs: Any,
        batch_size: int,
        *,
        capacity: float | None = None,
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
        shuffle: bool = False,
        padded: bool = False,
    ) -> None:
        costs = np.array(_checks.non_negative_vector("costs", costs))
        super().__init__(len(costs), batch_size, seed, rank, world_size)
        self.chunks_per_batch = self._size
        capacity = float(costs.max()) if capacity is None else _checks.real("capacity", capacity, positive=True)
        self._shuffle = bool(shuffle)
        if padded and self._size != 1:
            raise ValueError(f"padded=True needs batch_size=1, one chunk, got {self._size}. Set its size by capacity.")
        self._lengths = costs if padded else None
        self._define(offsets=_padded_offsets(costs, capacity) if padded else sampling.chunk_offsets(costs, capacity))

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
        """Over all ranks."""
        return len(self._offsets) - 1

    @property
    def chunks(self) -> Tensor:
        """Each example's chunk. If padded, examples of one length trade places from one epoch to the next."""
        chunks = np.repeat(np.arange(self.num_chunks), np.diff(self._offsets))
        return torch.from_numpy(chunks if self._lengths is None else chunks[self._by_length(self._epoch).argsort()])

    def split(self, batch: Draw | Sequence[int]) -> list[Tensor]:
        """Return the indices of a ``batch`` or a draw, chunk by chunk: entry ``i`` is for worker ``i``."""
        index = _checks.as_array("batch", batch.index if isinstance(batch, Draw) else batch)
        chunks = np.searchsorted(self._offsets, index, side="right") * (self._lengths is None)
        return [torch.from_numpy(part.copy()) for part in np.split(index, np.flatnonzero(np.diff(chunks)) + 1)]

    def __len__(self) -> int:
        return -(-self.num_chunks // self._global_size)

    def _define(self, **arrays: Array) -> None:
        offsets = arrays["offsets"].astype(np.int64)
        if offsets[0] != 0 or offsets[-1] != self.num_examples or (np.diff(offsets) <= 0).any():
            raise ValueError(f"the chunks' offsets must rise from 0 to {self.num_examples}.")
        self._require_room(len(offsets) - 1, "chunks")
        self._offsets = offsets

    def _choices(self) -> dict[str, Any]:
        return {"shuffle": self._shuffle or None, "padded": self._lengths is not None or None}

    def _share_seen(self, probabilities: Array) -> float:
        return 1.0 if self._shuffle else super()._share_seen(probabilities)

    def _by_length(self, epoch: int) -> Array:
        assert self._lengths is not None
        if self._sorted is None or self._sorted[0] != (self.seed, epoch):
            order = self._generator(epoch, 0, 1).permutation(self.num_examples)
            self._sorted = (self.seed, epoch), order[np.argsort(-self._lengths[order], kind="stable")]
        return self._sorted[1]

    def _distribution(self) -> Distribution:
        probabilities = np.full(self.num_examples, self._global_size / self.num_chunks)
        if self._lengths is not None:
            return AnySet(probabilities, self._global_size * int(np.diff(self._offsets).max()))
        return Chunks(probabilities, self._global_size, self._offsets)

    def _draw(self, epoch: int, first: int, count: int) -> Drawn:
        if self._shuffle:
            order = np.resize(self._generator(epoch).permutation(self.num_chunks), (len(self), self._global_size))
            picks = order[first : first + count]
        else:
            picks = sampling.uniform_subsets(self._generator(epoch, first), self.num_chunks, self._global_size, count)
        chunks = self._own_columns(picks)
        starts = self._offsets[chunks]
        lengths = self._offsets[chunks + 1] - starts
        ends = lengths.cumsum()
        members = np.arange(ends[-1]) + np.repeat(starts - (ends - lengths), lengths)
        members = members if self._lengths is None else self._by_length(epoch)[members]
        offsets = np.concatenate([[0], ends[self._size - 1 :: self._size]])
        return Drawn(Batches(members, offsets), np.full(len(members), self.num_chunks / self._global_size))


def _padded_offsets(lengths: Array, capacity: float) -> Array:
    """Cut the examples, the longest first, so that each chunk's first one sets its size."""
    _checks.require("costs", lengths, lengths <= capacity, f"at most capacity={capacity:g}, as padded=True")
    ordered, offsets = np.sort(lengths)[::-1], [0]
    while (start := offsets[-1]) < len(ordered):
        offsets.append(min(start + int(capacity // ordered[start]) if ordered[start] else len(ordered), len(ordered)))
    return np.array(offsets)
