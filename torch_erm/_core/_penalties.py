"""Penalties on the weights. Their methods take NumPy arrays and tensors alike, as features × outputs."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sized
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

import torch_erm_kernels as kernels
from torch_erm_kernels.interface import Array

from .._support import _arrays, _checks
from .._support._arrays import Values

Box = tuple[float | None, float | None]


class Tables(NamedTuple):
    """Each feature's strengths, its lower and upper limit as two rows, and its group, for the compiled sweeps."""

    l1: Array
    l2: Array
    limits: Array | None = None
    groups: Array | None = None


class Penalty:
    """A convex function of the weights that is a sum over features or groups of them, and is never negative.

    A subclass needs ``value``, ``proximal_step`` and ``conjugate``.

    Attributes:
        strong_convexity: The ``λ`` of a term ``(λ / 2) ‖w‖²`` within it.
        is_quadratic: Whether that term is all there is to it.
        is_coercive: Whether it grows without limit in every direction.
        allows_zero: Whether it is finite at weights of 0.
        holds_all_at_zero: Whether a large enough ``l1`` does so.
        couples_outputs: Whether it is more than a sum over the outputs.
        strengths: Its ``l1`` and ``l2``, as a result reports them.
    """

    couples_outputs: ClassVar[bool] = True

    @property
    def strengths(self) -> tuple[float, float]:
        return 0.0, self.strong_convexity

    @property
    def is_coercive(self) -> bool:
        return True

    @property
    def allows_zero(self) -> bool:
        return not self.clipped(np.zeros((1, 1))).any()

    @property
    def holds_all_at_zero(self) -> bool:
        return self.allows_zero

    @property
    def is_zero(self) -> bool:
        return self.is_quadratic and not self.strong_convexity

    @property
    def strong_convexity(self) -> float:
        return 0.0

    @property
    def is_quadratic(self) -> bool:
        return False

    def value(self, weight: Values) -> float:
        raise NotImplementedError

    def proximal_step(self, weight: Values, gradient: Values, curvature: Values | float) -> Values:
        """Minimise ``gradient·(u - weight) + curvature (u - weight)² / 2 + penalty(u)`` over ``u``.

        ``curvature`` is a number, or a column with one for each feature.
        """
        raise NotImplementedError

    def conjugate(self, slope: Values) -> float:
        """Return ``sup_w slope·w - penalty(w)``, for a slope that ``feasible_scale`` has scaled."""
        raise NotImplementedError

    def feasible_scale(self, slope: Values) -> float:
        """Return the largest factor, up to 1, that brings ``slope`` into the domain of the conjugate."""
        return 1.0

    def violation(self, weight: Values, gradient: Values) -> Values:
        """Return each weight's distance from optimality, in the gradient's units. It is 0 exactly at the optimum."""
        return abs(weight - self.proximal_step(weight, gradient, 1.0))

    def pull(self, gradient: Values) -> Values:
        """Return for each feature how hard the gradient pulls at weights of 0. Above 1, they move."""
        excess = _arrays.namespace(gradient).amax(self.violation(0 * gradient, gradient), 1)
        return (excess > 0) * (2 + excess)

    def entry_strengths(self, gradient: Values) -> Values:
        """Return for each feature the ``l1`` below which the gradient moves it from 0; or 0 if ``l1`` has no say."""
        return _arrays.namespace(gradient).amax(abs(gradient), 1)

    def unbounded_directions(self, width: int) -> Array:
        """Return in two rows whether each feature's weights can fall, and rise, for ever at no cost."""
        return np.zeros((2, width), np.bool_)

    def clipped(self, weight: Values) -> Values:
        """Return the nearest weight, in the same precision, at which the penalty is finite."""
        return weight

    def rise(self, new: Values, old: Values) -> float:
        return self.value(new) - self.value(old)

    def best_common_shift(self, weight: Values) -> Values:
        """Return a column that, taken off each feature's weights, lowers the penalty."""
        return 0 * weight[:, :1]  # type: ignore[no-any-return]

    def restricted(self, features: Values) -> Penalty:
        """Return the penalty on these features alone."""
        return self

    def completed(self, features: Array) -> Array:
        """Return these sorted features with the rest of their groups."""
        return features

    def with_strengths(self, l1: float, l2: float) -> Penalty:
        raise NotImplementedError

    def stiffened(self, factor: float) -> Penalty:
        """Return the penalty that divides every ``pull`` by ``factor``, or this very one if there is none."""
        return self

    def kernel_form(self) -> kernels.Penalty | None:
        """Return the numbers that the compiled coordinate steps take, if they can state this penalty."""
        return None

    def tables(self, width: int) -> Tables | None:
        """Return the same for the sweeps over a working set."""
        return None

    def digest(self) -> str:
        """Return what tells it from another penalty, beyond the strengths in its ``kernel_form``."""
        return ""

    def as_elastic_net(self) -> kernels.Penalty | None:
        """Return those numbers only if they are an L1 and an L2 term without limits, which has solvers of its own."""
        numbers = self.kernel_form()
        return numbers if numbers is not None and numbers == kernels.Penalty(numbers.l1, numbers.l2) else None

    def promised_decrease(self, weight: Values, gradient: Values, curvature: Values | float) -> float:
        """Return how far a proximal step lowers the quadratic model plus the penalty."""
        moved = self.proximal_step(weight, gradient, curvature)
        step = moved - weight
        return max(-_arrays.dot(step, gradient + curvature * step / 2) - self.rise(moved, weight), 0.0)


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """``l1 |w| + (l2 / 2) w²`` on each weight, held within ``[lower, upper]``. It takes weights of any shape."""

    l1: float = 0.0
    l2: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf

    couples_outputs = False

    @classmethod
    def checked(cls, l1: float, l2: float, box: Box | None) -> ElasticNet:
        if box is not None and (not isinstance(box, Sized) or len(box) != 2):
            raise ValueError(f"box must be a pair (lower, upper), got {box!r}.")
        low, high = box or (None, None)
        lower = -math.inf if low is None else float(low)
        upper = math.inf if high is None else float(high)
        if not (lower <= upper and lower < math.inf and upper > -math.inf):
            raise ValueError(f"box={box!r} leaves no room: lower must be at most upper.")
        return cls(_checks.real("l1", l1), _checks.real("l2", l2), lower, upper)

    @property
    def has_box(self) -> bool:
        return self.lower > -math.inf or self.upper < math.inf

    @property
    def strengths(self) -> tuple[float, float]:
        return self.l1, self.l2

    def with_strengths(self, l1: float, l2: float) -> Penalty:
        return ElasticNet(l1, l2, self.lower, self.upper)

    @property
    def is_coercive(self) -> bool:
        return bool(self.l1 or self.l2) or self.upper - self.lower < math.inf

    def unbounded_directions(self, width: int) -> Array:
        return np.repeat(np.isinf([[self.lower], [self.upper]]) & (not self.is_coercive), width, 1)

    @property
    def strong_convexity(self) -> float:
        return self.l2

    @property
    def is_quadratic(self) -> bool:
        return self.l1 == 0 and not self.has_box

    def value(self, weight: Values) -> float:
        if self.has_box and bool((weight != self.clipped(weight)).any()):
            return math.inf
        value = self.l2 / 2 * _arrays.dot(weight, weight) if self.l2 else 0.0
        return value + self.l1 * float(abs(weight).sum()) if self.l1 else value

    def proximal_step(self, weight: Values, gradient: Values, curvature: Values | float) -> Values:
        stiffness = curvature + self.l2
        is_flat = stiffness == 0
        moved = self._excess(curvature * weight - gradient) / (stiffness + is_flat)
        # A coordinate that the loss does not depend on feels the penalty alone.
        return self.clipped(moved * (stiffness != 0) + weight * (is_flat & (self.l1 == 0)))

    def conjugate(self, slope: Values) -> float:
        if not (self.has_box or self.l2):
            return 0.0
        excess = self._excess(slope)
        if not self.has_box:
            return _arrays.dot(excess, excess) / (2 * self.l2)
        if self.l2 > 0:
            best = excess / self.l2
        else:
            # Towards an open side, any excess that is left is rounding.
            best = _arrays.namespace(slope).zeros_like(slope)
            best[excess > 0] = self.upper if self.upper < math.inf else 0.0
            best[excess < 0] = self.lower if self.lower > -math.inf else 0.0
        best = self.clipped(best)
        return _arrays.dot(slope, best) - self.value(best)

    def feasible_scale(self, slope: Values) -> float:
        if self.l2 > 0:
            return 1.0
        upward = float(slope.max()) if self.upper == math.inf else 0.0
        downward = -float(slope.min()) if self.lower == -math.inf else 0.0
        steepest = max(upward, downward)
        return self.l1 / steepest if steepest > self.l1 else 1.0

    def violation(self, weight: Values, gradient: Values) -> Values:
        """Return the sizes of the smallest subgradient's entries."""
        xp = _arrays.namespace(weight)
        slope = gradient + self.l2 * weight
        if self.l1:
            slope = xp.where(weight == 0, self._excess(slope), slope + self.l1 * xp.sign(weight))
        if self.has_box:
            slope = slope * (((weight > self.lower) & (slope > 0)) | ((weight < self.upper) & (slope < 0)))
        return abs(slope)

    def pull(self, gradient: Values) -> Values:
        if self.has_box or not self.l1:
            return super().pull(gradient)
        sizes = abs(gradient[:, 0]) if gradient.shape[1] == 1 else _arrays.namespace(gradient).amax(abs(gradient), 1)
        return sizes / self.l1

    def rise(self, new: Values, old: Values) -> float:
        # Entry by entry, so that a small change is not lost in the rounding of two large sums.
        return self.l1 * float((abs(new) - abs(old)).sum()) + self.l2 / 2 * _arrays.dot(new - old, new + old)

    def best_common_shift(self, weight: Values) -> Values:
        if self.has_box:
            return super().best_common_shift(weight)
        rows, k = _arrays.to_host(weight), weight.shape[1]
        if not self.l1:
            return _arrays.like(weight, rows.mean(1, keepdims=True))
        pulls = np.linspace(-1, 1, k + 1)
        # The minimiser is the median of the kinks and of the stationary points of the pieces between them.
        if self.l2:
            stationary = rows.mean(1, keepdims=True) + self.l1 / self.l2 * pulls
        else:
            stationary = np.tile(1e300 * pulls.round(9), (len(rows), 1))
        return _arrays.like(weight, np.sort(np.hstack([rows, stationary]))[:, k, None])

    def stiffened(self, factor: float) -> Penalty:
        return self if self.has_box or factor == 1 else dataclasses.replace(self, l1=factor * self.l1)

    def kernel_form(self) -> kernels.Penalty:
        return kernels.Penalty(self.l1, self.l2, self.lower, self.upper)

    def tables(self, width: int) -> Tables:
        limits = np.repeat([[self.lower], [self.upper]], width, 1) if self.has_box else None
        return Tables(np.full(width, self.l1), np.full(width, self.l2), limits)

    def promised_decrease(self, weight: Values, gradient: Values, curvature: Values | float) -> float:
        return float(self.decreases(weight, gradient, curvature).sum())

    def decreases(self, weight: Values, gradient: Values, curvature: Values | float) -> Values:
        """Return each coordinate's part in ``promised_decrease``."""
        moved = self.proximal_step(weight, gradient, curvature)
        step = moved - weight
        smooth = step * (gradient + curvature * step / 2 + self.l2 * (weight + step / 2))
        return (-smooth - self.l1 * (abs(moved) - abs(weight))).clip(min=0)

    def clipped(self, weight: Values) -> Values:
        return weight.clip(self.lower, self.upper) if self.has_box else weight

    def _excess(self, slope: Values) -> Values:
        return slope - slope.clip(-self.l1, self.l1) if self.l1 else slope


def progress_beyond(far: Penalty, near: Penalty, new: Penalty, *, is_least_squares: bool = False) -> float:
    """Return how far the solution is likely to move on from ``near``'s, as a multiple of its move from ``far``'s.

    The lasso's path is straight in ``l1`` between its kinks. Others are nearer to straight in the logarithm.
    """
    l1, l2 = zip(far.strengths, near.strengths, new.strengths, strict=True)
    is_in_l1 = l1[0] != l1[1]
    strengths = l1 if is_in_l1 else l2
    if not min(strengths) > 0:
        return 0.0
    first, second, third = strengths if is_in_l1 and is_least_squares else map(math.log, strengths)
    return min(max((third - second) / (second - first), 0.0), 1.5) if first != second else 0.0
