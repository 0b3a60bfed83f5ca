"""How ``method="auto"`` chooses: from the data's shape and the progress seen, never from the clock."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._core._objective import Objective
from .._core._problem import Problem, objective_of
from .._methods._costs import Costs
from .._methods.nonsmooth._interior_point import suits_interior_point
from ..losses._base import is_compiled
from ..optim._defaults import steps_one_by_one
from ._methods import Options
from ._result import Record

# What second-order solves were seen to take, over many kinds of data.
_NEWTON_ITERATIONS = 12
_NEWTON_HESSIANS = 4
_LBFGS_ITERATIONS = 300
_ROUNDS_OF_SMOOTHING = 5
_INTERIOR_ITERATIONS = 25
_INTERIOR_PASSES = 4
# An SDCA epoch takes about as long as this many of their iterations.
_EPOCH = 2
# SDCA's epochs, from the theory's passes. Those are a worst case that residue sampling beats by far, hence the limit.
_FEWEST_EPOCHS = 9
_EPOCHS_FOR_A_PASS = 3
_MOST_EXPECTED_EPOCHS = 25
# SDCA's rate is first judged after this many epochs, and then every few.
_FIRST_REVIEW = 6
_EPOCHS_BETWEEN_REVIEWS = 3
# The dual has barely left 0 if it is below this share of the objective after so many epochs.
_BARELY = 1e-5
_EPOCHS_TO_LEAVE_ZERO = 12
# A switch has to promise this gain. Early rates mislead, so it may also cost only this multiple of the epochs spent.
_LEAST_GAIN = 1.5
_MOST_COST = 6
# On tiny data, SDCA meets a kink sooner only without an intercept, and with ‖x‖² / (λ n) below this.
_HARD_KINK = 30
# Through blocks of rows, a solve takes about as long as this many epochs.
_EPOCHS_IN_BLOCKS = 80
_MOST_CLASSES_IN_THE_DUAL = 64
# The host takes a few tens of milliseconds over this many entries, and a device as long over a few thousand launches.
_TINY = 1e6
# Sharded rounds go on while each cuts the gap by this factor.
_GOOD_ROUND = 8


def first_method(problem: Problem, options: Options) -> str:
    objective = objective_of(problem)
    loss, penalty = objective.loss, objective.penalty
    has_steps = penalty.as_elastic_net() is not None and objective.offset is None
    has_dual_step = loss.has_conjugate and (loss.needs_smoothing or loss.smoothness < math.inf)
    has_dual = has_dual_step and penalty.strong_convexity > 0 and has_steps
    if options.sampler is not None:
        return "sdca" if has_dual else "dfsdca"
    if objective.room is not None:
        return (
            "sdca"
            if options.fits_whole and has_dual and loss.couples_outputs and _is_wide_text(objective)
            else "newton"
        )
    if not (is_compiled(loss) and has_steps):
        return "newton"
    if not steps_one_by_one(problem, options.backend):
        return "sdca" if has_dual and loss.needs_smoothing else "newton"
    if has_dual and loss.needs_smoothing and not loss.is_classification:
        # Every example's dual value has to find its end, so none is soon done with.
        return "newton" if suits_interior_point(objective) else "sdca"
    if has_dual and loss.needs_smoothing:
        hardness = objective.mean_squared_norm / (penalty.strong_convexity * objective.data.counts.rows)
        is_tiny = suits_interior_point(objective) and Costs.of(objective).is_bound_by_python
        return "newton" if is_tiny and (objective.fit_intercept or hardness > _HARD_KINK) else "sdca"
    if not has_dual or loss.couples_outputs or not penalty.is_quadratic:
        return "newton"
    expected = min(_FEWEST_EPOCHS + _EPOCHS_FOR_A_PASS * objective.dual_passes, _MOST_EXPECTED_EPOCHS)
    return "newton" if _newton_in_epochs(objective) < expected else "sdca"


def suits_the_host(objective: Objective) -> bool:
    """Tell whether data on a device is so small that the host would be done before the launches were."""
    is_movable = not objective.mass_tensor.is_cpu and objective.ranks.size == 1 and is_compiled(objective.loss)
    return is_movable and objective.data.counts.entries * objective.num_outputs <= _TINY


def should_leave_dual(objective: Objective, gaps: Sequence[float], last: Record, tol: float) -> bool:
    """Tell from SDCA's estimated gaps whether, at its recent rate, it would finish later than a second-order method."""
    epochs = len(gaps) - 1
    if objective.ranks.size > 1 and not objective.loss.needs_smoothing:
        # Errors of different ranks that cancel in the weights look steep to each rank, and so are mended very slowly.
        # The first rounds do not feel that, and leave L-BFGS a good start.
        return epochs >= 2 and gaps[-1] > gaps[-2] / _GOOD_ROUND
    if epochs < _FIRST_REVIEW or epochs % _EPOCHS_BETWEEN_REVIEWS:
        return False
    if epochs >= _EPOCHS_TO_LEAVE_ZERO and 0 < last.dual < _BARELY * last.objective:
        # As when one feature dwarfs the others.
        return True
    # The primal objective does not fall steadily, so each gap is the least of three.
    middle = epochs // 2
    before, now = min(gaps[middle - 2 : middle + 1]), min(gaps[-3:])
    goal = max(tol, 1e-12) * last.objective
    falls = before > now > 0 and goal > 0
    remaining = (epochs - middle) * math.log(now / goal) / math.log(before / now) if falls else math.inf
    # The rate only falls, so once a switch would have paid for itself, it is overdue.
    remaining += epochs * (remaining > epochs / _MOST_COST)
    return min(remaining / _LEAST_GAIN, _MOST_COST * epochs) > _newton_in_epochs(objective)


def _is_wide_text(objective: Objective) -> bool:
    """Tell whether the weights outnumber the dual values, with too few classes for a sample of pairs to gain more."""
    data = objective.data
    is_wide = data.on_host and data.is_sparse and objective.ranks.size == 1 and data.width > data.counts.rows / 2
    return is_wide and objective.num_outputs <= _MOST_CLASSES_IN_THE_DUAL


def _newton_in_epochs(objective: Objective) -> float:
    if objective.room is not None:
        return _EPOCHS_IN_BLOCKS
    costs = Costs.of(objective)
    if suits_interior_point(objective):
        return _INTERIOR_ITERATIONS * (_INTERIOR_PASSES + costs.hessian(costs.num_rows) / costs.iteration) / _EPOCH
    hessians = 1 if objective.loss.has_constant_curvature else _NEWTON_HESSIANS
    iterations = _NEWTON_ITERATIONS + hessians * costs.hessian(costs.first_rows) / costs.iteration
    rounds = _ROUNDS_OF_SMOOTHING if objective.loss.needs_smoothing else 1
    return min(iterations, _LBFGS_ITERATIONS) * rounds / _EPOCH
