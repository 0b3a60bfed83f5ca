"""Judges from SDCA's gaps whether a second-order method would finish sooner. It never looks at the clock."""

from __future__ import annotations

import math

from .._core._objective import Objective
from .._methods._interface import Progress

# The rate is first judged after this many epochs, and then every few.
_FIRST_CHECK = 6
_EPOCHS_BETWEEN_CHECKS = 3
# The dual has barely left 0 if it is below this share of the objective after so many epochs.
_BARELY = 1e-5
_EPOCHS_TO_LEAVE_ZERO = 12
# A switch has to promise this gain. Early rates mislead, so it may also cost only this multiple of the epochs spent.
_LEAST_GAIN = 1.5
_MOST_COST = 6
# Sharded rounds go on while each cuts the gap by this factor.
_GOOD_ROUND = 8


def is_sdca_too_slow(objective: Objective, progress: Progress, fallback_epochs: float) -> bool:
    gaps, value = progress.gaps, progress.best.objective
    epochs = len(gaps) - 1
    if objective.ranks.size > 1 and not objective.loss.needs_smoothing:
        # Errors of different ranks that cancel in the weights look steep to each rank, and so shrink very slowly.
        # The first rounds do not feel that, and leave L-BFGS a good start.
        return epochs >= 2 and gaps[-1] > gaps[-2] / _GOOD_ROUND
    if epochs < _FIRST_CHECK or epochs % _EPOCHS_BETWEEN_CHECKS:
        return False
    if epochs >= _EPOCHS_TO_LEAVE_ZERO and 0 < progress.dual < _BARELY * value:
        # As when one feature dwarfs the others.
        return True
    # The primal objective does not fall steadily, so each gap is the least of three.
    middle = epochs // 2
    before, now = min(gaps[middle - 2 : middle + 1]), min(gaps[-3:])
    goal = max(progress.tol, 1e-12) * value
    falls = before > now > 0 and goal > 0
    remaining = (epochs - middle) * math.log(now / goal) / math.log(before / now) if falls else math.inf
    # The rate only falls, so once a switch would have paid for itself, it is overdue.
    remaining += epochs * (remaining > epochs / _MOST_COST)
    return min(remaining / _LEAST_GAIN, _MOST_COST * epochs) > fallback_epochs
