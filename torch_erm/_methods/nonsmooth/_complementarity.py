"""Piecewise linear terms as an interior-point method holds them."""

from __future__ import annotations

from typing import NamedTuple

from ..._support import _arrays
from ..._support._arrays import Values


class Kinks(NamedTuple):
    """Terms ``max(low r, high r)``, as ``r = parts[0] - parts[1]``, with a slope that is ``rooms`` from high and low.

    All stay positive, and at the optimum each part times its room is 0. A step has this form too. The last axis is
    the outputs'.
    """

    parts: Values
    rooms: Values

    @classmethod
    def of(cls, above: Values, below: Values, room: Values) -> Kinks:
        xp = _arrays.namespace(room)
        return cls(xp.stack([above, below]), xp.stack([room, room]))

    def moved(self, step: Kinks, lengths: Values) -> Kinks:
        return Kinks(self.parts + lengths[0] * step.parts, self.rooms + lengths[1] * step.rooms)

    def products(self) -> Values:
        both = self.parts * self.rooms
        return both[0] + both[1]

    def stiffness(self) -> Values:
        """Return how much the slope moves with ``r``."""
        ratios = self.parts / self.rooms
        return 1 / (ratios[0] + ratios[1])

    def aim(self, barrier: Values, trial: Kinks) -> Values:
        """Return the parts that would give each product the barrier's value, less what a trial step has added to it."""
        return (barrier - trial.parts * trial.rooms) / self.rooms

    def step(self, aim: Values, slope_change: Values) -> Kinks:
        rooms = _arrays.namespace(slope_change).stack([-slope_change, slope_change])
        return Kinks(aim - self.parts * (rooms / self.rooms + 1), rooms)

    def shortfall(self, step: Kinks) -> Values:
        """Return, for the parts and the rooms of each output, the largest share that a whole step would take away."""
        xp = _arrays.namespace(self.parts)
        # Across the long axis, which is contiguous after the transpose.
        shares = (xp.minimum(*(change / own)).T for own, change in zip(self, step, strict=True))
        return -xp.stack([xp.amin(_arrays.contiguous(each), 1) for each in shares])
