"""Which full-pass method ``method="newton"`` stands for."""

from __future__ import annotations

import math

from .._core._chunks import is_softmax
from .._core._objective import Objective, Start
from ._costs import Costs
from ._interface import Method
from ._per_output import Separately
from .chunked._lbfgs import BlockLBFGS
from .chunked._proximal_newton import BlockProximal
from .chunked._subsampled_newton import SampledPairs
from .nonsmooth._interior_point import InteriorPoint, suits_interior_point
from .proximal._proximal_newton import ProximalNewton
from .smooth._lbfgs import QuasiNewton

# From this many multiply-adds in a product with the weights, blocks pay for their calls.
_LARGE_PRODUCT = 2e7
# From this many outputs, so does doing without a Hessian for each.
_MANY_OUTPUTS = 8


def can_work_in_blocks(objective: Objective) -> bool:
    loss, penalty = objective.loss, objective.penalty
    has_model = penalty.as_elastic_net() is not None and loss.is_convex and not loss.couples_outputs
    has_steps = objective.has_compiled_steps and loss.smoothness < math.inf
    return has_steps and not objective.has_free_weights and (penalty.is_quadratic or has_model)


def prefers_blocks(objective: Objective) -> bool:
    data, k = objective.data, objective.num_outputs
    if not data.on_host:
        return True
    if not objective.penalty.is_quadratic:
        return False
    is_large = data.counts.entries * k >= _LARGE_PRODUCT
    return is_large and k >= _MANY_OUTPUTS and (objective.loss.couples_outputs or not data.is_sparse)


def full_pass_method(objective: Objective, start: Start, tol: float, seed: int) -> Method:
    if objective.room is not None and not objective.penalty.is_quadratic:
        return BlockProximal(objective, start, tol, seed)
    if objective.room is not None:
        samples_pairs = objective.data.on_host and is_softmax(objective)
        return (SampledPairs if samples_pairs else BlockLBFGS)(objective, start, tol, seed)
    if suits_interior_point(objective):
        return InteriorPoint(objective, start)

    def build(objective: Objective, start: Start) -> Method:
        if objective.penalty.is_quadratic:
            return QuasiNewton(objective, start, tol, seed)
        return ProximalNewton(objective, start, tol)

    return Separately(objective, start, build) if _outputs_go_apart(objective) else build(objective, start)


def _outputs_go_apart(objective: Objective) -> bool:
    """Tell whether the outputs' own paces gain more than sharing the passes over the data does."""
    loss, penalty = objective.loss, objective.penalty
    if objective.num_outputs == 1 or loss.couples_outputs or loss.has_constant_curvature or penalty.couples_outputs:
        return False
    return loss.needs_smoothing or not penalty.is_quadratic or Costs.of(objective).affords_hessians
