"""Tells which of a loader's batches a call of the model is on.

Most loops call the model on the batch that they were handed last, and the first call of a pass shows whether a loop is
one of those. Any other, such as a prefetcher to a GPU, holds several batches and may transform them. Its batches are
tagged, so that the model's inputs can be traced to them.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ._batch import Examples
from ._nested import tensors_in
from ._tags import Tagged, tag_in_place, with_tags


class Matcher:
    """The batches of one pass over a loader. It keeps none of their tensors alive.

    Attributes:
        is_direct: Whether the loop takes one batch at a time, once the model's first call has shown that.
        holds_several: Whether the loop has been seen to hold several batches, in this pass or in an earlier one.
    """

    def __init__(self, holds_several: bool) -> None:
        self.is_direct: bool | None = None
        self.holds_several = holds_several
        self._handed = self._handed_at_first_call = self._thread = 0
        self._is_uniform = self._has_ended = self._latest_is_unused = False
        self._latest: Examples | None = None
        # The first batch, while it may have been transformed without a tag.
        self._first: Examples | None = None
        self._batch_of = WeakIdKeyDictionary()
        # The largest tensor of each batch that the loop holds. A loop may well keep the labels alone.
        self._held = WeakIdKeyDictionary()
        self._untrained: weakref.WeakSet[Examples] = weakref.WeakSet()

    def hand_out(self, batch: Any, examples: Examples, is_last: bool) -> Any:
        """Return the batch as the loop is to get it."""
        if not self._handed:
            self._is_uniform = examples.is_uniform
        # While every weight is 1, a wrong match could only cost a score, so a mere look at the batches gets no tags.
        is_in_doubt = self._latest_is_unused or self.holds_several or (is_last and self.is_direct is None)
        if self.is_direct is False or (is_in_doubt and (self.is_direct or not self._is_uniform)):
            self._tag_what_is_held()
            batch = with_tags(batch, examples)
        elif not self._handed:
            self._first = examples
        if tensors := tensors_in(batch):
            self._batch_of.update((tensor, examples) for tensor in tensors if not isinstance(tensor, Tagged))
            self._held[max(tensors, key=Tensor.numel)] = None
        self._untrained.add(examples)
        self._latest, self._latest_is_unused = examples, True
        self._handed += 1
        self._thread = threading.get_ident()
        return batch

    def traced(self, inputs: Any) -> Examples | None:
        """Return the batch that the model's ``inputs`` are known to be from."""
        for tensor in tensors_in(inputs):
            if isinstance(tensor, Tagged):
                return tensor.examples
            for each in (tensor, getattr(tensor, "_base", None)):
                if each is not None and each in self._batch_of:
                    examples: Examples = self._batch_of[each]
                    return examples
        return None

    def match(self, traced: Examples | None) -> Examples | None:
        """Return the batch of a call of the model, or ``None`` if that is unknown and does no harm."""
        if self.is_direct is None:
            self.is_direct = self._handed == 1 and threading.get_ident() == self._thread and not self._has_ended
            self._handed_at_first_call = self._handed
        if traced is not None and traced is not self._latest and self._latest_is_unused:
            self.is_direct = False
        examples = traced or (self._latest if self.is_direct else self._untraced())
        self.holds_several |= len(self._held) > 1 or (traced is not None and traced is not self._latest)
        self._latest_is_unused &= examples is not self._latest
        if examples is not self._first:
            self._first = None
        return examples

    def is_untrained(self, examples: Examples) -> bool:
        return examples in self._untrained

    def trained_on(self, examples: Examples) -> None:
        self._untrained.discard(examples)

    def end(self, on_release: Callable[[], None]) -> None:
        """No more batches will come. Call ``on_release`` whenever the loop lets go of one that it may train on."""
        if self.is_direct or (self._is_uniform and self.is_direct is None):
            self._untrained.clear()
        self._has_ended, self._latest = True, None
        # A loop that has dropped some batches unused was only looking, and may go on to train on other data.
        is_looking = self.is_direct is None and (self._handed == 1 or len(self._untrained) < self._handed)
        if is_looking or self._first not in self._untrained or len(self._held) == self._handed:
            self._first = None
        if self.is_needed:
            self.is_direct = False
            self._tag_what_is_held()
            for each in (*self._untrained, *(self._held if self._holds_all else ())):
                weakref.finalize(each, on_release).atexit = False

    @property
    def is_needed(self) -> bool:
        """Whether the loop may still train on a batch, now that no more will come."""
        return self._holds_all or any(True for _ in self._untrained)

    @property
    def _holds_all(self) -> bool:
        """``itertools.cycle`` does, and trains on them again."""
        return not self._is_uniform and 1 < self._handed == sum(1 for _ in self._held)

    def _tag_what_is_held(self) -> None:
        for tensor, examples in list(self._batch_of.items()):
            tag_in_place(tensor, examples)
            if isinstance(tensor, Tagged):
                del self._batch_of[tensor]

    def _untraced(self) -> Examples | None:
        """Only a pass's first batch can lack its tag, and it is trained on before any further one is read."""
        if self._is_uniform:
            return None
        if self._has_ended:
            first, self._first = self._first, None
            return first
        if self._first is not None and self._handed == self._handed_at_first_call:
            return self._first
        raise LookupError(
            "this loop reads several batches before it trains on one, and the model's inputs cannot be traced to any "
            "of them, so it is unknown whose weights apply. Compute the inputs from the batch's tensors with torch, or "
            "use a DataLoader over Indexed(dataset), and call sampler.track(output, draw)."
        )
