"""Separable penalties: L1, L2, their sum, and box constraints."""

from __future__ import annotations

import math
from collections.abc import Sized

import torch
from torch import Tensor

from torch_erm_kernels import Penalty
from torch_erm_kernels.reference.steps import proximal_step, soft_threshold

from . import _checks

Box = tuple[float | None, float | None]


def checked_penalty(l1: float, l2: float, box: Box | None) -> Penalty:
    if box is not None and (not isinstance(box, Sized) or len(box) != 2):
        raise ValueError(f"box must be a pair (lower, upper), got {box!r}.")
    low, high = box or (None, None)
    lower, upper = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    if not (lower <= upper and lower < math.inf and upper > -math.inf):
        raise ValueError(f"box={box!r} leaves no room: lower must be at most upper.")
    return Penalty(_checks.real("l1", l1), _checks.real("l2", l2), lower, upper)


def has_box(penalty: Penalty) -> bool:
    return penalty.lower > -math.inf or penalty.upper < math.inf


def penalty_value(penalty: Penalty, weight: Tensor) -> float:
    flat = weight.reshape(-1)
    if has_box(penalty) and bool((flat != flat.clamp(penalty.lower, penalty.upper)).any()):
        return math.inf
    value = penalty.l2 / 2 * float(flat @ flat)
    return value + penalty.l1 * float(flat.abs().sum()) if penalty.l1 else value


def feasible_scale(penalty: Penalty, slope: Tensor) -> float:
    """Return the largest factor, up to 1, that brings ``slope`` into the domain of the penalty's conjugate."""
    if penalty.l2 > 0:
        return 1.0
    upward = float(slope.max()) if penalty.upper == math.inf else 0.0
    downward = -float(slope.min()) if penalty.lower == -math.inf else 0.0
    steepest = max(upward, downward)
    return penalty.l1 / steepest if steepest > penalty.l1 else 1.0


def penalty_conjugate(penalty: Penalty, slope: Tensor) -> float:
    """Return ``sup_w slope·w - penalty(w)``, for a slope that ``feasible_scale`` has scaled."""
    slope = slope.reshape(-1)
    excess = soft_threshold(slope, penalty.l1)
    if not has_box(penalty):
        return float(excess @ excess) / (2 * penalty.l2) if penalty.l2 > 0 else 0.0
    if penalty.l2 > 0:
        best = excess / penalty.l2
    else:
        # Towards an open side, any excess that is left is rounding.
        best = torch.zeros_like(slope)
        best[excess > 0] = penalty.upper if penalty.upper < math.inf else 0.0
        best[excess < 0] = penalty.lower if penalty.lower > -math.inf else 0.0
    best = best.clamp(penalty.lower, penalty.upper)
    return float(slope @ best) - penalty_value(penalty, best)


def model_decrease(x: Tensor, gradient: Tensor, curvature: Tensor, penalty: Penalty) -> Tensor:
    """Return, for each coordinate, how far its proximal step lowers the quadratic model plus the penalty."""
    moved = proximal_step(x, gradient, curvature, penalty)
    step = moved - x
    smooth = step * (gradient + curvature * step / 2 + penalty.l2 * (x + step / 2))
    return (-smooth - penalty.l1 * (moved.abs() - x.abs())).clamp(min=0)
