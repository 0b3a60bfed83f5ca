"""Estimates the share of wrong labels.

A model's most confident predictions are nearly always right. So the share of them that contradict their label is about
the share of wrong labels.
"""

from __future__ import annotations

import numpy as np

from torch_erm_kernels.interface import Array

# This share of the predictions counts as the most confident. Among fewer, memorised labels would hide the wrong ones.
CONFIDENT_SHARE = 0.3
# Until so many have this probability, the model has not learned enough to tell.
_LEAST_CONFIDENCE = 0.55
# A class of which fewer examples are predicted has not been learned, and would pass for wrong labels.
LEARNED_SHARE = 0.15
_CONFIDENCE_BINS = 200
# Without probabilities, the confident examples are those within this share of either end of the scores' range.
_END_SHARE = 0.3
# Clean data has a tail of high scores too. An estimate is discounted for it, up to twice this share.
_CLEAN_TAIL = 0.05


def share_by_probabilities(label: Array, rival: Array, classes: Array, weights: Array) -> float | None:
    """Estimate from one epoch's visits, whose ``weights`` undo their uneven chances. ``None`` means too early."""
    is_learned = np.bincount(classes, weights * (label > rival)) > LEARNED_SHARE * np.bincount(classes, weights)
    confidence = np.maximum(label, rival)
    weights = weights * is_learned[classes]
    bins = ((1 - confidence) * _CONFIDENCE_BINS).astype(np.int32)
    counts = np.bincount(2 * bins + (rival > label), weights, 2 * _CONFIDENCE_BINS + 2).reshape(-1, 2)
    right, wrong = counts[: round((1 - _LEAST_CONFIDENCE) * _CONFIDENCE_BINS)].cumsum(0).T
    is_enough = right + wrong >= CONFIDENT_SHARE * len(label)
    if not is_enough.any():
        return None
    last = is_enough.argmax()
    return float(wrong[last] / (wrong[last] + right[last]))


def share_by_scores(agreement: Array) -> float:
    """Estimate from each example's place in the scores' range, from 0 at the highest to 1 at the lowest."""
    # Until the model has learned, the scores lie about the middle of that range.
    if np.median(agreement) < _LEAST_CONFIDENCE:
        return 0.0
    wrong, right = int((agreement < _END_SHARE).sum()), int((agreement > 1 - _END_SHARE).sum())
    # A standard deviation is taken off the count, so that a few examples do not decide.
    share = float(wrong - wrong**0.5) / max(wrong + right, 1)
    return min(share, max(2 * (share - _CLEAN_TAIL), 0))
