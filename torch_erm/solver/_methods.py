"""The methods that ``solve`` knows by name, and how ``"auto"`` chooses among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._problem import Problem
from ..optim._base import BaseOptimizer
from ..optim._block_descent import BlockCoordinateDescent
from ..optim._defaults import steps_one_by_one
from ..optim._dfsdca import DFSDCA
from ..optim._newton.hessian import Costs
from ..optim._newton.smooth import QuasiNewton
from ..optim._newton.sparse import ProximalNewton
from ..optim._sdca import SDCA
from ..samplers._adaptive import AdaptiveSampler
from ..samplers._base import BaseSampler
from ..theory._advice import advise, dual_passes
from ._result import Record

METHODS = ("auto", "sdca", "adasdca", "adasdca+", "dfsdca", "coordinate_descent", "newton")

# What second-order solves were seen to take, over many kinds of data.
_NEWTON_ITERATIONS, _NEWTON_HESSIANS, _LBFGS_ITERATIONS = 12, 4, 300


class Start(NamedTuple):
    """A weight (features × outputs) and a bias to go on from."""

    weight: Tensor
    bias: Tensor


class Options(NamedTuple):
    backend: str
    seed: int
    sampler: BaseSampler | None


def first_method(problem: Problem, method: str, options: Options) -> str:
    _checks.choice("method", method, METHODS)
    if options.sampler is not None and method not in ("auto", "sdca", "dfsdca", "coordinate_descent"):
        raise ValueError(f"method={method!r} takes no sampler.")
    if method != "auto":
        return method
    has_dual = problem.loss.is_convex and problem.l2 > 0
    if options.sampler is not None:
        return "sdca" if has_dual else "dfsdca"
    if not steps_one_by_one(problem, options.backend):
        return (
            "sdca"
            if has_dual and (problem._world_size > 1 or advise(problem, ()).side == "dual")
            else "coordinate_descent"
        )
    if not has_dual or problem.loss.name == "multinomial":
        return "newton"
    if problem.loss.name == "hinge":
        return "sdca"
    if problem.l1 > 0:
        return "newton"
    # The theory's count is a worst case that residue sampling beats by far, so it is trusted only up to a point.
    costs = Costs.of(problem)
    return (
        "newton"
        if _newton_cost(problem, costs) < _epoch_cost(costs) * min(6 + 3 * dual_passes(problem), 25)
        else "sdca"
    )


def should_leave_dual(problem: Problem, history: Sequence[Record], tol: float) -> bool:
    """Tell whether SDCA, at its recent rate, would take longer to finish than a second-order method."""
    epochs = len(history) - 1
    if problem._world_size > 1 and problem.loss.smoothness < math.inf:
        # Errors of different ranks that cancel in the weights look steep to each rank, and so are mended very slowly.
        # The first rounds do not feel that, and leave L-BFGS a good start.
        return epochs >= 2 and history[-1].gap > history[-2].gap / 8
    if epochs < 6 or epochs % 3:
        return False
    now, before = history[-1], history[epochs // 2]
    if epochs >= 12 and now.dual < 1e-5 * now.objective and now.dual > 0:
        # The dual has barely left 0, as when one feature dwarfs the others.
        return True
    rate = math.log(before.gap / now.gap) / (now.epoch - before.epoch)
    remaining = math.log(now.gap / (max(tol, 1e-12) * now.objective)) / rate if rate > 0 else math.inf
    costs = Costs.of(problem)
    # Early rates mislead, so a costly switch has to wait until a fair part of its cost has been spent.
    return min(remaining / 1.5, 6 * epochs) * _epoch_cost(costs) > _newton_cost(problem, costs)


def _epoch_cost(costs: Costs) -> float:
    return 2 * costs.iteration


def _newton_cost(problem: Problem, costs: Costs) -> float:
    hessian = costs.hessian(costs.first_rows(problem))
    newton = (
        _NEWTON_ITERATIONS * costs.iteration + (1 if problem.loss.name == "squared" else _NEWTON_HESSIANS) * hessian
    )
    return min(newton, _LBFGS_ITERATIONS * costs.iteration) * (5 if problem.loss.name == "hinge" else 1)


def build(problem: Problem, method: str, options: Options, start: Start | None) -> BaseOptimizer:
    """Return the named method's optimizer, on parameters of its own."""
    backend, seed, sampler = options
    weight, bias = start or cold_start(problem)
    params = [weight.clone().T, bias.clone()][: 1 + problem.fit_intercept]
    if method == "newton":
        if not steps_one_by_one(problem, backend):
            raise ValueError("method='newton' runs on the CPU alone, with backend='numba'.")
        return (
            ProximalNewton(params, problem) if problem.l1 > 0 else QuasiNewton(params, problem, seed, Costs.of(problem))
        )
    if method == "coordinate_descent":
        return BlockCoordinateDescent.for_problem(params, problem, sampler, backend=backend, seed=seed)
    if method.startswith("adasdca"):
        sampler = AdaptiveSampler.for_problem(problem, 1, rule="exact" if method == "adasdca" else "residue", seed=seed)
    kind: type[DFSDCA | SDCA] = DFSDCA if method == "dfsdca" else SDCA
    optimizer = kind.for_problem(params, problem, sampler, backend=backend, seed=seed)
    if isinstance(optimizer, SDCA) and problem._world_size == 1:
        optimizer._lengthen_plans()
    if start is not None:
        optimizer._warm_start(*start)
    return optimizer


def cold_start(problem: Problem) -> Start:
    """Return zero weights, with a bias that fits the targets' mean where that is known to help."""
    weight = problem._examples.mass.new_zeros(problem.num_features, problem.num_outputs)
    name = problem.loss.name
    if not problem.fit_intercept or "hinge" in name or name == "sigmoid":
        return Start(weight, torch.zeros_like(weight[0]))
    mean = problem._mean_target()
    if name == "logistic":
        return Start(weight, 2 * mean.clamp(-1 + 1e-12, 1 - 1e-12).atanh())
    if name == "multinomial":
        logits = mean.clamp(min=1e-12).log()
        return Start(weight, logits - logits.mean())
    return Start(weight, mean)
