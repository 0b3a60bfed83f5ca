"""Values from a device that are read a few steps late, by when it has long finished with them."""

from __future__ import annotations

import collections
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

Note = TypeVar("Note")

# A fixed delay keeps runs reproducible, which asking the device whether it is done would not.
_DELAY = 3


class Late(Generic[Note]):
    """A queue of tensors on their way to the host, each with a note."""

    def __init__(self) -> None:
        self._waiting: collections.deque[tuple[Tensor, Any, Note]] = collections.deque()

    def send(self, tensor: Tensor, note: Note) -> None:
        event = None if tensor.is_cpu else _event_on(tensor.device)
        copy = tensor.detach().to("cpu", non_blocking=event is not None, copy=True)
        if event is not None:
            event.record(getattr(torch, tensor.device.type).current_stream(tensor.device))
        self._waiting.append((copy, event, note))

    def arrivals(self, *, everything: bool = False) -> Iterator[tuple[Tensor, Note]]:
        while len(self._waiting) > (0 if everything else _DELAY):
            tensor, event, note = self._waiting.popleft()
            if event is not None:
                event.synchronize()
            yield tensor, note

    def clear(self) -> None:
        self._waiting.clear()

    def __getstate__(self) -> dict[str, Any]:
        for _, event, _ in self._waiting:
            if event is not None:
                event.synchronize()
        return {"_waiting": collections.deque((tensor, None, note) for tensor, _, note in self._waiting)}


def _event_on(device: torch.device) -> Any:
    module = getattr(torch, device.type, None)
    return module.Event() if hasattr(module, "current_stream") and hasattr(module, "Event") else None  # type: ignore[union-attr]
