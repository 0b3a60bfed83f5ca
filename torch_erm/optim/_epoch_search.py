"""The safeguard of preconditioned dfSDCA: of an epoch's move, it keeps only what has lowered the objective."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from .._core._objective import Objective, Trial
from .._methods._line_search import Probe, wolfe_search
from .._support._arrays import as_tensor, dot
from ._rows import Rows


class Anchor(NamedTuple):
    """A point that the line search has accepted: the weight with the bias as its last row, and the data term there."""

    x: Tensor
    trial: Trial

    @property
    def predictions(self) -> Tensor:
        return as_tensor(self.trial.predictions)


class EpochSearch(NamedTuple):
    objective: Objective
    rows: Rows
    ridge: float

    def anchor_at(self, x: Tensor, predictions: Tensor | None = None) -> Anchor:
        return Anchor(
            x, self.objective.trial(self.objective.own(self.rows.times(x) if predictions is None else predictions))
        )

    def value(self, anchor: Anchor) -> float:
        return anchor.trial.loss + self.ridge / 2 * dot(anchor.x[:-1], anchor.x[:-1])

    def best_towards(self, anchor: Anchor, x: Tensor) -> tuple[Anchor, float]:
        """Return a nearly best point on the line through ``x``, never above the anchor; and 1 if it is ``x``."""
        objective, here, move = self.objective, anchor.trial, x - anchor.x
        change = objective.own(self.rows.times(move))
        linear = self.ridge * dot(move[:-1], anchor.x[:-1])
        quadratic = self.ridge * dot(move[:-1], move[:-1])
        first_slope = objective.mean_product(here.derivative, change) + linear
        # Written so that a move that is not finite is dropped too.
        if not (-math.inf < first_slope < -objective.epsilon * abs(here.loss) and quadratic < math.inf):
            return anchor, 0.0

        def probe_at(length: float) -> Probe[Trial]:
            trial, slope = objective.trial_along(here.predictions, change, length)
            rise = trial.loss - here.loss + length * (linear + length * quadratic / 2)
            return Probe(length, rise, slope + linear + length * quadratic, trial)

        best = wolfe_search(probe_at, first_slope, noise=0.0)
        return (anchor, 0.0) if best is None else (Anchor(anchor.x + best.length * move, best.trial), best.length)
