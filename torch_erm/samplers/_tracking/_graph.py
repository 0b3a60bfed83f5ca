"""Reads autograd's graph, and leaves marks on it that say where weights are applied."""

from __future__ import annotations

import collections
import enum
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ._nested import tensors_in

# Each kind of node has attributes of its own, which torch's types do not list.
Node: TypeAlias = Any
_MARKS = "torch_erm"
# The functions that start a backward pass, with the argument that holds the losses.
_BACKWARD_CALLS = {torch.autograd.backward.__code__: "tensors", torch.autograd.grad.__code__: "outputs"}


class Edge(NamedTuple):
    """A tensor as the graph knows it: the node that made it, and which of that node's results it is."""

    node: Node
    slot: int

    @property
    def operation(self) -> str:
        """The node's name without its suffix, such as ``"LogSoftmax"``."""
        return str(self.node.name().rpartition("::")[2].partition("Backward")[0])

    @property
    def is_leaf(self) -> bool:
        return hasattr(self.node, "variable")

    @property
    def shape(self) -> tuple[int, ...] | None:
        """``None`` where torch does not tell."""
        results = getattr(self.node, "_input_metadata", None)
        return None if results is None else tuple(results[self.slot].shape)

    @property
    def mark(self) -> Mark | None:
        mark: Mark | None = self.node.metadata.get((_MARKS, self.slot))
        return mark

    def operands(self) -> list[Edge]:
        """Return the operands that need a gradient."""
        return [Edge(node, slot) for node, slot in self.node.next_functions if node is not None]

    def set_mark(self, mark: Mark) -> Mark | None:
        """Return the mark that this one replaces."""
        marks = self.node.metadata
        earlier: Mark | None = marks.get((_MARKS, self.slot))
        marks[_MARKS, self.slot] = mark
        return earlier


class Role(enum.Enum):
    WEIGHTED = enum.auto()
    # Such as the balance of a mixture of experts, which is no sum over examples and so cannot be weighted.
    BATCH_STATISTIC = enum.auto()
    UNWEIGHTED = enum.auto()


class Mark:
    """A name for a tensor, and what becomes of the gradient that passes through that tensor."""

    def __init__(self, name: str, role: Role) -> None:
        self.name = name
        self.role = role


def edge_of(tensor: Tensor) -> Edge:
    return Edge(tensor.grad_fn, tensor.output_nr)


def before_conversion(edge: Edge) -> Edge:
    """Go back past changes of dtype and device. Accelerate returns a float32 copy of the logits that the loss used."""
    while (
        type(edge.node).__name__ == "ToCopyBackward0" and not (source := edge.operands()[0]).is_leaf and not edge.mark
    ):
        edge = source
    return edge


def is_weighted(edge: Edge) -> bool:
    return (mark := edge.mark) is not None and mark.role is Role.WEIGHTED


def ends_the_loss(edge: Edge) -> bool:
    """Return whether this edge is a boundary between the loss and the model."""
    return (mark := edge.mark) is not None and mark.role is not Role.UNWEIGHTED


def walk(starts: Iterable[Edge], stops_at: Callable[[Edge], bool] = lambda _: False) -> Iterator[Edge]:
    """Yield each edge that ``starts`` depend on, themselves included, the nearest first."""
    waiting = collections.deque(dict.fromkeys(starts))
    seen = set(waiting)
    while waiting:
        yield (edge := waiting.popleft())
        if not stops_at(edge):
            new = [operand for operand in dict.fromkeys(edge.operands()) if operand not in seen]
            seen.update(new)
            waiting.extend(new)


def saved(node: Node, name: str) -> Tensor | None:
    """Return a tensor that the node has saved, unless checkpointing or offloading holds it, which allow one read."""
    is_held = getattr(getattr(node, f"_raw_saved_{name}"), "unpack_hook", None) is not None
    return None if is_held else getattr(node, f"_saved_{name}").detach()


def losses_of_running_pass(forward_thread: int) -> list[Edge]:
    """Return what ``backward()`` was called on. Autograd does not tell a hook, so this reads the call's argument.

    A device's hooks run in a thread of autograd's, while the thread that ran the forward pass waits in that call.
    """
    frames = getattr(sys, "_current_frames")()  # noqa: B009
    for thread in (threading.get_ident(), forward_thread, threading.main_thread().ident):
        frame = frames.get(thread)
        while frame is not None and frame.f_code not in _BACKWARD_CALLS:
            frame = frame.f_back
        if frame is not None:
            losses = tensors_in(frame.f_locals[_BACKWARD_CALLS[frame.f_code]])
            frames.clear()
            return [edge_of(loss) for loss in losses if loss.grad_fn is not None]
    frames.clear()
    return []
