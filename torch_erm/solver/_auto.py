"""How ``method="auto"`` chooses: from the data's shape and the progress seen, never from the clock."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._problem import Problem
from ..optim._defaults import steps_one_by_one
from ..optim._newton.costs import Costs
from ..theory._advice import advise, dual_passes
from ._methods import Options
from ._result import Record

# What second-order solves were seen to take, over many kinds of data.
_NEWTON_ITERATIONS, _NEWTON_HESSIANS, _LBFGS_ITERATIONS = 12, 4, 300
# An SDCA epoch takes about as long as this many of their iterations.
_EPOCH = 2


def first_method(problem: Problem, options: Options) -> str:
    has_dual = problem.loss.is_convex and problem.l2 > 0
    if options.sampler is not None:
        return "sdca" if has_dual else "dfsdca"
    if not steps_one_by_one(problem, options.backend):
        in_dual = has_dual and (problem._world_size > 1 or advise(problem, ()).side == "dual")
        return "sdca" if in_dual else "coordinate_descent"
    if has_dual and problem.loss.name == "hinge":
        return "sdca"
    if not has_dual or problem.loss.name == "multinomial" or problem.l1 > 0:
        return "newton"
    # The theory's count is a worst case that residue sampling beats by far, so it is trusted only up to a point.
    return "newton" if _newton_in_epochs(problem) < min(9 + 3 * dual_passes(problem), 25) else "sdca"


def should_leave_dual(problem: Problem, gaps: Sequence[float], last: Record, tol: float) -> bool:
    """Tell from SDCA's estimated gaps whether, at its recent rate, it would finish later than a second-order method."""
    epochs = len(gaps) - 1
    if problem._world_size > 1 and problem.loss.smoothness < math.inf:
        # Errors of different ranks that cancel in the weights look steep to each rank, and so are mended very slowly.
        # The first rounds do not feel that, and leave L-BFGS a good start.
        return epochs >= 2 and gaps[-1] > gaps[-2] / 8
    if epochs < 6 or epochs % 3:
        return False
    if epochs >= 12 and 0 < last.dual < 1e-5 * last.objective:
        # The dual has barely left 0, as when one feature dwarfs the others.
        return True
    # The primal objective does not fall steadily, so each gap is the least of three.
    middle, goal = epochs // 2, max(tol, 1e-12) * last.objective
    before, now = min(gaps[middle - 2 : middle + 1]), min(gaps[-3:])
    falls = before > now > 0 and goal > 0
    remaining = (epochs - middle) * math.log(now / goal) / math.log(before / now) if falls else math.inf
    # Early rates mislead, so a costly switch has to wait until a fair part of its cost has been spent.
    return min(remaining / 1.5, 6 * epochs) > _newton_in_epochs(problem)


def _newton_in_epochs(problem: Problem) -> float:
    costs, hessians = Costs.of(problem), 1 if problem.loss.name == "squared" else _NEWTON_HESSIANS
    iterations = _NEWTON_ITERATIONS + hessians * costs.hessian(costs.first_rows(problem)) / costs.iteration
    return min(iterations, _LBFGS_ITERATIONS) * (5 if problem.loss.name == "hinge" else 1) / _EPOCH
