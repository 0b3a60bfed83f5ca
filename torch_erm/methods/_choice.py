"""Which full-pass method ``method="newton"`` stands for."""

from __future__ import annotations

from .._objective import Objective, Start
from ._costs import Costs
from ._interface import Method
from ._interior_point import InteriorPoint, suits_interior_point
from ._proximal_newton import ProximalNewton
from ._quasi_newton import QuasiNewton
from ._separately import Separately


def full_pass_method(objective: Objective, start: Start, tol: float, seed: int) -> Method:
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
    if objective.num_outputs == 1 or loss.couples_outputs or loss.has_constant_curvature or not penalty.kernel_form():
        return False
    return loss.needs_smoothing or not penalty.is_quadratic or Costs.of(objective).affords_hessians
