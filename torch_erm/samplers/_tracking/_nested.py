"""The tensors within a batch or a model's output, which may nest in tuples, lists, mappings and dataclasses."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from torch import Tensor


def named_tensors(value: Any, name: str = "output") -> Iterator[tuple[str, Tensor]]:
    """Yield each tensor with its path, such as ``output['logits']``."""
    if isinstance(value, Tensor):
        yield name, value
        return
    for key, part in _parts(value):
        yield from named_tensors(part, f"{name}[{key!r}]")


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    return [tensor for _, part in _parts(value) for tensor in tensors_in(part)]


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Return ``value`` with ``function`` applied to its tensors. A container in which nothing changes is not copied."""
    if isinstance(value, Tensor):
        return function(value)
    changed = {key: new for key, part in _parts(value) if (new := map_tensors(function, part)) is not part}
    if not changed:
        return value
    if isinstance(value, tuple):
        parts = [changed.get(place, part) for place, part in enumerate(value)]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    if isinstance(value, Mapping) and not hasattr(value, "__setitem__"):
        return {**value, **changed}
    rebuilt = copy.copy(value)
    for key, new in changed.items():
        if isinstance(value, Mapping | list):
            rebuilt[key] = new
        else:
            object.__setattr__(rebuilt, key, new)
    return rebuilt


def _parts(value: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(value, tuple | list):
        return enumerate(value)
    if isinstance(value, Mapping):
        return value.items()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return ((field.name, getattr(value, field.name, None)) for field in dataclasses.fields(value))
    return ()
