"""Examples of uneven length: what each one costs, and batches that need little padding."""

from __future__ import annotations

import functools
import itertools
import zlib
from typing import Any

import numpy as np

from torch_erm_kernels.interface import Array

from .._support import _checks

# Examples are sorted within windows of so many steps. More would pad less, but bring the same batches back each epoch.
_WINDOW = 50
# The part of an example's cost that does not depend on its length, as a share of the mean length.
_FIXED_COST = 0.25


class Lengths:
    def __init__(self, lengths: Any, num_examples: int) -> None:
        self.values = _checks.non_negative_vector("lengths", lengths, num_examples).copy()
        self.digest = zlib.crc32(self.values.astype("<f8", copy=False).data)
        self._fixed_cost = _FIXED_COST * float(self.values.mean()) or 1.0

    def costs(self) -> Array:
        return self.values + self._fixed_cost

    def grouped(self, visits: Array, size: int, ranks: int, rng: np.random.Generator) -> Array:
        """Reorder ``visits`` so that each step, of ``ranks`` batches of ``size``, holds examples of like length.

        The steps of a window come in random order. Length often goes with the label, so a run from long to short would
        be a run through the classes.
        """
        steps, grouped = len(visits) // (size * ranks), visits.copy()
        cuts = np.linspace(0, steps, max(round(steps / _WINDOW), 1) + 1).astype(int) * size * ranks
        for start, stop in itertools.pairwise(cuts):
            window = visits[start:stop]
            in_order = window[np.argsort(self.values[window], kind="stable")]
            # Dealt like cards, so that the ranks get like work.
            dealt = in_order.reshape(-1, size, ranks).transpose(0, 2, 1)
            grouped[start:stop] = dealt[rng.permutation(len(dealt))].reshape(-1)
        return grouped

    def metrics(self, visits: Array, size: int) -> dict[str, float]:
        """Return the share of padding in these batches, and how many times as costly random batches are."""
        batches = self.values[visits].reshape(-1, size)
        padded, fixed = float(batches.max(1).mean()), self._fixed_cost
        chances = np.diff(np.linspace(0, 1, len(self._sorted) + 1) ** size)
        padded_at_random = float(chances @ self._sorted)
        return {
            "padding_share": 1 - float(batches.mean()) / padded if padded else 0.0,
            "speedup_from_lengths": (padded_at_random + fixed) / (padded + fixed),
        }

    @functools.cached_property
    def _sorted(self) -> Array:
        return np.sort(self.values)
