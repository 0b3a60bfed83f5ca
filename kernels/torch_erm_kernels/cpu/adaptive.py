"""Sampling by dual residues, for SDCA. ``q`` is an example's step curvature, and ``gamma`` the dual's convexity."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from ..interface import Array, Batches, Examples, SdcaSettings, SdcaState
from ..reference.steps import soft_threshold
from .jit import exact_kernel, helper, kernel
from .linear import gather
from .losses import HINGE, LOGISTIC, Loss, as_numbers, dual_step, to_derivatives
from .rows import count_of, flat, outputs_of
from .sdca import sdca_steps


def residue_scores(examples: Examples, predictions: Tensor, duals: Tensor, curvature: Tensor, gamma: float) -> Array:
    """Return ``|κ_j| sqrt(q_j + gamma)``, where the residue ``κ_j`` is the dual value plus the loss's derivative."""
    scores = np.empty(len(duals))
    data = flat(examples.targets), examples.mass.numpy(), curvature.numpy(), as_numbers(examples.loss)
    _residue_scores(data, flat(predictions).copy(), flat(duals), float(gamma), outputs_of(duals), scores)
    return scores


def exact_adaptive_steps(
    examples: Examples, fractions: Array, state: SdcaState, settings: SdcaSettings, gamma: float
) -> None:
    """Take one step for each uniform number, on an example drawn by the residue scores of that moment."""
    for fraction in fractions:
        predictions = gather(examples.matrix, soft_threshold(state.anchor, settings.threshold)) + state.bias
        sums = residue_scores(examples, predictions, state.duals, settings.curvature, gamma).cumsum()
        if sums[-1] > 0:
            member = np.minimum(sums.searchsorted([fraction * sums[-1]], side="right"), len(sums) - 1)
            sdca_steps(examples, Batches.of_size(member, 1), state, settings)


def damped_scores(
    examples: Examples, predictions: Tensor, derivative: Tensor, duals: Tensor, curvature: Tensor, gamma: float
) -> Array:
    """Return ``sqrt(|κ_j| sqrt(q_j + 1 / h_j))``, with ``h_j`` the loss's local curvature.

    The scores have to last for a whole epoch, while the residues change with every step, hence the square root.
    """
    scores = np.empty(len(duals))
    data = flat(examples.targets), examples.mass.numpy(), curvature.numpy(), as_numbers(examples.loss)
    _damped_scores(data, flat(predictions), flat(derivative), flat(duals), float(gamma), outputs_of(duals), scores)
    return scores


def visits(scores: Array, count: int, seed: tuple[int, int]) -> Array:
    """Return ``count`` examples in random order, each as often as its share of the scores says, rounded up or down."""
    total = float(scores.sum())
    if not 0 < total < math.inf:
        scores, total = np.ones(len(scores)), float(len(scores))
    fractions = np.random.default_rng(seed).random(count + 1)
    plan = np.zeros(count + 1, dtype=np.int64)
    _resample_and_shuffle(scores, count / total, fractions, plan)
    return plan[:count]


@helper
def _residue(loss: Loss, z: float, slope: float, y: float, a: float, q: float) -> float:
    # At the hinge's kink the derivative says nothing, but the step that is due does.
    return dual_step(loss, z, y, a, q) - a if loss[0] == HINGE else a + slope


@kernel
def _residue_scores(
    data: tuple[Array, Array, Array, Loss], z: Array, duals: Array, gamma: float, outputs: int | None, scores: Array
) -> None:
    y, mass, curvature, loss = data
    k = count_of(outputs)
    for j in range(len(scores)):
        if loss[0] != HINGE:
            to_derivatives(loss, z, j * k, y, j, outputs)
        squares = 0.0
        for at in range(j * k, j * k + k):
            squares += _residue(loss, z[at], z[at], y[at], duals[at], curvature[j]) ** 2
        scores[j] = math.sqrt(squares * (curvature[j] + gamma) * mass[j] * len(scores))


@kernel
def _damped_scores(
    data: tuple[Array, Array, Array, Loss],
    z: Array,
    slopes: Array,
    duals: Array,
    gamma: float,
    outputs: int | None,
    scores: Array,
) -> None:
    y, mass, curvature, loss = data
    k = count_of(outputs)
    for j in range(len(scores)):
        total = 0.0
        for at in range(j * k, j * k + k):
            stiffness = gamma
            if loss[0] == LOGISTIC:
                middle = 0.5 * (abs(duals[at]) + abs(slopes[at]))
                stiffness = 1 / (middle * (1 - middle) + 1e-30)
            residue = _residue(loss, z[at], slopes[at], y[at], duals[at], curvature[j])
            total += residue * residue * (curvature[j] + stiffness)
        scores[j] = math.sqrt(math.sqrt(total * mass[j]))


@exact_kernel
def _resample_and_shuffle(scores: Array, scale: float, fractions: Array, plan: Array) -> None:
    count = len(plan) - 1
    # Each example marks the slot where its run starts; one with no visit is overwritten by the next.
    reached = fractions[count]
    for j in range(len(scores)):
        plan[np.uint64(min(int(reached), count))] = j
        reached += scores[j] * scale
    current = 0
    for slot in range(count):
        current = max(current, plan[slot])
        other = np.uint64(fractions[slot] * (slot + 1))
        plan[slot] = plan[other]
        plan[other] = current
