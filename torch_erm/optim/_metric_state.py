"""Fits preconditioned dfSDCA's stored state, of any version, to the optimizer that loads it."""

from __future__ import annotations

import torch
from torch import Tensor

from ..samplers._base import BaseSampler
from . import _steering
from ._source import Source
from ._steering import SteeredMemory

# The stored tensors, and the axis, if any, along which an older release's may be longer: that of the directions.
_STORED = {"directions": 1, "probe": 1} | dict.fromkeys(
    ("x", "image", "predictions", "scales", "basis", "leverages", "reaches", "bends", "touches")
)


def conform(memory: SteeredMemory, own: SteeredMemory, source: Source) -> None:
    """Give the loaded ``memory`` the places and precisions of the optimizer's ``own``. Refuse other shapes."""
    for name, free_axis in _STORED.items():
        mine, found = getattr(own, name), getattr(memory, name)
        if _shape_without(mine, free_axis) != _shape_without(found, free_axis):
            raise ValueError(f"optimizer state has another kind of metric, as of data in another form: see {name}.")
        setattr(memory, name, found if mine is None else found.to(mine).contiguous())
    memory.earlier = None if memory.earlier is None else memory.earlier.to(source.like.device)


def migrate(memory: SteeredMemory, own: SteeredMemory, source: Source, sampler: BaseSampler) -> None:
    """Up to version 2, arrays had all columns, the memory was shaped like the parameters, and had no touches."""
    assert own.image is not None
    tables, held = source.tables, memory.gradient_memory
    if held.keys() != set(range(len(tables.moving))):
        raise ValueError("optimizer state is incomplete: it lacks ['image'].")
    memory.image = tables.joined([held[place].to(own.image.device) for place in range(len(held))], own.image)
    memory.gradient_memory = {}
    if (columns := tables.weights[0].columns) is not None:
        kept = torch.cat([columns.cpu(), torch.tensor([source.nominal_width])])
        for name, axis in {"x": 0, "earlier": 0, "scales": 1, "directions": 2, "probe": 2}.items():
            if (found := getattr(memory, name)) is not None and found.shape[axis] == source.nominal_width + 1:
                setattr(memory, name, found.index_select(axis, kept.to(found.device)))
    if own.touches is not None and memory.leverages is not None and len(memory.leverages) == source.num_examples:
        _steering.count_touches(memory, source, sampler)


def _shape_without(tensor: Tensor | None, axis: int | None) -> list[int] | None:
    return None if tensor is None else [size for place, size in enumerate(tensor.shape) if place != axis]
