"""Checks the arguments that say how a penalty treats each feature, and makes the penalty for any two strengths."""

from __future__ import annotations

import math
from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_erm_kernels.interface import Array

from .._support import _checks
from ._feature_penalties import GroupLasso, WeightedNet, rounded_inwards
from ._penalties import ElasticNet, Penalty


class PenaltyShape(NamedTuple):
    """Each feature's factor, limits and group. With no factors, all features are treated alike, and have no limits."""

    factors: Array | None = None
    limits: Array | None = None
    labels: Array | None = None

    @classmethod
    def checked(cls, width: int, dtype: torch.dtype, penalty_weight: Any, box: Any, groups: Any) -> PenaltyShape:
        """``dtype`` is the precision of the weights that will be returned."""
        if penalty_weight is None and box is None and groups is None:
            return cls()
        factors = np.ones(width)
        if penalty_weight is not None:
            factors = _checks.non_negative_vector("penalty_weight", penalty_weight, width).copy()
        limits = None if box is None else _limits(box, width, dtype)
        if groups is None:
            return cls(factors, limits)
        labels = group_numbers(groups, (width,))
        require_signs_only(limits)
        of_groups = np.empty(labels.max() + 1)
        of_groups[labels] = factors
        _checks.require("penalty_weight", factors, factors == of_groups[labels], "the same throughout a group")
        return cls(factors, limits, labels)

    def at(self, l1: float, l2: float) -> Penalty:
        if self.factors is None:
            return ElasticNet(l1, l2)
        if self.labels is not None and l1:
            return GroupLasso(l1, l2, self.factors, self.limits, self.labels)
        is_plain = self.limits is None and (not (l1 or l2) or (self.factors == 1).all())
        return ElasticNet(l1, l2) if is_plain else WeightedNet(l1, l2, self.factors, self.limits)


def group_numbers(groups: Any, *shapes: tuple[int, ...]) -> Array:
    """Number the groups from 0. Their labels must have one of the shapes."""
    labels = _checks.as_array("groups", groups)
    if labels.shape not in shapes:
        wanted = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"groups must name each feature's group, in the shape {wanted}, but has {labels.shape}.")
    if labels.dtype.kind == "f":
        _checks.require("groups", labels, np.isfinite(labels) & (labels == labels.round()), "whole numbers or names")
    try:
        return np.unique(labels, return_inverse=True)[1].reshape(labels.shape).astype(np.int64)
    except TypeError as error:
        raise TypeError(f"groups mixes labels that cannot be ordered: {error}") from None


def require_signs_only(limits: Array | None) -> None:
    if limits is not None and not (np.isinf(limits) | (limits == 0)).all():
        raise ValueError("with groups, a box can only fix the weights' signs: each limit must be 0, None or infinite.")


def _limits(box: Any, width: int, dtype: torch.dtype) -> Array | None:
    if not isinstance(box, Sized) or isinstance(box, str) or len(box) != 2:
        raise ValueError(f"box must be a pair (lower, upper), got {box!r}.")
    limits = np.empty((2, width))
    for side, (given, open_end) in enumerate(zip(box, (-math.inf, math.inf), strict=True)):  # type: ignore[call-overload]
        name = f"box[{side}]"
        limit = _checks.as_floats(name, open_end if given is None else given)
        if limit.shape not in ((), (width,)):
            raise ValueError(f"{name} must be a number, or {width}: one for each feature. Its shape is {limit.shape}.")
        limits[side] = limit
        is_valid = (limits[side] == open_end) | (abs(limits[side]) < 1e150)
        _checks.require(name, limits[side], is_valid, f"small enough to square, or {open_end} for no limit")
    if (is_crossed := limits[0] > limits[1]).any():
        lower, upper = limits[:, (feature := int(is_crossed.argmax()))]
        raise ValueError(f"box leaves feature {feature} no room: its lower limit {lower} is above its upper, {upper}.")
    if dtype == torch.float32:
        # A weight that is pinned to a number which float32 lacks is pinned to the nearest that it has.
        is_pinned = np.greater(*rounded_inwards(limits, np.dtype(np.float32)))
        limits[:, is_pinned] = limits[0, is_pinned].astype(np.float32)
    return limits if np.isfinite(limits).any() else None
