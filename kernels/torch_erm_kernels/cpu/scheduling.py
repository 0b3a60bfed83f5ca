"""Cutting work into pieces: for threads, and so that Ctrl-C is heard between compiled calls."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch

from ..interface import Array, Batches, Matrix

Part = TypeVar("Part")

# In multiply-adds. Waking a thread costs about as much as the first; the second takes a tenth of a second or so.
_WORK_FOR_A_THREAD = 400_000
_WORK_FOR_A_CALL = 50_000_000
_WORK_FOR_A_DRAW = 50


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_erm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_threads(task: Callable[[int, int], Part], count: int, work: float) -> list[Part]:
    """Run ``task(start, stop)`` over ``range(count)``, on as many of torch's threads as ``work`` pays for."""
    threads = max(1, min(torch.get_num_threads(), int(work // _WORK_FOR_A_THREAD), count))
    edges = [count * part // threads for part in range(threads + 1)]
    others = [_pool().submit(task, edges[part], edges[part + 1]) for part in range(1, threads)]
    return [task(0, edges[1]), *(future.result() for future in others)]


def short_runs(batches: Batches, matrix: Matrix, outputs: int) -> Iterator[tuple[int, Array]]:
    """Yield the number of the first batch, and the offsets, of runs of batches that take well under a second."""
    work = (len(matrix.values) / max(matrix.shape[0], 1) + _WORK_FOR_A_DRAW) * outputs * len(batches.members)
    length = max(1, int(batches.num_batches * _WORK_FOR_A_CALL / max(work, 1)))
    for first in range(0, batches.num_batches, length):
        yield first, batches.offsets[first : first + length + 1]


def batch_scratch(batches: Batches, outputs: int) -> Array:
    """Return room for k numbers for each member of the largest batch."""
    return np.empty(int(np.diff(batches.offsets).max(initial=1)) * outputs)
