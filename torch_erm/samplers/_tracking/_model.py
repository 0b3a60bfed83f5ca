"""Tracks a model's output from a forward hook, for loaders and trainers that do not see the training step."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor, nn

from ..._support._compiling import outside_graphs
from ._batch import TrackedBatch
from ._nested import tensors_in
from ._outputs import RowsError, track_output

# With so many square outputs and no other, the first axis cannot be told from the second.
_SQUARE_OUTPUTS = 8


class Hook:
    """A forward hook, with keywords, that stays out of compiled graphs and out of the module's copies and pickles."""

    _attached: ClassVar[set[int]] = set()

    def __init__(self, module: nn.Module, function: Callable[..., Any], *, is_before: bool = False) -> None:
        self._function = function
        register = module.register_forward_pre_hook if is_before else module.register_forward_hook
        self._handle = register(self, with_kwargs=True)
        self._attached.add(self._handle.id)
        name = "_forward_pre_hooks" if is_before else "_forward_hooks"
        self._tables = getattr(module, name), getattr(module, f"{name}_with_kwargs")
        for table in self._tables:
            # Both copy and pickle ask the table itself how to rebuild it.
            table.__reduce_ex__ = functools.partial(self._without_ours, table)

    @outside_graphs
    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def remove(self) -> None:
        self._handle.remove()
        self._attached.discard(self._handle.id)
        for table in self._tables:
            if self._attached.isdisjoint(table):
                vars(table).pop("__reduce_ex__", None)

    @classmethod
    def _without_ours(cls, table: dict[int, Any], _: int) -> tuple[Any, ...]:
        return type(table), (), None, None, iter([item for item in table.items() if item[0] not in cls._attached])


def innermost(model: nn.Module) -> nn.Module:
    """Take off DistributedDataParallel and torch.compile, whose outputs can hide which one the loss was made from."""
    while True:
        if isinstance(model, nn.parallel.DistributedDataParallel):
            model = model.module
        elif isinstance(original := getattr(model, "_modules", {}).get("_orig_mod"), nn.Module):
            model = original
        else:
            return model


def track_call(output: Any, batch: TrackedBatch, owners: Tensor | None = None) -> Any:
    """Like ``track_output``, but an output with other rows is refused only if it is trained on: it may be evaluated."""
    try:
        return track_output(output, batch, owners)
    except RowsError as error:
        tensors = [tensor for tensor in tensors_in(output) if tensor.grad_fn is not None]
        if any(tensor.ndim for tensor in tensors):
            refuse_in_backward(output, ValueError(*error.args))
        else:
            tensors[0].register_hook(functools.partial(_refuse_if_unweighted, batch, str(error)))
        return output


def refuse_in_backward(output: Any, error: Exception) -> None:
    def refuse(_: Any) -> None:
        raise error

    for tensor in tensors_in(output):
        if tensor.grad_fn is not None:
            tensor.register_hook(refuse)


def _refuse_if_unweighted(batch: TrackedBatch, message: str, _: Any) -> None:
    # A module that returns a loss may have called itself for the logits, as Lightning's does on several devices.
    try:
        if batch.history.is_audit_due:
            batch.audit()
    except RuntimeError as cause:
        raise ValueError(message) from cause


class AxisCheck:
    """A model with time-major layers may return (time, batch, ...), which shapes show unless the two are equal."""

    def __init__(self, model: nn.Module) -> None:
        time_major = (name for name, layer in model.named_modules() if getattr(layer, "batch_first", True) is False)
        self._layer = next(time_major, None)
        self._square_outputs = 0

    def see(self, output: Any, batch: TrackedBatch) -> None:
        if self._layer is None:
            return
        count = len(batch.examples.draw.index)
        shapes = [
            tensor.shape for tensor in tensors_in(output) if tensor.requires_grad and tensor.shape[:1] == (count,)
        ]
        if count == 1 or not any(len(shape) > 2 and shape[1] == count for shape in shapes):
            self._layer = None
            return
        self._square_outputs += 1
        if self._square_outputs >= _SQUARE_OUTPUTS:
            raise ValueError(
                f"the output's first two axes both have the batch's size, {count}, and the layer {self._layer!r} has "
                "batch_first=False, so it is unknown which axis holds the examples. Use another batch size."
            )
