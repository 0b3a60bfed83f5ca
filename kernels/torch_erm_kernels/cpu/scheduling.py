"""Cutting a long run of steps into short compiled calls, between which Ctrl-C is heard."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..interface import Array, Batches, Matrix

# In multiply-adds: a tenth of a second or so.
_WORK_FOR_A_CALL = 50_000_000
_WORK_FOR_A_DRAW = 50


def calls_for(draws: int, matrix: Matrix, outputs: int) -> int:
    """Return into how many calls this many draws have to be cut."""
    work = (len(matrix.values) / max(matrix.shape[0], 1) + _WORK_FOR_A_DRAW) * outputs * draws
    return int(work // _WORK_FOR_A_CALL) + 1


def short_runs(batches: Batches, matrix: Matrix, outputs: int) -> Iterator[tuple[int, Array]]:
    """Yield the number of the first batch, and the offsets, of runs of batches that take well under a second."""
    length = -(-batches.num_batches // calls_for(len(batches.members), matrix, outputs)) or 1
    for first in range(0, batches.num_batches, length):
        yield first, batches.offsets[first : first + length + 1]


def batch_scratch(batches: Batches, outputs: int) -> Array:
    """Return space for k numbers for each member of the largest batch."""
    largest = len(batches.members) - batches.num_batches + 1
    return np.empty((largest if largest < 1024 else int(np.diff(batches.offsets).max())) * outputs)
