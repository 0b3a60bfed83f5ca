"""A batch and its examples' weights, on their way from a worker to an ``AdaptiveLoader`` or a Trainer."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Protocol

from torch import Tensor
from torch.utils.data import default_collate
from torch.utils.data._utils.pin_memory import pin_memory

from ._accelerate import send_to_device
from ._datasets import Indexed, _WholeBatch
from ._draw import IndexList
from ._tracking._batch import Examples
from ._tracking._collation import check_order, fingerprints, owners_of_positions

# A collate function sorts every batch or none, so each process checks only its first few.
_CHECKED_BATCHES = 8


class Receiver(Protocol):
    def receive(self, delivery: Delivery, batch: Any) -> Any: ...

    def release(self, delivery: Delivery) -> None: ...


# A delivery comes from a worker in a pickle, so it names its loader by a number.
receivers: weakref.WeakValueDictionary[int, Receiver] = weakref.WeakValueDictionary()


class _Collator:
    """A collate function of the user's, followed by a look at where it has put the examples."""

    def __init__(self, collate: Callable[[Any], Any]) -> None:
        self._collate = collate
        self._batches = 0

    def __call__(self, samples: Sequence[Any]) -> tuple[Any, Tensor | None]:
        self._batches += 1
        # Before the call, which may change the samples or their list.
        ordered = list(samples)
        prints = fingerprints(ordered) if self._batches <= _CHECKED_BATCHES else []
        batch = self._collate(samples)
        check_order(prints, batch)
        return batch, owners_of_positions(ordered, batch)


class DeliveryDataset(Indexed):
    """Passes the sampler's weights on with its batches. To any other reader it is the dataset that it wraps."""

    def __init__(self, dataset: Any, collate_fn: Callable[[Any], Any] | None) -> None:
        self.plain_collate = collate_fn or default_collate
        super().__init__(dataset, None if self.plain_collate is default_collate else _Collator(self.plain_collate))

    def __getitem__(self, index: int) -> Any:
        return self.dataset[index]

    def __getitems__(self, indices: list[int]) -> Sequence[Any]:
        if isinstance(indices, IndexList):
            return super().__getitems__(indices)
        return [self.dataset[index] for index in indices]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "dataset":
            raise AttributeError(name)
        return getattr(self.dataset, name)

    def unpack(self, samples: Any) -> tuple[Any, Examples]:
        """Return the batch that ``__getitems__`` has fetched, and its examples."""
        if not isinstance(samples, _WholeBatch):
            raise TypeError("the sampler's weights were lost on the way. With Accelerate, leave split_batches off.")
        draw, fetched = samples.whole()
        batch, owners = (fetched, None) if self.collate_fn is default_collate else fetched
        return batch, Examples(draw, owners)


class Packer:
    """An ``AdaptiveLoader``'s ``collate_fn``. Given a plain list of samples, it is the user's own."""

    key: int

    def __init__(self, source: DeliveryDataset) -> None:
        self._source = source

    def __call__(self, samples: Any) -> Any:
        if isinstance(samples, list):
            return self._source.plain_collate(samples)
        return Delivery(*self._source.unpack(samples), self.key)


class Delivery:
    """The loader takes the batch out of this. Accelerate's rebuilt loader does so by calling ``to``."""

    def __init__(self, batch: Any, examples: Examples, key: int) -> None:
        self._batch = batch
        self.examples = examples
        self._key = key

    def take(self) -> tuple[Any, Examples]:
        taken = self._batch, self.examples
        del self._batch, self.examples
        return taken

    def pin_memory(self) -> Delivery:
        self._batch = pin_memory(self._batch)
        return self

    def to(self, *arguments: Any, **keywords: Any) -> Any:
        return receivers[self._key].receive(self, send_to_device(self._batch, *arguments, **keywords))

    def __del__(self) -> None:
        if hasattr(self, "examples") and (receiver := receivers.get(self._key)) is not None:
            receiver.release(self)

    def __getitem__(self, _: Any) -> NoReturn:
        raise TypeError(
            "this batch of an AdaptiveLoader came through another loader, which would lose its weights. With "
            "Accelerate, leave device_placement on, and dispatch_batches off."
        )

    def keys(self) -> NoReturn:
        self.__getitem__(0)
