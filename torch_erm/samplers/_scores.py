"""What the samplers that follow feedback share."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.interface import Array

from .._support import _checks
from ._draw import mean_is_in_use

NO_FEEDBACK = (
    "{name} has had no scores in two epochs, so its sampling is uniform. Call sampler.update(draw, losses) or "
    "sampler.track(output, draw), or give AdaptiveLoader the module that the loop calls."
)


class ColumnWatch:
    """Scores in a column suggest losses in one, which ``draw.weight * losses`` would broadcast to a square."""

    def __init__(self) -> None:
        self._columns = 0

    def see(self, scores: Any) -> None:
        if isinstance(scores, Tensor) and scores.ndim == 2 and scores.shape[1] == 1 < len(scores):
            self._columns += 1
            # By the second, a first step has been taken.
            if self._columns == 2 and not mean_is_in_use():
                warnings.warn(
                    "the scores have shape (B, 1). If the losses have too, draw.weight * losses has shape (B, B), and "
                    "its mean has lost the correction. Use draw.mean(losses).",
                    stacklevel=3,
                )


def checked_index(index: Any, num_examples: int) -> Array:
    places = np.atleast_1d(_checks.as_array("index", index))
    if places.ndim != 1 or places.dtype.kind not in "iu":
        raise ValueError(f"index must be a vector of integers, got {places.dtype} of shape {places.shape}.")
    _checks.require("index", places, (places >= 0) & (places < num_examples), f"at least 0 and below {num_examples}")
    return places.astype(np.int64)


def largest(scores: Array, count: int) -> Tensor:
    """Return the places of the largest scores. A negative one stands for none."""
    order = np.argsort(-scores, kind="stable")[: _checks.integer("count", count, 0)]
    return torch.from_numpy(order[scores[order] >= 0])
