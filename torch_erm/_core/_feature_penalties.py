"""Penalties that differ from one feature to the next. Their sums are taken on the host, wherever the weights are."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import math
from dataclasses import dataclass

import numpy as np

import torch_erm_kernels as kernels
from torch_erm_kernels.interface import Array

from .._support._arrays import Kind, Values, like, to_host
from ._penalties import ElasticNet, Penalty, Tables

_MOST_NEWTON_STEPS = 40


@dataclass(frozen=True, eq=False)
class WeightedNet(Penalty):
    """``factors[i] (l1 |w| + (l2 / 2) w²)`` on each weight of feature ``i``, held within ``limits[:, i]``, if any."""

    l1: float
    l2: float
    factors: Array = dataclasses.field(repr=False)
    limits: Array | None = dataclasses.field(repr=False)

    couples_outputs = False

    @property
    def strengths(self) -> tuple[float, float]:
        return self.l1, self.l2

    def with_strengths(self, l1: float, l2: float) -> Penalty:
        return dataclasses.replace(self, l1=l1, l2=l2)

    @functools.cached_property
    def strong_convexity(self) -> float:
        return self.l2 * float(self.factors.min(initial=math.inf)) if self.l2 else 0.0

    @functools.cached_property
    def is_coercive(self) -> bool:
        return not self._unbounded_directions.any()

    @property
    def holds_all_at_zero(self) -> bool:
        return self.allows_zero and bool(self.factors.all())

    def unbounded_directions(self, width: int) -> Array:
        return self._unbounded_directions

    def value(self, weight: Values) -> float:
        own = to_host(weight)
        if self.limits is not None and ((own < self._box[0]) | (own > self._box[1])).any():
            return math.inf
        of_l1 = self.l1 and self.l1 * self._weighted(self._sizes(own))
        return of_l1 + (self.l2 and self.l2 / 2 * self._weighted(own * own))

    def rise(self, new: Values, old: Values) -> float:
        after, before = to_host(new), to_host(old)
        of_l1 = self.l1 and self.l1 * self._weighted(self._growth(after, before))
        return of_l1 + (self.l2 and self.l2 / 2 * self._weighted((after - before) * (after + before)))

    def proximal_step(self, weight: Values, gradient: Values, curvature: Values | float) -> Values:
        own, curvatures = to_host(weight), to_host(curvature)
        stiffness = curvatures + self._l2
        is_flat = stiffness == 0
        moved = self._shrunk(curvatures * own - to_host(gradient), stiffness + is_flat)
        # A coordinate that the loss does not depend on feels the penalty alone.
        return like(weight, self.clipped(np.where(is_flat, own * (self._l1 == 0), moved)))

    def conjugate(self, slope: Values) -> float:
        if not self.l2 and self._is_cone:
            return 0.0
        own, has_square = to_host(slope), self._l2 > 0
        best = self._shrunk(own, self._l2 + ~has_square)
        # Without a square, the best weight is at a limit. Towards an open side, any excess that is left is rounding.
        lower, upper = np.nan_to_num(self._box, posinf=0.0, neginf=0.0)
        best = self.clipped(np.where(has_square, best, upper * (best > 0) + lower * (best < 0)))
        return float((own * best).sum()) - self.value(best)

    def feasible_scale(self, slope: Values) -> float:
        if self.strong_convexity:
            return 1.0
        own = to_host(slope)
        if self.limits is not None:
            falls, rises = np.isinf(self._box)
            own = own * ((falls & (own < 0)) | (rises & (own > 0)))
        steepness = self._steepness(own)
        is_too_steep = np.flatnonzero((steepness > self._l1[:, 0]) & (self._l2[:, 0] == 0))
        return float((self._l1[is_too_steep, 0] / steepness[is_too_steep]).min(initial=1.0))

    def violation(self, weight: Values, gradient: Values) -> Values:
        own = to_host(weight)
        return like(weight, abs(self._least_subgradient(own, to_host(gradient) + self._l2 * own)))

    def entry_strengths(self, gradient: Values) -> Values:
        steepness = self._steepness_at_zero(gradient)
        return like(gradient, np.divide(steepness, self.factors, np.zeros(len(steepness)), where=self.factors > 0))

    def pull(self, gradient: Values) -> Values:
        steepness, l1 = self._steepness_at_zero(gradient), self._l1[:, 0]
        # Where limits alone hold the weights back, most may stay at 0, so they join in turn. Others are sure to move.
        joins_in_turn = self.limits is not None and not (self.l1 or self.l2)
        without_l1 = np.where(steepness > 0, 2 + steepness if joins_in_turn else math.inf, 0.0)
        return like(gradient, np.divide(steepness, l1, without_l1, where=l1 > 0))

    def best_common_shift(self, weight: Values) -> Values:
        if self.limits is not None:
            return super().best_common_shift(weight)
        return ElasticNet(self.l1, self.l2).best_common_shift(weight)

    def restricted(self, features: Values) -> Penalty:
        kept = to_host(features)
        limits = None if self.limits is None else self.limits.take(kept, 1)
        return dataclasses.replace(self, factors=self.factors[kept], limits=limits)

    def stiffened(self, factor: float) -> Penalty:
        return self if factor == 1 or not self.l1 else self.with_strengths(factor * self.l1, self.l2)

    def clipped(self, weight: Kind) -> Kind:
        if self.limits is None:
            return weight
        own = to_host(weight)
        return like(weight, own.clip(*rounded_inwards(self._box, own.dtype)))

    def kernel_form(self) -> kernels.Penalty | None:
        if not len(self.factors) or (self.factors != 1).any() or (self._box != self._box[:, :1]).any():
            return None
        return kernels.Penalty(self.l1, self.l2, *self._box[:, 0, 0].tolist())

    def as_elastic_net(self) -> None:
        return None

    def tables(self, width: int) -> Tables:
        return Tables(self._l1[:, 0], self._l2[:, 0], self.limits)

    def digest(self) -> str:
        parts = np.array(self.strengths), *self.tables(len(self.factors))
        return hashlib.sha256(b"|".join(b"" if part is None else part.tobytes() for part in parts)).hexdigest()

    @functools.cached_property
    def _unbounded_directions(self) -> Array:
        is_free = (self.factors == 0) | (not (self.l1 or self.l2))
        return np.stack([is_free & is_open for is_open in np.isinf(self._box[:, :, 0])])

    @functools.cached_property
    def _l1(self) -> Array:
        return self.l1 * self.factors[:, None]

    @functools.cached_property
    def _l2(self) -> Array:
        return self.l2 * self.factors[:, None]

    @functools.cached_property
    def _box(self) -> Array:
        """The lower and the upper limits as columns, or as one entry each if there are none."""
        return (np.array([[-math.inf], [math.inf]]) if self.limits is None else self.limits)[:, :, None]

    @functools.cached_property
    def _is_cone(self) -> bool:
        return bool((np.isinf(self._box) | (self._box == 0)).all())

    def _weighted(self, rows: Array) -> float:
        return float(np.einsum("i,ic->", self.factors, rows))

    def _steepness_at_zero(self, gradient: Values) -> Array:
        own = to_host(gradient)
        return self._steepness(self._unblocked(0.0, own))

    def _unblocked(self, weight: Array | float, slope: Array) -> Array:
        """Return the slope, but 0 where a limit stops the way down."""
        if self.limits is None:
            return slope
        lower, upper = self._box
        return slope * (((slope > 0) & (weight > lower)) | ((slope < 0) & (weight < upper)))  # type: ignore[no-any-return]

    # The norm in the L1 term, which is all that the group lasso changes.

    def _sizes(self, weight: Array) -> Array:
        """Return rows that add up to the norm."""
        return abs(weight)

    def _growth(self, new: Array, old: Array) -> Array:
        return abs(new) - abs(old)

    def _steepness(self, slope: Array) -> Array:
        """Return for each feature the least l1 that would balance the slope."""
        return abs(slope[:, 0]) if slope.shape[1] == 1 else abs(slope).max(1)

    def _shrunk(self, pulls: Array, stiffness: Array) -> Array:
        """Minimise ``stiffness u² / 2 - pulls u`` plus the L1 term, but for the clipping that follows."""
        return (pulls - pulls.clip(-self._l1, self._l1)) / stiffness  # type: ignore[no-any-return]

    def _least_subgradient(self, weight: Array, slope: Array) -> Array:
        of_norm = np.where(weight == 0, -slope.clip(-self._l1, self._l1), self._l1 * np.sign(weight))
        return self._unblocked(weight, slope + of_norm)


@dataclass(frozen=True, eq=False)
class GroupLasso(WeightedNet):
    """Its L1 term has the Euclidean norm of each group's weights, over all outputs.

    ``labels`` number the groups. A group's factors are equal, and each limit is 0 or infinite.
    """

    labels: Array = dataclasses.field(repr=False)

    couples_outputs = True

    def best_common_shift(self, weight: Values) -> Values:
        return like(weight, to_host(weight).mean(1, keepdims=True) * (self.limits is None))

    def restricted(self, features: Values) -> Penalty:
        labels = np.unique(self.labels[to_host(features)], return_inverse=True)[1]
        return dataclasses.replace(super().restricted(features), labels=labels)  # type: ignore[type-var]

    def completed(self, features: Array) -> Array:
        return np.flatnonzero(np.bincount(self.labels[features], minlength=len(self._counts))[self.labels])

    def kernel_form(self) -> None:
        return None

    def tables(self, width: int) -> Tables:
        return super().tables(width)._replace(groups=self.labels)

    def decreases(self, weight: Values, gradient: Values, curvature: Values | float) -> Values:
        """Return the parts of ``promised_decrease``: each group's at its first feature, and 0 at the others."""
        own, moved = to_host(weight), to_host(self.proximal_step(weight, gradient, curvature))
        step = moved - own
        smooth = step * (to_host(gradient) + to_host(curvature) * step / 2 + self._l2 * (own + step / 2))
        totals = self._summed(-smooth.sum(1, keepdims=True) - self._l1 * self._growth(moved, own))
        return like(weight, totals.clip(min=0) * self._is_first)

    @functools.cached_property
    def _counts(self) -> Array:
        return np.bincount(self.labels)

    @functools.cached_property
    def _is_first(self) -> Array:
        firsts = np.empty(len(self._counts), np.int64)
        firsts[self.labels[::-1]] = np.arange(len(self.labels))[::-1]
        return (firsts[self.labels] == np.arange(len(self.labels)))[:, None]  # type: ignore[no-any-return]

    def _summed(self, values: Array) -> Array:
        """Return a column with the sum over each feature's group."""
        by_feature = values[:, 0] if values.shape[1] == 1 else np.einsum("ic->i", values)
        return np.bincount(self.labels, by_feature).take(self.labels)[:, None]

    def _norms(self, values: Array) -> Array:
        return np.sqrt(self._summed(values * values))

    def _sizes(self, weight: Array) -> Array:
        return self._norms(weight) * self._is_first

    def _growth(self, new: Array, old: Array) -> Array:
        both = self._norms(new) + self._norms(old)
        return self._summed((new - old) * (new + old)) / (both + (both == 0)) * self._is_first  # type: ignore[no-any-return]

    def _steepness(self, slope: Array) -> Array:
        return self._norms(slope)[:, 0]

    def _shrunk(self, pulls: Array, stiffness: Array) -> Array:
        """A group's norm ``t`` has ``Σ pulls² / (stiffness t + l1)² = 1``, and Newton's method rises to that root."""
        pulls, stiffness = self.clipped(pulls), np.broadcast_to(stiffness, self._l1.shape)
        excess = self._norms(pulls) - self._l1
        is_out, norm = excess <= 0, excess.clip(min=0) / self._summed(stiffness)
        for _ in range(_MOST_NEWTON_STEPS):
            inverse = ~is_out / (stiffness * norm + self._l1 + is_out)
            squares = (pulls * inverse) ** 2
            total = self._summed(squares)
            step = total * (np.sqrt(total) - 1) / (self._summed(squares * stiffness * inverse) + is_out)
            norm += step
            if (step <= 1e-9 * norm).all():
                break
        return pulls * norm / (stiffness * norm + self._l1 + is_out)  # type: ignore[no-any-return]

    def _least_subgradient(self, weight: Array, slope: Array) -> Array:
        norms = self._norms(weight)
        slope = self._unblocked(weight, slope + self._l1 * weight / (norms + (norms == 0)))
        steepness = self._norms(slope)
        share = np.minimum(self._l1, steepness) / (steepness + (steepness == 0))
        return slope * (1 - share * (norms == 0))  # type: ignore[no-any-return]


def rounded_inwards(limits: Array, dtype: np.dtype[np.floating]) -> Array:
    """Return the nearest lower and upper limits in another precision that allow nothing more."""
    if limits.dtype == dtype:
        return limits
    with np.errstate(over="ignore"):
        lower, upper = limits.astype(dtype)
    lower = np.where(lower < limits[0], np.nextafter(lower, dtype.type(math.inf)), lower)
    return np.stack([lower, np.where(upper > limits[1], np.nextafter(upper, dtype.type(-math.inf)), upper)])
