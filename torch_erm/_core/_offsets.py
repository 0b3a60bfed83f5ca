"""Checks an offset and a regression's targets, and takes the one off the other where the loss allows it."""

from __future__ import annotations

from typing import Any

import torch

from torch_erm_kernels.interface import Array

from .._support import _checks
from ..data import _targets
from ..losses._base import Loss, depends_on_residual, has_log_link

# Beyond this logarithm, an exposure's square is out of range.
_LARGEST_LOG_EXPOSURE = 300


def numeric_targets(labels: Array, loss: Loss, offset: Any) -> tuple[Array | None, Array | None]:
    """Return the targets of a regression, and the offsets unless those could be taken off the targets."""
    targets = None if loss.is_classification else _targets.regression_targets(labels)
    if targets is not None and has_log_link(loss):
        counts = targets.reshape(labels.shape)
        _checks.require("y", counts, counts >= 0, f"at least 0, and never negative, for the {loss.name} loss")
    if offset is None:
        return targets, None
    offsets = as_offsets(offset, len(labels))
    if has_log_link(loss):
        rule = f"the logarithm of an exposure, and so at most {_LARGEST_LOG_EXPOSURE} in size"
        _checks.require("offset", offsets, abs(offsets) <= _LARGEST_LOG_EXPOSURE, rule)
    if targets is None or not depends_on_residual(loss):
        return targets, offsets
    require_columns(offsets, targets.shape[1])
    return targets - offsets, None


def as_offsets(offset: Any, num_examples: int) -> Array:
    """Return a checked copy, with a row for each example."""
    offsets = _checks.as_floats("offset", offset)
    if offsets.ndim not in (1, 2) or len(offsets) != num_examples:
        raise ValueError(f"offset must have a row for each of {num_examples} examples, but has shape {offsets.shape}.")
    _checks.require("offset", offsets, abs(offsets) < 1e150, "finite and small enough to square")
    return (offsets[:, None] if offsets.ndim == 1 else offsets).copy()


def require_columns(offsets: Array, num_outputs: int) -> None:
    if offsets.shape[1] not in (1, num_outputs):
        raise ValueError(f"offset has {offsets.shape[1]} columns, but the model has {num_outputs} outputs.")


def offsets_beside(offsets: Array | None, coded: _targets.Targets) -> torch.Tensor | None:
    if offsets is None:
        return None
    require_columns(offsets, coded.num_outputs)
    return torch.from_numpy(offsets).to(coded.stored.device, coded.dtype)
