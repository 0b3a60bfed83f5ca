"""A batch's indices and weights, on their way from the sampler to the training loop."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_erm_kernels.interface import Array


class Origin(NamedTuple):
    """Where a draw came from. Plain integers, which every framework passes along untouched."""

    num_examples: int
    serial: int
    rank: int
    world_size: int
    exclusive: bool


class Draw(NamedTuple):
    """The examples of one batch.

    Attributes:
        index: Their indices.
        weight: Their corrections in float64, as they stood when the batch was drawn.
            ``(draw.weight * per_example_loss).mean()`` estimates the mean loss over all examples without bias.
        origin: Lets samplers and optimizers check that the draw is theirs. Leave it out in a draw of your own.
    """

    index: Tensor  # type: ignore[assignment]
    weight: Tensor
    origin: Origin | None = None


class IndexList(list[int]):
    """What a sampler yields: a list of indices that also holds their weights."""

    __slots__ = ("_index", "_inverse_p", "_origin")
    _index: Array
    _inverse_p: Array
    _origin: Origin

    @property
    def draw(self) -> Draw:
        """The batch as a ``Draw``, for loops without a DataLoader."""
        weight = self._inverse_p * (len(self._index) * self._origin.world_size / self._origin.num_examples)
        # A copy, as a view would take its whole block of draws through a worker's queue.
        return Draw(torch.from_numpy(self._index.copy()), torch.from_numpy(weight), self._origin)


def check_draw(draw: Draw, num_examples: int) -> None:
    if not isinstance(draw, Draw):
        raise TypeError(f"draw must be the Draw that a loader over Indexed(dataset) yields, got {type(draw).__name__}.")
    index, weight, origin = draw
    if origin is not None and origin.num_examples != num_examples:
        raise ValueError(f"draw was made for {origin.num_examples} examples, but there are {num_examples}.")
    if index.ndim != 1 or index.dtype != torch.int64 or index.shape != weight.shape or not index.numel():
        raise ValueError(
            "draw.index must be a non-empty int64 vector with one draw.weight for each entry, "
            f"got {index.dtype} of shape {tuple(index.shape)} and weights of shape {tuple(weight.shape)}."
        )
    # A sampler's own indices are trusted, as reading them would stall a GPU.
    if origin is None:
        values = index.cpu().numpy()
        if values.min() < 0 or values.max() >= num_examples:
            place = int(((values < 0) | (values >= num_examples)).argmax())
            raise ValueError(f"draw.index[{place}] is {values[place]}, but there are {num_examples} examples.")
