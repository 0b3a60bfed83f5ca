"""Sampling distributions and their ESO values.

With ``c_j`` the count of row ``a_j`` in a batch and ``p_j`` its expectation, a vector ``v`` is an expected separable
overapproximation (ESO) if ``E‖Σ_j c_j h_j a_j‖² <= Σ_j p_j v_j h_j²`` for every ``h``. Each distribution has
one bound that counts non-zeros, and one from the spectrum, which is tighter on dense rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_erm_kernels.cpu import statistics
from torch_erm_kernels.interface import Array

from ._design import Design


@dataclass(frozen=True)
class Distribution:
    probabilities: Array
    size: int

    def counting_bound(self, design: Design) -> Array:
        raise NotImplementedError

    def spectral_bound(self, design: Design) -> Array:
        raise NotImplementedError

    @property
    def is_serial(self) -> bool:
        return self.size == 1

    @property
    def repeats(self) -> Array | float:
        """``E[c_j²] / p_j``, which is 1 unless a batch can hold an example twice."""
        return 1.0

    def counted_once(self) -> Distribution:
        """Return the distribution of the same batches with their repeats dropped."""
        return self


@dataclass(frozen=True)
class Subsets(Distribution):
    """A uniform subset of ``size`` examples."""

    @property
    def _overlap(self) -> float:
        return (self.size - 1) / max(len(self.probabilities) - 1, 1)

    def counting_bound(self, design: Design) -> Array:
        return design.squares(1 + (design.column_counts - 1) * self._overlap)

    def spectral_bound(self, design: Design) -> Array:
        return (1 - self._overlap) * design.norms + self._overlap * design.spectral_norm


@dataclass(frozen=True)
class Independent(Distribution):
    """``size`` independent draws."""

    def counting_bound(self, design: Design) -> Array:
        return design.squares(1 + (1 - 1 / self.size) * design.support(self.probabilities))

    def spectral_bound(self, design: Design) -> Array:
        return design.norms + (1 - 1 / self.size) * design.largest_eigenvalue(self.probabilities)

    @property
    def repeats(self) -> Array:
        return 1 + (1 - 1 / self.size) * self.probabilities

    def counted_once(self) -> Distribution:
        if self.is_serial:
            return self
        with np.errstate(divide="ignore"):
            missed = self.size * np.log1p(-np.minimum(self.probabilities / self.size, 1))
        return _NegativelyCorrelated(-np.expm1(missed), self.size)


@dataclass(frozen=True)
class AnySet(Distribution):
    """Up to ``size`` distinct examples, however chosen. These bounds hold for each batch, not just on average."""

    def counting_bound(self, design: Design) -> Array:
        return design.squares(np.minimum(design.column_counts, self.size))

    def spectral_bound(self, design: Design) -> Array:
        return np.full(len(self.probabilities), design.spectral_norm)


@dataclass(frozen=True)
class _NegativelyCorrelated(AnySet):
    """A set in which one member makes no other more likely."""

    def counting_bound(self, design: Design) -> Array:
        return design.squares(np.minimum(1 + design.support(self.probabilities), self.size))


@dataclass(frozen=True)
class Changing(Distribution):
    """``size`` independent draws, from probabilities that change but never fall below ``probabilities``.

    Both bounds have the form ``v_j / p_j = ‖a_j‖² / p_j + constant``, so the smallest ``p_j`` is the worst case.
    """

    def counting_bound(self, design: Design) -> Array:
        return design.norms + self.probabilities * design.squares(design.column_counts)  # type: ignore[no-any-return]

    def spectral_bound(self, design: Design) -> Array:
        return design.norms + self.probabilities * design.spectral_norm

    @property
    def repeats(self) -> Array | float:
        return 1.0 if self.is_serial else 1 + self.probabilities

    def counted_once(self) -> Distribution:
        return AnySet(self.probabilities, self.size)


@dataclass(frozen=True)
class Buckets(Distribution):
    """One example from each of ``size`` buckets; bucket ``l`` is ``members[offsets[l]:offsets[l + 1]]``."""

    members: Array
    offsets: Array

    def counting_bound(self, design: Design) -> Array:
        touching = np.append(statistics.groups_touching(design.matrix, self.members, self.offsets), self.size)
        return design.squares(1 + (1 - 1 / np.maximum(touching, 1)) * design.support(self.probabilities))

    def spectral_bound(self, design: Design) -> Array:
        return design.norms + design.largest_eigenvalue(self.probabilities)


@dataclass(frozen=True)
class Chunks(Distribution):
    """A uniform subset of ``size`` chunks; chunk ``g`` is ``range(offsets[g], offsets[g + 1])``."""

    offsets: Array

    @property
    def is_serial(self) -> bool:
        return self.size == 1 and len(self.offsets) == len(self.probabilities) + 1

    def counting_bound(self, design: Design) -> Array:
        return self._mix(design, design.squares(design.column_counts))

    def spectral_bound(self, design: Design) -> Array:
        return self._mix(design, design.spectral_norm)

    def _mix(self, design: Design, across_chunks: Array | float) -> Array:
        # Two examples meet for certain within a chunk, and with probability `overlap` otherwise.
        overlap = (self.size - 1) / max(len(self.offsets) - 2, 1)
        lengths = np.diff(self.offsets)
        within = np.repeat(np.add.reduceat(design.norms, self.offsets[:-1]), lengths)
        if design.column_weights is None:
            counted = statistics.squares_within_groups(design.matrix, self.offsets)
            counted = design.row_weights * (counted + design.constant * np.repeat(lengths, lengths))
            # Chunks do not interact here, so each may take the bound that suits it.
            better = np.maximum.reduceat(counted, self.offsets[:-1]) < within[self.offsets[:-1]]
            within = np.where(np.repeat(better, lengths), counted, within)
        mixed: Array = (1 - overlap) * within + overlap * across_chunks
        return mixed
