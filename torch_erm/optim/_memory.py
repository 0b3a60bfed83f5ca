"""An optimizer's state as a typed record. Names become keys only in its stored form."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

Kind = TypeVar("Kind", bound="Memory")


def unset() -> Tensor:
    """Stand in for a tensor that the optimizer's constructor fills in."""
    return torch.empty(0, device="cpu")


@dataclass
class Memory:
    """All that changes as an optimizer runs. A field that maps parameters' places is stored as ``name.place``."""

    iterations: int = 0
    passes: float = 0.0
    drives_sampler: bool = False

    # Stored state that lacks one of these is refused.
    required: ClassVar[tuple[str, ...]] = ("iterations", "passes")

    def stored(self) -> dict[str, Any]:
        flat: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, dict):
                flat |= {f"{name}.{place}": each for place, each in value.items()}
            elif value is not None:
                flat[name] = value
        return copy.deepcopy(flat)

    def restored(self: Kind, stored: dict[str, Any], sized: tuple[str, ...]) -> Kind:
        """Return a new record. The tensors named in ``sized`` must have this one's shapes, which the kernels trust."""
        memory = type(self)()
        for key, value in copy.deepcopy(stored).items():
            name, _, place = key.partition(".")
            if name not in vars(memory):
                raise ValueError(f"optimizer state has an entry {key!r}, which this optimizer does not know.")
            if place:
                getattr(memory, name)[int(place)] = value
            else:
                setattr(memory, name, value)
        for name in sized:
            own, found = getattr(self, name), stored.get(name)
            if not isinstance(found, Tensor) or found.shape != own.shape:
                raise ValueError(f"optimizer state must have {name} of shape {tuple(own.shape)}.")
            setattr(memory, name, getattr(memory, name).to(own.device).contiguous())
        if missing := [name for name in self.required if name not in stored]:
            raise ValueError(f"optimizer state is incomplete: it lacks {missing}.")
        return memory


def replace_in_place(record: Any, other: Any) -> None:
    """Lightning calls optimizers' methods on a proxy, where an attribute that is rebound would be lost."""
    vars(record).update(vars(other))
