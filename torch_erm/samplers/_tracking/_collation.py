"""Where a collate function has put each example: in its own row and in order, or packed one after another."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._nested import tensors_in


def owners_of_positions(samples: Sequence[Any], batch: Any) -> Tensor | None:
    """Return the example at each position, if the batch's ``input_ids`` are those of the samples in one row."""
    packed = batch.get("input_ids") if isinstance(batch, Mapping) else None
    if not isinstance(packed, Tensor) or packed.ndim != 2 or len(packed) != 1 or len(samples) == 1:
        return None
    if not all(isinstance(sample, Mapping) and "input_ids" in sample for sample in samples):
        return None
    sequences = [torch.as_tensor(sample["input_ids"], dtype=packed.dtype).flatten() for sample in samples]
    joined = torch.cat(sequences)
    if not torch.equal(packed[0, : len(joined)], joined):
        return None
    lengths = [len(sequence) for sequence in sequences]
    # Padding has no label, so any example can own it.
    lengths[-1] += packed.shape[1] - len(joined)
    return torch.arange(len(samples)).repeat_interleave(torch.tensor(lengths))[None]


def fingerprints(samples: Sequence[Any]) -> list[Tensor]:
    """Return, for each numeric field of the samples, each sample's sum and length. Constant ones are left out."""
    rows = [[number for field in _fields(sample) for number in _sum_and_length(field)] for sample in samples]
    if len({len(row) for row in rows}) != 1:
        return []
    return [column for column in torch.tensor(rows, dtype=torch.float64).T if len(column.unique()) > 1]


def check_order(prints: list[Tensor], batch: Any) -> None:
    """Raise if the batch holds a field of the samples in another order, and none in theirs."""
    count = len(prints[0]) if prints else 0
    tensors = [each for each in tensors_in(batch) if each.shape[:1] == (count,) and each.layout == torch.strided]
    sums = [tensor.detach().reshape(count, -1).real.sum(1, dtype=torch.float64).cpu() for tensor in tensors]
    pairs = [(field, found) for field in prints for found in sums]
    if any(torch.allclose(field, found) for field, found in pairs):
        return
    if any(torch.allclose(field.sort().values, found.sort().values) for field, found in pairs):
        raise ValueError(
            "the batch's rows are not in the order of its examples, so the weights would land on the wrong ones. The "
            "collate function must not sort or shuffle; pack_padded_sequence takes enforce_sorted=False."
        )


def _fields(sample: Any) -> list[Any]:
    if isinstance(sample, Mapping):
        return list(sample.values())
    return list(sample) if isinstance(sample, tuple | list) else [sample]


def _sum_and_length(field: Any) -> tuple[float, ...]:
    if isinstance(field, numbers.Real):
        return (float(field),)
    if isinstance(field, Tensor) and field.layout == torch.strided and field.is_cpu:
        return float(field.detach().real.sum(dtype=torch.float64)), len(field) if field.ndim else 0
    if isinstance(field, np.ndarray) and field.dtype.kind in "biuf":
        return float(field.sum(dtype=np.float64)), len(field) if field.ndim else 0
    if isinstance(field, list) and all(isinstance(entry, numbers.Real) for entry in field):
        return float(sum(field)), len(field)
    return ()
