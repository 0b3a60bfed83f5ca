"""Draws by score from groups of examples, in constant time each."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_erm_kernels.cpu import sampling
from torch_erm_kernels.interface import Array

from .._support import _checks


def checked_scores(scores: Any, length: int | None = None) -> Array:
    """Return a private copy of the scores, scaled by a power of two so that no sum of them overflows."""
    array = _checks.non_negative_vector("scores", scores, length)
    if not array.any():
        raise ValueError("scores are all 0; at least one must be positive.")
    return np.ldexp(array, -np.frexp(array.max())[1])  # type: ignore[no-any-return]


def group_members(scores: Array, groups: Array, count: int) -> tuple[Array, Array]:
    """List the examples with a positive score by group: group ``g`` is ``members[offsets[g]:offsets[g + 1]]``."""
    offsets = np.concatenate([[0], np.bincount(groups[scores > 0], minlength=count).cumsum()])
    members = np.empty(offsets[-1], dtype=np.int32 if len(scores) < 2**31 else np.int64)
    sampling.list_by_group(groups, scores, offsets.copy(), members)
    return members, offsets


def shares(scores: Array, groups: Array) -> Array:
    """Return each score as a part of its group's total."""
    totals: Array = np.bincount(groups, scores)[groups]
    return np.divide(scores, totals, out=totals)


class AliasTable:
    """An example with a score of 0 is not in the table, so no rounding can ever draw it."""

    def __init__(self, scores: Array, groups: Array, count: int) -> None:
        self.members, self.offsets = group_members(scores, groups, count)
        self._keep, self._alias = sampling.alias_table(scores, self.members, self.offsets)

    def pick(self, rng: np.random.Generator, groups: Array, count: int) -> Array:
        """Return ``count`` rows, each with one example from each of ``groups``."""
        picks = np.empty((count, len(groups)), dtype=np.int64)
        table = self._keep, self.members, self._alias, self.offsets
        sampling.pick_by_alias(table, groups, rng.random((2, picks.size)), picks.reshape(-1))
        return picks
