"""Finds the ``GradScaler`` whose scale the gradients carry, as its changes would pass for changes of difficulty."""

from __future__ import annotations

import gc
import weakref

import torch
from torch import Tensor

from ._graph import Edge, walk


class LossScale:
    """Only the scores depend on this. If no scaler is found, or several, the weights are right all the same."""

    def __init__(self) -> None:
        self._scaler: weakref.ref[torch.amp.GradScaler] | None = None
        self._has_searched = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def look_for_scaler(self, losses: list[Edge]) -> None:
        """Search once, and only if the loss ends in a multiplication, as a scaled one does."""
        if self._has_searched and (self._scaler is None or self._scaler() is not None):
            return
        last_steps = walk(losses, lambda edge: edge.operation != "Div")
        if not any(edge.operation == "Mul" for edge in last_steps):
            return
        # A scaler leaves no trace that a backward hook could read, so its instances are asked of the collector.
        kinds = [torch.amp.GradScaler, *torch.amp.GradScaler.__subclasses__()]
        found = [each for each in gc.get_referrers(*kinds) if type(each) in kinds and _scale_of(each) is not None]
        self._scaler = weakref.ref(found[0]) if len(found) == 1 else None
        self._has_searched = True

    def current(self) -> Tensor | None:
        """Return the scale on its device, without waiting."""
        return None if self._scaler is None else _scale_of(self._scaler())


def _scale_of(scaler: object) -> Tensor | None:
    return getattr(scaler, "_scale", None)
