"""Piecewise linear terms as an interior-point method holds them."""

from __future__ import annotations

from typing import NamedTuple

from ..._support import _arrays
from ..._support._arrays import Values


class Complementarity(NamedTuple):
    """Terms ``max(low r, high r)``, as ``r = parts[0] - parts[1]``, with a slope that is ``slacks`` from high and low.

    All stay positive, and at the optimum each part times its slack is 0. A step has this form too. The last axis is
    the outputs'.
    """

    parts: Values
    slacks: Values

    @classmethod
    def of(cls, above: Values, below: Values, slack: Values) -> Complementarity:
        xp = _arrays.namespace(slack)
        return cls(xp.stack([above, below]), xp.stack([slack, slack]))

    def moved(self, step: Complementarity, lengths: Values) -> Complementarity:
        return Complementarity(self.parts + lengths[0] * step.parts, self.slacks + lengths[1] * step.slacks)

    def products(self) -> Values:
        both = self.parts * self.slacks
        return both[0] + both[1]  # type: ignore[no-any-return]

    def stiffness(self) -> Values:
        """Return how much the slope moves with ``r``."""
        ratios = self.parts / self.slacks
        return 1 / (ratios[0] + ratios[1])  # type: ignore[no-any-return]

    def aim(self, barrier: Values, trial: Complementarity) -> Values:
        """Return the parts that would give each product the barrier's value, less what a trial step has added to it."""
        return (barrier - trial.parts * trial.slacks) / self.slacks

    def step(self, aim: Values | float, slope_change: Values) -> Complementarity:
        slacks = _arrays.namespace(slope_change).stack([-slope_change, slope_change])
        return Complementarity(aim - self.parts * (slacks / self.slacks + 1), slacks)

    def shortfall(self, step: Complementarity) -> Values:
        """Return, for the parts and the slacks of each output, the largest share that a whole step would take away."""
        xp = _arrays.namespace(self.parts)
        # Across the long axis, which is contiguous after the transpose.
        shares = (xp.minimum(*(change / own)).T for own, change in zip(self, step, strict=True))
        return -xp.stack([xp.amin(_arrays.contiguous(each), 1) for each in shares])
