"""Ranks the labels, and judges how far to trust each one.

A label's agreement is its probability against the best other class alone: 1 if the model agrees, 1/2 if it cannot tell.
Its trust is a sigmoid of that margin, centred so that about as many labels are skipped as seem wrong.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torch_erm_kernels.interface import Array

from ._classes import class_quantiles
from ._record import Record
from ._share import CONFIDENT_SHARE, LEARNED_SHARE, share_by_scores

# Added to a probability, since a gradient in half precision shows it only about so well.
_RESOLUTION = 0.005
# A label is trusted by half at a threshold of agreement. That is at most this share of what its class's best reach.
_HIGHEST_THRESHOLD = 0.45
# With a steeper sigmoid, a model that underfits never learns the hard examples that it skipped early.
_STEEPNESS = 2.5
_LEAST_TRUST = 0.01
# A class with less than this share of the mean class's examples is too rare to be judged.
_RARE_SHARE = 0.1
# A class's count of wrong labels is smoothed by adding this multiple of the mean count, as a hard class has many too.
_SMOOTHING = 3


class Verdict(NamedTuple):
    """``trust`` is each example's weight in the objective, up to 1, or ``None`` if all labels are trusted."""

    wrong_share: float = 0.0
    trust: Array | None = None


def suspicion(record: Record) -> Array:
    if record.has_probabilities:
        label, rival = record.probabilities.means + np.float32(_RESOLUTION)
        rival = rival * _prior_odds(record)
        return np.where(record.probabilities.reached > 0, rival / (label + rival), np.float32(0))
    means: Array = record.scores.means[0].copy()
    return means


def judge(record: Record) -> Verdict:
    if record.has_probabilities:
        agreement, is_seen = _agreement_of_probabilities(record), record.probabilities.reached > 0
    elif record.scores.epochs > 1 and record.outlier_level > 0:
        agreement, is_seen = _agreement_of_scores(record), record.scores.reached > 0
    else:
        return Verdict()
    best = _best_of_class(agreement, record.classes) * is_seen
    if not len(of_learned := agreement[best > 0.5]):
        return Verdict()
    share = record.wrong_share if record.has_probabilities else share_by_scores(of_learned)
    if not share:
        return Verdict()
    # All classes count here, since wrong labels flood the small ones, which then seem not to be learned. Where the
    # wrong labels lie close together, the quantile alone could cut through them.
    threshold = max(float(np.quantile(agreement[is_seen], share)), share)
    thresholds = np.minimum(threshold, _HIGHEST_THRESHOLD * best)
    odds_ratio = thresholds * (1 - agreement) / ((1 - thresholds) * agreement)
    return Verdict(share, np.maximum(1 / (1 + odds_ratio**_STEEPNESS), _LEAST_TRUST))


def suspects_stand_apart(record: Record) -> bool:
    """Return whether the suspects are more than a tail of hard examples. Bare scores must show a second peak."""
    if record.has_probabilities:
        return True
    agreement = _agreement_of_scores(record)[record.scores.reached > 0]
    # Those beyond the outlier level are left out, as any tail would pile up there.
    counts = np.histogram(agreement, 8, (2 * _RESOLUTION, 1))[0]
    valleys = np.minimum.accumulate(counts[::-1])[::-1]
    return bool((counts - valleys > 3 * np.sqrt(counts + valleys)).any())


def _prior_odds(record: Record) -> Array:
    """Return how often each example's label is given by mistake, against the mean label.

    Mistakes favour some labels. Those show in the confident predictions that contradict them, as in confident learning.
    """
    label, rival = record.probabilities.means
    confidence, groups = np.maximum(label, rival), record.classes + 1
    is_contradicted = (rival > label) & (confidence >= np.quantile(confidence, 1 - CONFIDENT_SHARE))
    counts, is_class = np.bincount(groups, is_contradicted) + 1, np.bincount(groups) > 0
    odds: Array = (counts / counts[is_class].mean() + _SMOOTHING) / (1 + _SMOOTHING)
    of_examples: Array = odds.astype(np.float32)[groups]
    return of_examples


def _agreement_of_probabilities(record: Record) -> Array:
    label, rival = record.probabilities.means + np.float32(_RESOLUTION)
    agreement: Array = label / (label + rival)
    return agreement


def _agreement_of_scores(record: Record) -> Array:
    roots = np.sqrt(record.scores.means[0].clip(min=0))
    floor = np.quantile(roots[record.scores.reached > 0], 0.005)
    agreement: Array = ((record.outlier_level - roots) / max(record.outlier_level - floor, 1e-30)).clip(_RESOLUTION, 1)
    return agreement


def _best_of_class(agreement: Array, classes: Array) -> Array:
    """Return the agreement that the best examples of each one's class reach, or 0 if the class is rare."""
    groups = classes + 1
    sizes = np.bincount(groups)
    is_common = sizes >= _RARE_SHARE * sizes[sizes > 0].mean()
    best = class_quantiles(agreement, groups, 1 - LEARNED_SHARE, len(sizes)) * is_common
    of_examples: Array = best.astype(np.float32)[groups]
    return of_examples
