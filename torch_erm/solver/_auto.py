"""How ``method="auto"`` chooses: from the data's shape and the progress seen, never from the clock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from .._problem import Problem
from ..optim._defaults import steps_one_by_one
from ..optim._newton.costs import Costs
from ..theory._advice import advise, dual_passes
from ._methods import Options
from ._result import Record

# What second-order solves were seen to take, over many kinds of data.
_NEWTON_ITERATIONS, _NEWTON_HESSIANS, _LBFGS_ITERATIONS = 12, 4, 300
# L-BFGS gets a trial once an SDCA epoch costs as much as this many of its iterations.
_WORTH_A_TRIAL = 3
# Rows in random order begin to miss the cache at about this many entries.
_CACHED_ENTRIES = 3e6
# Beyond this many, threads mostly wait for memory.
_USEFUL_THREADS = 8


class Stage(NamedTuple):
    """The method in use. One that is ``on_trial`` has to keep up with what SDCA is expected to do."""

    method: str
    on_trial: bool = False


def first_stage(problem: Problem, options: Options) -> Stage:
    has_dual = problem.loss.is_convex and problem.l2 > 0
    if options.sampler is not None:
        return Stage("sdca" if has_dual else "dfsdca")
    if not steps_one_by_one(problem, options.backend):
        in_dual = has_dual and (problem._world_size > 1 or advise(problem, ()).side == "dual")
        return Stage("sdca" if in_dual else "coordinate_descent")
    if has_dual and problem.loss.name == "hinge":
        return Stage("sdca")
    if not has_dual or problem.loss.name == "multinomial" or problem.l1 > 0:
        return Stage("newton")
    costs = Costs.of(problem)
    epoch = _epoch_in_iterations(problem, costs)
    # The theory's count is a worst case that residue sampling beats by far, so it is trusted only up to a point.
    if _newton_in_iterations(problem, costs) < epoch * min(6 + 3 * dual_passes(problem), 25):
        return Stage("newton")
    return Stage("newton", on_trial=True) if epoch >= _WORTH_A_TRIAL else Stage("sdca")


def next_stage(problem: Problem, stage: Stage, gaps: Sequence[float], last: Record, tol: float) -> Stage:
    """Return the stage for the next epoch, given the estimated gaps since this one began."""
    goal = max(tol, 1e-12) * last.objective
    if stage.on_trial and _fails_trial(problem, gaps, goal):
        return Stage("sdca")
    if stage.method == "sdca" and _should_leave_dual(problem, gaps, last, goal):
        return Stage("newton")
    return stage


def _fails_trial(problem: Problem, gaps: Sequence[float], goal: float) -> bool:
    """Tell whether SDCA, warm start included, should finish sooner than L-BFGS at its recent rate."""
    if len(gaps) < 4:
        return False
    # Fitted to text data of several kinds, and penalties over four orders of magnitude.
    sdca_epochs = math.log(max(gaps[-1] / goal, 1)) * math.pow(dual_passes(problem), 0.3) / 2.5
    sdca = (1 + sdca_epochs) * _epoch_in_iterations(problem, Costs.of(problem))
    return _remaining(gaps[-3], gaps[-1], 2, goal) > sdca


def _should_leave_dual(problem: Problem, gaps: Sequence[float], last: Record, goal: float) -> bool:
    """Tell whether SDCA, at its recent rate, would take longer to finish than a second-order method."""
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
    middle = epochs // 2
    remaining = _remaining(min(gaps[middle - 2 : middle + 1]), min(gaps[-3:]), epochs - middle, goal)
    costs = Costs.of(problem)
    # Early rates mislead, so a costly switch has to wait until a fair part of its cost has been spent.
    sdca = min(remaining / 1.5, 6 * epochs) * _epoch_in_iterations(problem, costs)
    return sdca > _newton_in_iterations(problem, costs)


def _remaining(before: float, now: float, epochs: int, goal: float) -> float:
    """Return the epochs that a gap still needs, at the rate that took it from ``before`` to ``now``."""
    return epochs * math.log(now / goal) / math.log(before / now) if before > now > 0 and goal > 0 else math.inf


def _epoch_in_iterations(problem: Problem, costs: Costs) -> float:
    """Price an SDCA epoch, whose steps take one thread and jump about in memory, in passes that do neither."""
    if problem._world_size > 1:
        return 2.0
    entries, threads = problem._examples.matrix.values.numel(), min(torch.get_num_threads(), _USEFUL_THREADS)
    has_short_rows = entries < 500 * problem.num_examples
    jumping = min(max(entries / _CACHED_ENTRIES, 1) ** 0.25, 2.5) if has_short_rows else 1
    rest, shared = costs.iteration - costs.products, costs.products / threads
    return max(2.0, float((jumping * costs.products + shared / 2 + rest) / (shared + rest)))


def _newton_in_iterations(problem: Problem, costs: Costs) -> float:
    hessians = 1 if problem.loss.name == "squared" else _NEWTON_HESSIANS
    newton = _NEWTON_ITERATIONS + hessians * costs.hessian(costs.first_rows(problem)) / costs.iteration
    return min(newton, _LBFGS_ITERATIONS) * (5 if problem.loss.name == "hinge" else 1)
