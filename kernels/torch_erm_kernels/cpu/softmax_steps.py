"""Implicit steps on a softmax's derivatives, in float32. They serve only as a start."""

from __future__ import annotations

import numpy as np

from ..interface import Array
from .elementary import single_exp
from .jit import kernel, use_widest_vectors

_ZERO, _ONE = np.float32(0), np.float32(1)
# Smaller probabilities would bring denormal numbers into the products.
_NEGLIGIBLE = np.float32(1e-12)
# How far a logit counts as being from its label's.
_FURTHEST = np.float32(25)


@kernel
def implicit_steps(block: Array, bias: Array, index: Array, state: tuple[Array, ...], sums: Array) -> float:
    """Move the rows ``index`` of the last derivatives towards the present ones, allowing for each move's own effect.

    ``block`` holds those rows' products, and receives the moves times their factors, which are added to ``sums``.
    Return the sum of the curvatures, with the same factors.
    """
    use_widest_vectors()
    last, labels, factors, stiffness = state
    total = 0.0
    for place in range(len(index)):
        j = index[place]
        new, old, label, q, factor = block[place], last[j], labels[j], stiffness[j], factors[j]
        own, odds = new[label] + bias[label], _ZERO
        for c in range(len(new)):
            new[c] = single_exp(min(max(new[c] + bias[c] - own, -_FURTHEST), _FURTHEST))
            odds += new[c]
        old[label] += _ONE
        # These give the shift of all logits with which the probabilities still sum to 1.
        moved, movable, squares = _ZERO, _ZERO, _ZERO
        for c in range(len(new)):
            new[c] = chance = max(new[c] / odds, _NEGLIGIBLE)
            curvature = max(chance, old[c])
            share = _ONE / (_ONE + q * curvature)
            moved += share * (chance - old[c])
            movable += share * curvature
            squares += chance * chance
        shift = moved / movable if abs(moved) > _NEGLIGIBLE * movable else _ZERO
        for c in range(len(new)):
            curvature = max(new[c], old[c])
            step = (new[c] - old[c] - shift * curvature) / (_ONE + q * curvature)
            step = step if abs(step) > _NEGLIGIBLE else _ZERO
            old[c] += step
            new[c] = factor * step
            sums[c] += factor * step
        old[label] -= _ONE
        total += factor * max(_ONE - squares, _NEGLIGIBLE)
    return total
