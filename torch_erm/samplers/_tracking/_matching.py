"""Tells which of a loader's batches a call of the model is on.

Most loops call the model on the batch that they were handed last, and the first call of a pass shows whether a loop is
one of those. Any other, such as a prefetcher to a GPU, holds several batches and may transform them. Its batches are
tagged: their tensors become a subclass that passes the tag on to whatever is computed from them.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import DisableTorchFunctionSubclass
from torch.utils.weak import WeakIdKeyDictionary

from ._batch import Examples
from ._nested import map_tensors, tensors_in


class Tagged(Tensor):
    """A tensor of a batch that was read ahead. The model itself gets plain tensors."""

    examples: Examples

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        with DisableTorchFunctionSubclass():
            sources = [tensor for tensor in tensors_in((args, kwargs)) if isinstance(tensor, Tagged)]
            result = func(*args, **(kwargs or {}))
            if not sources:
                return result
            # Running statistics of earlier batches are smaller than the batch that they are applied to.
            examples = max(sources, key=Tensor.numel).examples
            return map_tensors(lambda tensor: _tagged(tensor, examples), result)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _untagged(self).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone()

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(_untagged(self))


def _tagged(tensor: Tensor, examples: Examples) -> Tensor:
    if type(tensor) is not Tensor or tensor.ndim == 0 or tensor.layout != torch.strided:
        return tensor
    tagged = tensor.as_subclass(Tagged)
    tagged.examples = examples
    return tagged


def _untagged(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(Tensor) if isinstance(tensor, Tagged) else tensor


def without_tags(value: Any) -> Any:
    return map_tensors(_untagged, value)


class Matcher:
    """The batches of one pass over a loader.

    Attributes:
        is_direct: Whether the loop takes one batch at a time, once the model's first call has shown that.
        latest: The batch that was handed out last.
    """

    def __init__(self) -> None:
        self.is_direct: bool | None = None
        self.latest: Examples | None = None
        self._handed = 0
        self._is_uniform = self._is_exhausted = False
        self._thread = 0
        self._first: Examples | None = None
        self._handed_at_first_call = 0
        self._unused_batch: Any = None
        self._by_tensor = WeakIdKeyDictionary()
        self._last_tagged: Examples | None = None

    def hand_out(self, batch: Any, examples: Examples, is_last: bool) -> Any:
        """Return the batch as the loop is to get it."""
        self._keep_identity()
        self._handed += 1
        self._thread = threading.get_ident()
        self.latest = examples
        if self._handed == 1:
            self._first = examples
            self._is_uniform = examples.is_uniform
        # While every weight is 1, a wrong match could only cost a score, so a mere look at the batches gets no tags.
        is_in_doubt = self.is_direct is None and (self._handed > 1 or is_last) and not self._is_uniform
        if is_in_doubt or self.is_direct is False:
            self._last_tagged = examples
            return map_tensors(lambda tensor: _tagged(tensor, examples), batch)
        self._unused_batch = batch, examples
        return batch

    def wait_for_tagged_batches(self, when_dropped: Callable[[], None]) -> bool:
        """Return whether the loop still holds the last batch with its tag, and then call back once it has let go."""
        if self.latest is None or self.latest is not self._last_tagged:
            return False
        waiting = weakref.finalize(self.latest, when_dropped)
        waiting.atexit = False
        self._keep_identity()
        self.latest = self._last_tagged = None
        self._is_exhausted = True
        # A loop that has dropped its first batch unused was only looking, and may go on to train on other data.
        if self.is_direct is None and not any(each is self._first for each in self._by_tensor.values()):
            self._first = None
        self.is_direct = False
        return waiting.alive

    def match(self, inputs: Any) -> Examples | None:
        """Return the batch of the model's ``inputs``, or ``None`` if that is unknown and does no harm."""
        if self.is_direct is None:
            self.is_direct = self._handed == 1 and threading.get_ident() == self._thread
            self._handed_at_first_call = self._handed
        if self.is_direct:
            self._unused_batch = None
            if not len(self._by_tensor):
                return self.latest
        self._keep_identity()
        known = self._known(tensors_in(inputs))
        if known is not None and known is not self.latest:
            self.is_direct = False
        if known is not None and known is not self._first:
            self._first = None
        return known or (self.latest if self.is_direct else self._untraced())

    def _keep_identity(self) -> None:
        if self._unused_batch is not None:
            (batch, examples), self._unused_batch = self._unused_batch, None
            self._by_tensor.update((tensor, examples) for tensor in tensors_in(batch))

    def _known(self, tensors: list[Tensor]) -> Examples | None:
        for tensor in tensors:
            if isinstance(tensor, Tagged):
                return tensor.examples
            for each in (tensor, getattr(tensor, "_base", None)):
                if each is not None and each in self._by_tensor:
                    examples: Examples = self._by_tensor[each]
                    return examples
        return None

    def _untraced(self) -> Examples | None:
        """Only a pass's first batch has no tag, and it is trained on before any further one is read."""
        if self._is_uniform:
            return None
        if self._is_exhausted:
            first, self._first = self._first, None
            return first
        if self._first is not None and self._handed == self._handed_at_first_call:
            return self._first
        raise LookupError(
            "this loop reads several batches before it trains on one, and the model's inputs cannot be traced to any "
            "of them, so it is unknown whose weights apply. Compute the inputs from the batch's tensors with torch, or "
            "use a DataLoader over Indexed(dataset), and call sampler.track(output, draw)."
        )
