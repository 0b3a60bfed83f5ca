"""Tells when rounding has stopped a full-pass method."""

from __future__ import annotations

import math

# A stall lasts this many iterations, or this share of all so far: a slow method is given longer.
_FEWEST_ITERATIONS = 6
_SHARE_OF_ITERATIONS = 1 / 5
# Progress is a fall in the objective by more than its noise, or in the gap to this share.
_SMALLER = 0.8


class StallDetector:
    """``haste`` divides the time that a stall has to last."""

    def __init__(self, haste: float = 1.0) -> None:
        self._haste = haste
        self._value = self._gap = self._last_value = math.inf
        self._iterations = self._idle = 0

    def note(self, value: float, gap: float, noise: float) -> bool:
        """Take an iteration into account, and tell whether the last few have all achieved nothing."""
        self._iterations += 1
        self._idle += 1
        if value < self._value - noise:
            self._value = value
            self._idle = 0
        if abs(gap) < _SMALLER * self._gap:
            self._gap = abs(gap)
            self._idle = 0
        # The method of multipliers goes uphill at times.
        is_judged = value <= self._value + max(1e-9 * abs(value), noise) or value == self._last_value
        self._last_value = value
        return is_judged and self._haste * self._idle >= max(
            _FEWEST_ITERATIONS, _SHARE_OF_ITERATIONS * self._iterations
        )
