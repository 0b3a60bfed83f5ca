"""Nesterov's extrapolation between the epochs of SDCA, which ``solve`` adds to its own sampling.

After an epoch has reached ``a``, the next starts from ``a + share (a - last a)``, projected on the dual's domain. The
share follows the rate at which the dual's gains shrink, so a solve that is quick anyway gets none. It restarts from 0
when an epoch has lost ground.

Source: O'Donoghue and Candès, "Adaptive restart for accelerated gradient schemes", arXiv:1204.3982.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from torch_erm_kernels.interface import SdcaState

from .._core._objective import Objective
from .._support import _arrays

# The momentum tends to this share of the rate. More would amplify the noise of the random order, which
# matters less as the rate nears 1.
_SHARE_OF_RATE = 0.8
# Errors that an epoch cuts to less than this need no help.
_FAST = 0.4


@dataclass
class Momentum:
    """The tensors and ``dual`` are from where the last epoch ended, before its extrapolation."""

    duals: Tensor | None = None
    anchor: Tensor | None = None
    dual: float = 0.0
    gain: float = 0.0
    share: float = 0.0

    def extrapolate(self, objective: Objective, state: SdcaState) -> bool:
        """Move ``state`` on in place, and tell whether it has moved. The intercept stays, or else it would swing."""
        duals, anchor, bias = (part.numpy() for part in state)
        ridge = objective.penalty.strong_convexity
        last_duals, last_anchor, last_dual = self.duals, self.anchor, self.dual
        self.duals, self.anchor = state.duals.clone(), state.anchor.clone()
        self.dual = -objective.conjugate_total(duals) - objective.penalty.conjugate(ridge * anchor)
        if last_duals is None or last_anchor is None:
            return False
        move = duals - last_duals.numpy()
        # Until the dual values sum to zero, the intercept is that constraint's multiplier.
        self._follow(self.dual - last_dual - _arrays.dot(objective.mean(move), bias))
        if not self.share:
            return False
        moved = duals + self.share * move
        inside = objective.terms.feasible(moved)
        state.anchor.lerp_(last_anchor, -self.share)
        # Only the rows whose dual values have left the domain are read.
        correction = inside - moved
        if objective.ranks.any(bool(correction.any())):
            anchor += objective.correlation(correction) / ridge
        duals[:] = inside
        return True

    def _follow(self, gain: float) -> None:
        rate = math.sqrt(min(gain / self.gain, 1.0)) if gain > 0 and self.gain > 0 else 0.0
        self.share = (self.share + max(_SHARE_OF_RATE * rate, rate**4)) / 2 if rate > _FAST else 0.0
        self.gain = gain
