"""The penalties of an optimizer's parameter groups, on one vector of all their coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.interface import Array

from .._core._feature_penalties import GroupLasso
from .._core._penalties import ElasticNet
from .._core._penalty_shape import group_numbers, require_signs_only


class _Part(NamedTuple):
    """``net`` has a parameter group's numbers, and ``penalty`` its groups too, where they matter."""

    span: slice
    net: ElasticNet
    penalty: ElasticNet | GroupLasso


def coordinate_groups(groups: Any, params: Sequence[Tensor]) -> Array | None:
    """Return the group of each coordinate that requires a gradient."""
    shapes = [tuple(param.shape) for param in params if param.requires_grad]
    if groups is None or not shapes:
        return None
    whole, last = (sum(map(math.prod, shapes)),), {shape[-1:] for shape in shapes}
    allowed = [whole, *shapes[: len(shapes) == 1], *(last if len(last) == 1 else ())]
    try:
        labels = group_numbers(groups, *allowed)
    except ValueError as error:
        raise ValueError(f"{error} A bias belongs in a parameter group of its own, with groups=None.") from None
    if labels.shape == whole:
        return labels
    return np.concatenate([np.broadcast_to(labels, shape).ravel() for shape in shapes])


class PenaltyParts:
    """``sizes`` counts each parameter group's coordinates, and ``labels`` has their groups."""

    def __init__(self, options: Sequence[dict[str, Any]], sizes: list[int], labels: list[Array | None]) -> None:
        self._parts: list[_Part] = []
        for group, size, own in zip(options, sizes, labels, strict=True):
            first = self._parts[-1].span.stop if self._parts else 0
            net = ElasticNet.checked(group["l1"], group["l2"], group["box"])
            self._parts.append(_Part(slice(first, first + size), net, net if own is None else _grouped(net, own)))

    @property
    def is_quadratic(self) -> bool:
        return all(part.net.is_quadratic for part in self._parts if part.span.stop > part.span.start)

    def box_of(self, group: int) -> tuple[float, float] | None:
        net = self._parts[group].net
        return (net.lower, net.upper) if net.has_box else None

    def ridges(self, like: Tensor) -> Tensor:
        return torch.cat([torch.full_like(like[part.span], part.net.l2) for part in self._parts])

    def value(self, x: Tensor) -> float:
        return sum(part.penalty.value(x[part.span, None]) for part in self._parts)

    def proximal_step(self, x: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        return self._by_part(lambda penalty: penalty.proximal_step, x, gradient, curvature)

    def decreases(self, x: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        return self._by_part(lambda penalty: penalty.decreases, x, gradient, curvature)

    def completed(self, block: Tensor) -> Tensor:
        """Return the block with the rest of its coordinates' groups."""
        if all(part.penalty is part.net for part in self._parts):
            return block
        index, found = block.cpu().numpy(), []
        for span, _, penalty in self._parts:
            own = index[(span.start <= index) & (index < span.stop)] - span.start
            found.append(span.start + penalty.completed(own))
        return torch.from_numpy(np.concatenate(found)).to(block.device)

    def _by_part(self, method: Callable[[Any], Callable[..., Tensor]], *vectors: Tensor) -> Tensor:
        return torch.cat(
            [method(part.penalty)(*(each[part.span, None] for each in vectors))[:, 0] for part in self._parts]
        )


def _grouped(net: ElasticNet, labels: Array) -> ElasticNet | GroupLasso:
    if not net.l1:
        return net
    limits = net.tables(len(labels)).limits
    require_signs_only(limits)
    return GroupLasso(net.l1, net.l2, np.ones(len(labels)), limits, labels)
