"""L-BFGS's memory."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._support import _arrays
from ..._support._arrays import Values

_MOST_PAIRS = 12


class LBFGSMemory:
    """The latest steps, and the changes in the gradient that they made."""

    def __init__(self, model: Values) -> None:
        size = len(model.reshape(-1))
        self._steps = _arrays.zeros(model, _MOST_PAIRS, size)
        self._changes = _arrays.zeros(model, _MOST_PAIRS, size)
        self._curvatures = np.empty(_MOST_PAIRS)
        self._count = 0

    def clear(self) -> None:
        self._count = 0

    def add(self, step: Values, change: Values) -> None:
        if (curvature := _arrays.dot(step, change)) > 1e-290:
            slot = self._count % _MOST_PAIRS
            self._steps[slot] = step.reshape(-1)
            self._changes[slot] = change.reshape(-1)
            self._curvatures[slot] = curvature
            self._count += 1

    def apply(self, vector: Values, precondition: Callable[[Values], Values], rescale: bool) -> Values:
        """Multiply by the estimate of the inverse Hessian. ``vector`` is contiguous, and is used up."""
        if not self._count:
            return precondition(vector)
        steps, changes, curvatures = self._steps, self._changes, self._curvatures
        order = np.arange(max(0, self._count - _MOST_PAIRS), self._count) % _MOST_PAIRS
        shares = _arrays.zeros(vector, _MOST_PAIRS)
        _arrays.two_loop_half(changes, steps, curvatures, order[::-1].copy(), shares, vector.reshape(-1), False)
        vector = _arrays.contiguous(precondition(vector))
        if rescale:
            change, curvature = changes[order[-1]].reshape(vector.shape), float(curvatures[order[-1]])
            vector *= curvature / (_arrays.dot(change, precondition(change)) or curvature)
        _arrays.two_loop_half(steps, changes, curvatures, order, shares, vector.reshape(-1), True)
        return vector
