"""Tensors that know which batch they came from, and pass that on to whatever is computed from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import DisableTorchFunctionSubclass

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
            return with_tags(result, examples)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _untagged(self).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone()

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(_untagged(self))


def _tagged(tensor: Tensor, examples: Examples) -> Tensor:
    if not _takes_a_tag(tensor):
        return tensor
    tagged = tensor.as_subclass(Tagged)
    tagged.examples = examples
    return tagged


def _untagged(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(Tensor) if isinstance(tensor, Tagged) else tensor


def without_tags(value: Any) -> Any:
    return map_tensors(_untagged, value)


def with_tags(value: Any, examples: Examples) -> Any:
    return map_tensors(lambda tensor: _tagged(tensor, examples), value)


def tag_in_place(tensor: Tensor, examples: Examples) -> None:
    """Tag a tensor that the loop already holds."""
    if _takes_a_tag(tensor):
        tensor.__class__ = Tagged
        vars(tensor)["examples"] = examples


def _takes_a_tag(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.ndim > 0 and tensor.layout == torch.strided
