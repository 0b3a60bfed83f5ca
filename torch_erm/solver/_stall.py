"""Tells when rounding has stopped a second-order method."""

from __future__ import annotations

import math

from .._objective import Objective
from ..methods._interface import Glance

# A stall lasts this many iterations, or this share of all so far: a slow method is given longer.
_FEWEST_ITERATIONS = 6
_SHARE_OF_ITERATIONS = 1 / 5
# Progress is a fall in the objective by this many of its roundings, or in the gap to this share.
_ROUNDINGS = 1e3
_SMALLER = 0.8


class Stall:
    def __init__(self) -> None:
        self._value = self._gap = self._last_value = math.inf
        self._iterations = self._idle = 0

    def note(self, objective: Objective, glance: Glance) -> bool:
        """Take an iteration into account, and tell whether the last few have all achieved nothing."""
        value, gap = glance.point.objective, abs(glance.gap)
        self._iterations += 1
        self._idle += 1
        if value < self._value - _ROUNDINGS * objective.epsilon * abs(value):
            self._value = value
            self._idle = 0
        if gap < _SMALLER * self._gap:
            self._gap = gap
            self._idle = 0
        # The method of multipliers goes uphill at times, and without a gap there is only the objective to go by.
        is_judged = math.isfinite(gap) and (value <= self._value + 1e-9 * abs(value) or value == self._last_value)
        self._last_value = value
        return is_judged and self._idle >= max(_FEWEST_ITERATIONS, _SHARE_OF_ITERATIONS * self._iterations)
