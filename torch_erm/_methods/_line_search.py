"""The two line searches: for a smooth function, and for one with a non-smooth penalty."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

Found = TypeVar("Found")

_MOST_TRIALS = 40
# The search ends once the slope is down to this share.
_FLAT = 0.1
# Armijo's share of the promised decrease.
_SUFFICIENT = 1e-4
# While the slope is still negative, the length goes a little past the secant's root, within these limits.
_OVERSHOOT = 1.2
_LEAST_GROWTH = 1.5
_MOST_GROWTH = 8
# How far a length is kept off the ends of its interval, where a kink can trap it: at first, and from the third trial.
_FIRST_MARGIN = 0.02
_LATER_MARGIN = 0.25
# The cut in length where the far end has no slope to go by.
_BLIND_FRACTION = 0.2


@dataclass
class Probe(Generic[Found]):
    """The function at one length: its rise from the start, its slope, and what the caller keeps of it."""

    length: float
    rise: float
    slope: float
    trial: Found


def backtrack(attempt: Callable[[float], Found | None], most_halvings: int) -> tuple[Found | None, int]:
    """Try the lengths 1, 1/2, 1/4, ... until one is accepted. Return what that gave, and the number of halvings."""
    for halvings in range(most_halvings):
        if (found := attempt(0.5**halvings)) is not None:
            return found, halvings
    return None, most_halvings


def wolfe_search(probe_at: Callable[[float], Probe[Found]], first_slope: float, noise: float) -> Probe[Found] | None:
    """Seek a length that meets the strong Wolfe conditions, by the secant method on the slope, from a length of 1.

    Return the best probe that descends, if any does. A rise of up to ``noise`` is taken for rounding.
    """
    best: Probe[Found] | None = None
    low, low_slope = 0.0, first_slope
    high, high_slope = math.inf, math.inf
    length = 1.0
    for attempt in range(_MOST_TRIALS):
        probe = probe_at(length)
        descends = probe.rise <= _SUFFICIENT * length * first_slope + noise
        if descends and abs(probe.slope) <= _FLAT * -first_slope:
            return probe
        if descends and (best is None or probe.rise < best.rise):
            best = probe
        if descends and probe.slope < 0:
            low, low_slope = length, probe.slope
        else:
            high, high_slope = length, probe.slope
        if high == math.inf:
            root = first_slope / min(first_slope - probe.slope, -1e-300)
            length *= min(max(root, _LEAST_GROWTH) * _OVERSHOOT, _MOST_GROWTH)
        else:
            fraction = low_slope / (low_slope - high_slope) if 0 < high_slope < math.inf else _BLIND_FRACTION
            margin = _FIRST_MARGIN if attempt < 2 else _LATER_MARGIN
            length = low + (high - low) * min(max(fraction, margin), 1 - margin)
    return best
