"""What the second-order methods share of their Hessians."""

from __future__ import annotations

import numpy as np

from torch_erm_kernels.interface import Array

from .._core._objective import Objective
from .._support._arrays import Values

# A Hessian is stale once the examples' curvatures have changed by this share of their sum.
_STALE = 0.15
# A column's spread is at least this share of its mean square, which rounding could have left of a constant.
_LEAST_SPREAD = 1e-13


def positive_spreads(spreads: Array, squares: Array) -> Array:
    """Return the diagonal of a Hessian of centred columns, raised above the rounding in their mean ``squares``."""
    return np.maximum(spreads, _LEAST_SPREAD * squares + 1e-300)


def is_stale(objective: Objective, curvature: Values, before: Values, patience: float = 1.0) -> bool:
    own = np.array([float(abs(curvature - before).sum()), float(curvature.sum())])
    changed, total = objective.ranks.sum(own)
    return bool(changed > _STALE * patience * total)
