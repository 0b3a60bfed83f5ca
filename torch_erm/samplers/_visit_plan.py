"""An epoch's plan: how often each example is visited, and in what order."""

from __future__ import annotations

import numpy as np

from torch_erm_kernels.cpu import planning
from torch_erm_kernels.interface import Array

from ._counts import counts_within

# In place of a score that has not come.
NONE = -1.0
# This share of the visits is spread evenly. An easy example's gradient norm is about its loss, and so far below the
# root of its loss; scores from gradients therefore need the larger share.
EVEN_SHARE = 0.15
EVEN_SHARE_FOR_GRADIENTS = 0.3
# No example gets more than this multiple of the mean.
_MOST_VISITS = 4
# An example that has had no score for so many passes' worth of examples is certain to come.
_PATIENCE = 6
# Such examples take at most this share of an epoch, the longest waiting first.
_OVERDUE_SHARE = 0.5
_JITTER = 8
# No example's expected visits fall below this multiple of the mean.
LEAST_VISITS = EVEN_SHARE * (1 - _OVERDUE_SHARE)


def expected_visits(scores: Array, ages: Array, costs: Array | None, total: int, even_share: float) -> Array:
    """Return visits that add up to ``total``. Variance times cost is least for visits of ``sqrt(score / cost)``."""
    n, is_scored = len(scores), scores != NONE
    roots = np.sqrt(scores.clip(min=0) if costs is None else scores.clip(min=0) / costs)
    shares = even_share + (1 - even_share) * np.where(is_scored, roots / roots[is_scored].mean(), 1)
    overdue = np.flatnonzero(ages >= _PATIENCE * n / total)
    least = np.full(n, LEAST_VISITS * total / n)
    certain = overdue[np.argsort(-ages[overdue], kind="stable")[: int(_OVERDUE_SHARE * total)]]
    least[certain] = np.maximum(least[certain], 1)
    return counts_within(shares, total, least, max(_MOST_VISITS * total / n, 1))


def stratified_visits(counts: Array, total: int, seed: tuple[int, int], rng: np.random.Generator) -> Array:
    """Return the visits in order, with each count rounded up or down.

    Rounding runs along the examples, so that its errors cancel among neighbours. Here neighbours have like counts, and
    so like weights. In the data's own order, alternating classes could be rounded all up or all down.
    """
    # Bytes are sorted in linear time. The jitter breaks up the data's order among equal counts.
    jitter = rng.integers(_JITTER, size=len(counts), dtype=np.uint8)
    order: Array = np.argsort((counts * ((256 - _JITTER) / counts.max())).astype(np.uint8) + jitter, kind="stable")
    visits: Array = order[planning.visits(counts[order], total, seed)[0]]
    return visits
