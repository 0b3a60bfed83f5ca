"""When a Hessian no longer serves."""

from __future__ import annotations

import numpy as np

from .._arrays import Values
from .._objective import Objective

# A Hessian is stale once the examples' curvatures have changed by this share of their sum.
_STALE = 0.15


def is_stale(objective: Objective, curvature: Values, before: Values, patience: float = 1.0) -> bool:
    own = np.array([float(abs(curvature - before).sum()), float(curvature.sum())])
    changed, total = objective.ranks.sum(own)
    return bool(changed > _STALE * patience * total)
