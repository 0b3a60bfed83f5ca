"""Turns the user's labels into a matrix of targets."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_erm_kernels.interface import Array

from .. import _checks


def as_labels(y: Any, num_examples: int) -> Array:
    labels = _checks.as_array("y", y)
    if labels.ndim not in (1, 2) or len(labels) != num_examples or labels.size < len(labels):
        raise ValueError(f"y must have one row for each of X's {num_examples} rows, but its shape is {labels.shape}.")
    return labels[:, 0] if labels.ndim == 2 and labels.shape[1] == 1 else labels


def regression_targets(labels: Array) -> Array:
    values = _checks.as_floats("y", labels)
    _checks.require("y", values, np.abs(values) < 1e150, "finite and small enough to square")
    return values.reshape(len(values), values.shape[1] if values.ndim == 2 else 1).copy()


def classes_in(labels: Array, counted: Array | None = None) -> Array:
    """Return the sorted classes among the labels that ``counted`` marks."""
    if labels.ndim != 1:
        raise ValueError(f"y must hold one class label for each example, but its shape is {labels.shape}.")
    if labels.dtype.kind == "c":
        raise TypeError(f"y must hold class labels, but its dtype is {labels.dtype}.")
    if labels.dtype.kind == "f":
        _checks.require("y", labels, np.isfinite(labels), "finite")
    elif labels.dtype.kind == "O":
        _checks.require("y", labels, np.array([_is_label(label) for label in labels], bool), "a class label")
    present = labels if counted is None else labels[counted]
    if present.dtype.kind in "biuf" and len(present):
        # Two classes are the common case, and need no sort.
        low, high = present.min(), present.max()
        if ((present == low) | (present == high)).all():
            return np.unique([low, high])
    try:
        return np.unique(present)
    except TypeError as error:
        raise TypeError(f"y mixes labels that cannot be ordered: {error}") from None


def _is_label(label: Any) -> bool:
    """Tell a label from None, NaN and pandas' NA, which do not equal themselves."""
    same = label == label
    return label is not None and isinstance(same, bool | np.bool_) and bool(same)


def class_targets(labels: Array, classes: Array, *, one_hot: bool) -> Array:
    """Code the labels as one-hot rows, as one column of ±1 for two classes, or as a column of ±1 for each class."""
    if len(classes) < 2:
        raise ValueError(f"y has only one class with positive weight, {classes.tolist()}; at least two are needed.")
    if len(classes) > 2 and classes.dtype.kind == "f":
        _checks.require("y", labels, labels == np.round(labels), "class labels, not continuous values, for this loss")
    if len(classes) > 2 and 16 * len(labels) * len(classes) > _checks.physical_memory():
        raise MemoryError(f"y has {len(classes)} classes, too many for {len(labels)} examples. Is this a regression?")
    if not one_hot:
        matches: Array = labels[:, None] == (classes[1:] if len(classes) == 2 else classes)
        return matches * 2.0 - 1.0
    # A label outside the classes has no weight, so any target will do.
    targets = np.zeros((len(labels), len(classes)))
    targets[np.arange(len(labels)), np.searchsorted(classes, labels).clip(max=len(classes) - 1)] = 1
    return targets
