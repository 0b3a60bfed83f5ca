"""The penalties of a path: as given, or chosen from the data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from torch_erm_kernels.interface import Array

from .._core._objective import Objective
from .._core._penalties import Penalty
from .._core._problem import Problem, objective_of, penalty_at
from .._support import _arrays, _checks
from ..losses._base import has_log_link
from ._largest_l1 import largest_l1, lightly_presolved

Strengths: TypeAlias = Iterable[float] | str | None

_L1_VALUES = 50
# The last l1 as a share of the first: with fewer examples than features, and with more.
_L1_REACH_WIDE = 1e-2
_L1_REACH_TALL = 1e-3
_L2_VALUES = 20
# For rows of unit spread, the last l2 is that of scikit-learn's C at this multiple of one over the smoothness.
_LARGEST_COST = 1e3


def penalties_for(problem: Problem, l2: Strengths, l1: Strengths, total: float | None = None) -> list[Penalty]:
    """``total`` is the number of examples that the problem stands for, if its weights are counts."""
    objective, given = objective_of(problem), {}
    automatic = [values for values in (l2, l1) if isinstance(values, str)]
    if automatic and l2 is not None and l1 is not None:
        raise ValueError("with 'auto' for l2 or l1, leave the other out: it is then the problem's.")
    for name, values, grid in (("l2", l2, _l2_grid), ("l1", l1, _l1_grid)):
        if isinstance(values, str):
            _checks.choice(name, values, ["auto"])
            given[name] = grid(problem, total or objective.data.counts.rows).tolist()
        elif values is not None:
            numbers = list(values) if isinstance(values, Iterator) else values
            given[name] = _checks.non_negative_vector(name, numbers).tolist()
    if len({len(values) for values in given.values()}) != 1:
        raise ValueError("give l2 or l1, or as many values of the one as of the other.")
    objective.ranks.require_agreement(l2=given.get("l2"), l1=given.get("l1"))
    fixed = {"l1": problem.l1, "l2": problem.l2}
    return [
        penalty_at(problem, **fixed | dict(zip(given, each, strict=True))) for each in zip(*given.values(), strict=True)
    ]


def _l1_grid(problem: Problem, total: float) -> Array:
    """Start where the first weight is about to move."""
    presolved = lightly_presolved(problem)
    reach = _L1_REACH_WIDE if total < presolved.objective.data.width else _L1_REACH_TALL
    return largest_l1(problem, presolved) * np.geomspace(1, reach, _L1_VALUES)


def _l2_grid(problem: Problem, total: float) -> Array:
    """Start where the penalty outweighs the loss's curvature in every direction."""
    objective = lightly_presolved(problem).objective
    smoothness = _typical_curvature(objective)
    squares = _arrays.to_host(objective.column_squares)
    variances = squares - _arrays.to_host(objective.column_means) ** 2 * objective.fit_intercept
    variances = variances[variances > 64 * objective.epsilon * squares]
    if not len(variances):
        variances = np.ones(1)
    # One huge column should not keep the others from being fitted. In sparse data, the small ones are only rare.
    is_text = np.median(variances) < 0.1 * variances.mean() and total < 10 * len(variances)
    usual = variances.sum() if is_text else len(variances) * math.exp(np.log(variances).mean())
    largest = smoothness * float(variances.sum())
    return np.geomspace(largest, smoothness * usual / (_LARGEST_COST * max(total, 1)), _L2_VALUES)


def _typical_curvature(objective: Objective) -> float:
    if has_log_link(objective.loss):
        return float(objective.mean(objective.targets).mean()) or 1.0
    if objective.loss.needs_smoothing:
        return 1 / objective.residual_size
    return objective.loss.smoothness if objective.loss.smoothness < math.inf else 1.0
