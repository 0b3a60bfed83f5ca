"""A sample of a softmax's (example, class) pairs, drawn by their probabilities during a pass."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.cpu import pairs
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.cpu.threads import in_threads, sum_in_threads
from torch_erm_kernels.cpu.vectors import BYTES_IN_A_LINE, padded
from torch_erm_kernels.interface import Array

from ..._core._chunks import ChunkReader
from ...data._blocks import spans_of
from ...data._operator import Operator

# Each row reads its random numbers from a place of its own among this many.
_NOISE = 1 << 14


class PairSample(NamedTuple):
    """Row ``j`` has the pairs ``offsets[j]:offsets[j + 1]``, the first of which is its label's.

    Attributes:
        logits: The logarithm of each pair's probability, over its chance to be drawn.
    """

    offsets: Array
    classes: Array
    logits: Array

    def times(self, reader: ChunkReader, x: Tensor) -> Array:
        """Return each pair's prediction."""
        out, data = np.empty(len(self.classes), self.logits.dtype), reader.objective.data
        if data.is_sparse:
            arguments = as_rows(data.stored), self.offsets, self.classes, x.T.contiguous().numpy(), out
            in_threads(functools.partial(pairs.gather_sparse, *arguments), *_size(data, self.offsets))
            return out
        own = padded(x.numpy())
        for rows, offsets in self._dense_parts(reader):
            gather = functools.partial(pairs.gather_dense, rows, offsets, self.classes, own, _one_after(rows), out)
            in_threads(gather, *_size(data, offsets))
        return out

    def moments(self, reader: ChunkReader, coefficients: Array) -> Tensor:
        """Return the sum over each class's pairs of ``coefficient a_j``, over all ranks."""
        data, k = reader.objective.data, reader.objective.num_outputs
        if data.is_sparse:
            add = functools.partial(
                pairs.scatter_sparse, as_rows(data.stored), self.offsets, self.classes, coefficients
            )
            total = sum_in_threads(add, np.zeros((data.width + 1, k), coefficients.dtype), *_size(data, self.offsets))
            return data.ranks.sum(torch.from_numpy(total).T.contiguous())
        total = padded(np.zeros((k, data.width + 1), coefficients.dtype))
        for rows, offsets in self._dense_parts(reader):
            add = functools.partial(pairs.scatter_dense, rows, offsets, self.classes, coefficients, _one_after(rows))
            sum_in_threads(add, total, *_size(data, offsets))
        return data.ranks.sum(torch.from_numpy(total[:, : data.width + 1].copy()))

    def _dense_parts(self, reader: ChunkReader) -> Iterator[tuple[Array, Array]]:
        data, n = reader.objective.data, len(self.offsets) - 1
        is_ready = data.stored.values.dtype == reader.dtype and data.stored.centres is None
        for span in spans_of(n, n if is_ready else reader.rows_at_a_time):
            yield data.block(span, reader.dtype).dense().numpy(), self.offsets[span.start : span.stop + 1]


def _size(data: Operator, offsets: Array) -> tuple[int, float]:
    """Return the number of rows, and the multiply-adds for their pairs."""
    return len(offsets) - 1, float(offsets[-1] - offsets[0]) * data.counts.entries / data.counts.rows


def _one_after(rows: Array) -> Array:
    """Return a vector with a 1 in the lane that follows a row's last entry."""
    lanes = BYTES_IN_A_LINE // rows.itemsize
    return np.eye(1, lanes, rows.shape[1] % lanes, rows.dtype)


class Drawing:
    """Collects a sample from the blocks of a pass. A pair is certain if its probability reaches its row's threshold."""

    def __init__(self, labels: Array, thresholds: Array, classes: int, random: np.random.Generator) -> None:
        self._labels = labels
        self._thresholds = thresholds
        self._noise = (1 - random.random(_NOISE + classes)).astype(thresholds.dtype)
        self._firsts = random.integers(_NOISE, size=len(labels), dtype=np.int32)
        self._counts = np.zeros(len(labels), np.int64)
        self._parts: list[tuple[Array, Array]] = []

    def visit(self, span: slice, losses: Tensor, derivative: Tensor) -> None:
        rule = derivative.numpy(), self._thresholds[span], self._noise, self._firsts[span]
        size = len(derivative), derivative.numel() / 2
        in_threads(functools.partial(pairs.count, *rule, self._counts[span]), *size)
        offsets = np.append(0, self._counts[span].cumsum())
        part = np.zeros(offsets[-1], np.int32), np.zeros(offsets[-1], self._thresholds.dtype)
        in_threads(
            functools.partial(pairs.fill, *rule, self._labels[span], losses.numpy()[:, 0], offsets, *part), *size
        )
        self._parts.append(part)

    def sample(self) -> PairSample:
        return PairSample(np.append(0, self._counts.cumsum()), *map(np.concatenate, zip(*self._parts, strict=True)))
