"""Proofs of accuracy. Any dual values that meet the dual problem's constraints give a lower bound on the optimum."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch import Tensor

from torch_erm_kernels import Backend, Penalty
from torch_erm_kernels.reference.losses import formulas

from ._penalties import feasible_scale, penalty_conjugate, penalty_value
from ._problem import Problem


class Point(NamedTuple):
    """The primal problem, evaluated at a weight (features × outputs) and a bias."""

    weight: Tensor
    bias: Tensor
    predictions: Tensor
    derivative: Tensor
    objective: float


def evaluate(
    problem: Problem,
    backend: Backend,
    penalty: Penalty,
    weight: Tensor,
    bias: Tensor,
    predictions: Tensor | None = None,
) -> Point:
    if predictions is None:
        predictions = backend.gather(problem._examples.matrix, weight)
        if problem.fit_intercept:
            predictions += bias
    total, derivative = backend.loss_terms(problem._examples, predictions)
    objective = float(problem._sum_over_ranks(total)) + penalty_value(penalty, weight)
    return Point(weight, bias, predictions, derivative, objective)


def correlation(problem: Problem, backend: Backend, values: Tensor) -> Tensor:
    """Return ``Xᵀ(mass * values)``. For the loss's derivatives, that is the gradient of the data term."""
    matrix, _, mass, _ = problem._examples
    return problem._sum_over_ranks(backend.scatter(matrix, mass[:, None] * values))


def lower_bound(problem: Problem, backend: Backend, penalty: Penalty, duals: Tensor) -> float:
    """Return a number that is at most the optimum, from any dual values at all."""
    examples = problem._examples
    duals = formulas(examples.loss).feasible(duals, examples.targets)
    if problem.fit_intercept:
        duals = _balance_classes(problem, duals) if problem.loss.name == "multinomial" else _balance(problem, duals)
    return dual_objective(problem, backend, penalty, duals, correlation(problem, backend, duals))


def dual_objective(problem: Problem, backend: Backend, penalty: Penalty, duals: Tensor, slope: Tensor) -> float:
    """Return the dual objective, given ``slope = correlation(duals)``.

    It is a lower bound if the duals lie in their domain and, where there is an intercept, sum to zero.
    """
    scale = feasible_scale(penalty, slope)
    if scale < 1:
        duals, slope = scale * duals, scale * slope
    conjugates = problem._sum_over_ranks(backend.conjugate_total(problem._examples, duals))
    bound = -float(conjugates) - penalty_conjugate(penalty, slope)
    # No loss and no penalty is ever negative.
    return bound if bound > 0 else 0.0


def implied_duals(problem: Problem, backend: Backend, point: Point) -> tuple[Tensor, Tensor]:
    """Return the dual values that a point implies, shrunk as far as improves the bound, and their correlation."""
    duals = -point.derivative
    slope = correlation(problem, backend, duals)

    def loss(exponent: float) -> float:
        scale = 2.0**exponent
        conjugates = problem._sum_over_ranks(backend.conjugate_total(problem._examples, scale * duals))
        return float(conjugates) + penalty_conjugate(problem._penalty, scale * slope)

    best = scipy.optimize.minimize_scalar(loss, bounds=(-20, 0), options={"xatol": 0.1}).x
    scale = 1.0 if loss(0) <= loss(best) else 2.0**best
    return scale * duals, scale * slope


def rounding_allowance(problem: Problem, objective: float) -> float:
    """Return a bound on the rounding in the objective and the dual objective, which every gap includes.

    In regression, residuals and dual terms are differences of numbers as large as the targets.
    """
    epsilon = 2.0**-52 if problem._examples.mass.dtype == torch.float64 else 2.0**-23
    return epsilon * (32 * objective + 4 * math.sqrt(2 * abs(objective)) * problem._target_size)


def _balance(problem: Problem, duals: Tensor) -> Tensor:
    """Make each output's duals sum to zero, as a free intercept demands, by shrinking those of the heavier sign.

    Every conjugate's domain is an interval that holds 0, so they stay inside it.
    """
    mass = problem._examples.mass
    positive = duals.clamp(min=0)
    negative = positive - duals
    up, down = problem._sum_over_ranks(torch.stack([mass @ positive, mass @ negative]))
    common = torch.minimum(up, down)
    tiny = torch.finfo(duals.dtype).tiny
    return positive.mul_(common / up.clamp(min=tiny)).sub_(negative.mul_(common / down.clamp(min=tiny)))


def _balance_classes(problem: Problem, duals: Tensor) -> Tensor:
    """Make the softmax duals sum to zero by shrinking each class's rows by a factor of its own.

    The class sums form the generator of a Markov chain, and its stationary distribution gives the factors.
    """
    _, targets, mass, _ = problem._examples
    flows = problem._sum_over_ranks(targets.T @ (mass[:, None] * duals)).cpu().double().numpy()
    # Projecting the ones onto the null space keeps the factors positive, also where classes never meet.
    basis = scipy.linalg.null_space(flows.T, rcond=1e-13) if np.isfinite(flows).all() else np.zeros((len(flows), 1))
    factors = (basis @ basis.sum(0)).clip(min=0)
    factors /= max(factors.max(), 1e-300)
    if not np.abs(factors @ flows).max() <= 1e-12 * np.abs(flows).max():
        return torch.zeros_like(duals)
    return duals * (targets @ torch.from_numpy(factors).to(duals))[:, None]
