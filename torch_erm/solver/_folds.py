"""Splits of a problem's examples. A fold is the whole data with other weights, so nothing is copied."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from torch_erm_kernels.interface import Array

from .._core._objective import Objective
from .._support import _arrays, _checks

# What the examples of a class count for in a fold that lacks it. With none at all, its intercept would have no optimum.
_TRACE = 1e-6


class Split(NamedTuple):
    """How often each example counts in training, and the examples that are scored."""

    counts: Array
    held_out: Array


def splits_for(objective: Objective, folds: Any, seed: int) -> list[Split]:
    with objective.ranks.together():
        if isinstance(folds, numbers.Integral):
            splits = _dealt(objective, _checks.integer("folds", folds, 2), seed)
        elif isinstance(folds, Iterable) and not isinstance(folds, str):
            splits = [_given(objective.num_examples, number, pair) for number, pair in enumerate(folds)]
        else:
            raise TypeError(f"folds must be a number, or pairs of training and held-out indices, got {folds!r}.")
        if not splits:
            raise ValueError("folds is empty. A generator of splits can be used only once.")
    objective.ranks.require_agreement(folds=len(splits))
    return [_checked(objective, number, split) for number, split in enumerate(splits)]


def class_numbers(objective: Objective) -> Array:
    """Return each example's class by number, or zeros for regression and for several labels."""
    coded = objective.coded_targets
    if not _has_classes(objective):
        return np.zeros(objective.num_examples, np.int64)
    return _arrays.to_host((coded.stored[:, 0] > 0).long() if coded.labels is None else coded.labels)


def _has_classes(objective: Objective) -> bool:
    return objective.loss.is_classification and (
        objective.num_outputs == 1 or objective.coded_targets.labels is not None
    )


def _dealt(objective: Objective, count: int, seed: int) -> list[Split]:
    """Shuffle the examples that have a weight, and deal each class out in turn."""
    order = np.random.default_rng([seed, objective.ranks.rank]).permutation(
        np.flatnonzero(objective.host_sample_weight)
    )
    order = order[np.argsort(class_numbers(objective)[order], kind="stable")]
    parts = [np.sort(order[first::count]) for first in range(count)]
    return [Split(1 - np.bincount(part, minlength=objective.num_examples), part) for part in parts]


def _given(n: int, number: int, pair: Any) -> Split:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"folds[{number}] must be a pair of training and held-out indices, got {type(pair).__name__}.")
    training, held_out = (_indices(f"folds[{number}][{side}]", part, n) for side, part in enumerate(pair))
    return Split(np.bincount(training, minlength=n), held_out)


def _indices(name: str, value: Any, n: int) -> Array:
    array = _checks.as_array(name, value)
    if array.dtype.kind == "b" and array.shape == (n,):
        return np.flatnonzero(array)
    if array.ndim != 1 or (array.dtype.kind not in "iu" and len(array)):
        raise TypeError(f"{name} must be indices, or a mask of {n}, but is {array.dtype} of shape {array.shape}.")
    _checks.require(name, array, (array >= 0) & (array < n), f"at least 0 and below {n}")
    return array.astype(np.int64)


def _checked(objective: Objective, number: int, split: Split) -> Split:
    sample_weight, ranks, labels = objective.host_sample_weight, objective.ranks, class_numbers(objective)
    is_present = ranks.sum(np.bincount(labels, sample_weight * split.counts, max(objective.num_outputs, 2))) > 0
    present = np.count_nonzero(is_present)
    if not present or not ranks.any(bool(sample_weight[split.held_out].any())):
        raise ValueError(
            f"fold {number} has no {'held-out' if present else 'training'} example with a positive weight."
        )
    if _has_classes(objective) and present < 2:
        raise ValueError(f"fold {number} trains on only one class. Use fewer folds, or stratified ones.")
    return split._replace(counts=split.counts + _TRACE * ~is_present[labels])
