"""AdaSDCA's sampling by dual residues. ``q`` is an example's step curvature, and ``gamma`` the dual's convexity."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from ..interface import Array, Batches, Examples, SdcaSettings, SdcaState
from ..reference.steps import soft_threshold
from .jit import kernel
from .linear import gather
from .losses import Loss, as_numbers, has_kink, residue, to_derivatives
from .rows import count_of, flat, outputs_of
from .sdca import sdca_steps


def residue_scores(examples: Examples, predictions: Tensor, duals: Tensor, curvature: Tensor, gamma: float) -> Array:
    """Return ``|κ_j| sqrt(q_j + gamma)``, where the residue ``κ_j`` is the dual value plus the loss's derivative."""
    scores = np.empty(len(duals))
    data = flat(examples.targets), examples.sample_weight.numpy(), curvature.numpy(), as_numbers(examples.loss)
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


@kernel
def _residue_scores(
    data: tuple[Array, Array, Array, Loss], z: Array, duals: Array, gamma: float, outputs: int | None, scores: Array
) -> None:
    y, sample_weight, curvature, loss = data
    k = count_of(outputs)
    for j in range(len(scores)):
        if not has_kink(loss):
            to_derivatives(loss, z, j * k, y, j, outputs)
        squares = 0.0
        for at in range(j * k, j * k + k):
            squares += residue(loss, z[at], z[at], y[at], duals[at], curvature[j]) ** 2
        scores[j] = math.sqrt(squares * (curvature[j] + gamma) * sample_weight[j] * len(scores))
