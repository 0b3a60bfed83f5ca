"""Makes dual values feasible: within the domain of the loss's conjugate and, with an intercept, summing to zero."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torch_erm_kernels.interface import Array

from .._core._objective import Objective
from .._support import _arrays
from .._support._arrays import Values

_REFINEMENTS = 3


def balanced(objective: Objective, duals: Values) -> Values:
    """Return the duals moved into their domain and, where there is an intercept, made to sum to zero."""
    duals = objective.terms.feasible(duals)
    if not objective.fit_intercept:
        return duals
    return (_balance_classes if objective.loss.couples_outputs else _balance)(objective, duals)


def _balance(objective: Objective, duals: Values) -> Values:
    """Make each output's duals sum to zero, as a free intercept demands, by shrinking those of the heavier sign.

    They stay in the conjugate's domain if that holds 0, as it does for every loss with a least value. If they leave
    it, the conjugate is infinite, and they prove nothing.
    """
    xp = _arrays.namespace(duals)
    positive = duals.clip(min=0)
    negative = positive - duals
    up, down = objective.ranks.sum(
        xp.stack([_arrays.weighted_sum(objective.sample_weight, part) for part in (positive, negative)])
    )
    common = xp.minimum(up, down)
    positive *= common / (up + (up == 0))
    negative *= common / (down + (down == 0))
    positive -= negative
    return positive  # type: ignore[no-any-return]


def _balance_classes(objective: Objective, duals: Values) -> Values:
    """Make the softmax duals sum to zero by shrinking each class's rows by a factor of its own.

    That costs the bound in proportion to the imbalance, so a round of Sinkhorn's scaling, which costs only its square,
    first takes most of it away.
    """
    duals = _scaled_to_the_classes(objective, duals)
    targets, weighted = objective.target_tensor, _arrays.as_tensor(objective.sample_weight[:, None] * duals)
    factors = class_factors(objective.ranks.sum(targets.T @ weighted))
    return duals * objective.own(targets @ _arrays.like(targets, factors))[:, None]  # type: ignore[no-any-return]


def _scaled_to_the_classes(objective: Objective, duals: Values) -> Values:
    """Scale each class's probabilities towards its share of the labels, and then each example's to sum to 1."""
    shares = objective.mean_target
    scales = 1 / (1 - objective.mean(duals) / (shares + (shares == 0))).clip(min=1 / 2, max=2)
    totals = _arrays.namespace(duals).einsum("jc,c->j", objective.targets - duals, scales)
    return objective.terms.feasible(duals * scales / totals[:, None])


def class_factors(sums: Tensor) -> Array:
    """Return factors in [0, 1] that make these rows add up to zero. Each is the sum of one class's softmax duals.

    The rows form the generator of a Markov chain, and its stationary distribution gives the factors.
    """
    flows = _generator(sums).numpy()
    for null_vector in (_by_elimination, _by_projection) if np.isfinite(flows).all() else ():
        factors = null_vector(flows).clip(min=0)
        factors /= max(factors.max(), 1e-300)
        if factors.any() and np.abs(np.einsum("c,cd->d", factors, flows)).max() <= 1e-12 * np.abs(flows).max():
            return factors
    return np.zeros(len(flows))


def _generator(sums: Tensor) -> Tensor:
    """Return a copy on the host in float64, whose rows sum to 0 as they would without rounding."""
    flows = sums.cpu().to(torch.float64, copy=True).fill_diagonal_(0)
    return flows - flows.sum(1).diag()


def combination_of_flows(flows: Tensor, total: Tensor) -> Tensor:
    """Return small factors with which the rows sum to ``total``. A slight ridge makes them unique."""
    if flows.dtype != torch.float64:
        # That ridge would be lost in float32.
        own = total.cpu().double()
        return combination_of_flows(_generator(flows), own - own.mean()).to(total.dtype).to(total.device)
    ridge = 1e-9 * flows.diagonal() + torch.finfo(flows.dtype).tiny
    *factorisation, _ = torch.linalg.lu_factor_ex(flows.T + ridge.diag())
    factors = torch.zeros_like(total)
    for _ in range(_REFINEMENTS):
        factors += torch.linalg.lu_solve(*factorisation, (total - factors @ flows)[:, None])[:, 0]
    return factors.nan_to_num(1.0, 1.0, 1.0)


def _by_elimination(flows: Array) -> Array:
    rows = torch.from_numpy(flows)
    return (1 - combination_of_flows(rows, rows.sum(0))).numpy()


def _by_projection(flows: Array) -> Array:
    # Projecting the ones onto the null space keeps the factors positive, also where classes never meet.
    basis: Array = scipy.linalg.null_space(flows.T, rcond=1e-13)
    return basis @ basis.sum(0)  # type: ignore[no-any-return]
