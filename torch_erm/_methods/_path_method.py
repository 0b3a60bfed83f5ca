"""What ``solve`` needs of a shortcut, and the method that it makes of one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_erm_kernels.interface import Array

from .._certificate._duality import LENIENCE, Bound, balanced, best_bound, dual_objective
from .._core._objective import Objective, Point, Start
from .._support import _arrays
from ._interface import Glance, Metrics, Proof

# The Newton steps in one attempt.
MOST_STEPS = 50
# A smaller relative change in an objective is rounding.
ROUNDING = 1e-15
# Up to here, NumPy's calls take longer than their work.
_FEW_EXAMPLES = 2000


class Shortcut:
    """It is made for an objective and a list of penalties, whose places are asked for in order.

    Attributes:
        origin: The point with no weights.
    """

    origin: Point

    def attempts(self, place: int, objective: Objective) -> Iterator[Proof]:
        """Yield ever better proofs for one penalty. If none is enough, a general method goes on from the best."""
        raise NotImplementedError

    def evaluate(self, objective: Objective, weight: Array, bias: Array) -> Point:
        """Return the point that rounding has made of one of its own."""
        return objective.evaluate(weight, bias)


class Attempts:
    """One penalty of a shortcut, with an attempt for each epoch. A ``start`` is only tried for being good enough."""

    def __init__(self, shortcut: Shortcut, place: int, objective: Objective, start: Start | None) -> None:
        self.shortcut = shortcut
        self.passes = 0.0
        self._objective = objective
        self._attempts = shortcut.attempts(place, objective)
        self._proof = None if start is None else self._proof_at(start)
        self._coming: Proof | None = None

    @property
    def is_spent(self) -> bool:
        self._coming = self._coming or next(self._attempts, None)
        return self._coming is None

    def advance(self) -> None:
        if not self.is_spent:
            self._proof, self._coming = self._coming, None
        self.passes += 1

    def glance(self) -> Glance:
        if (proof := self._proof) is None:
            return Glance(self.shortcut.origin, -math.inf, math.inf)
        return Glance(proof.point, proof.bound.value, proof.point.objective - proof.bound.value, proof)

    def prove(self, glance: Glance) -> Proof:
        return glance.proof or self._proof_at(Start(glance.point.weight, glance.point.bias))

    def _proof_at(self, start: Start) -> Proof:
        point = self._objective.evaluate(*start)
        return Proof(point, best_bound(self._objective, point, -point.derivative))

    def metrics(self) -> Metrics:
        return {"step_size": 1.0}

    def state_dict(self) -> dict[str, Any]:
        """Return what Newton's method needs to go on from here."""
        point = self.glance().point
        return {"x": _arrays.as_tensor(_arrays.stack_bias(point.weight, point.bias)), "iterations": 0}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        raise AssertionError("A checkpoint is resumed by a general method.")


def origin_of(objective: Objective) -> Point:
    return objective.evaluate(*objective.cold_start())


def goal_for(tol: float, value: float, at_origin: float) -> float:
    """Return the gap to aim for: ``tol`` of the objective, or of a multiple of its fall from the origin if less."""
    return max(tol * min(value, LENIENCE / 2 * (at_origin - value)), ROUNDING * value)


def side_by_side(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)


def apart(whole: Array, count: int) -> Array:
    """Undo ``side_by_side``. The parts are contiguous, along the first axis."""
    return np.ascontiguousarray(whole.reshape(len(whole), count, -1).transpose(1, 0, 2))


def bounds_together(objectives: list[Objective], candidates: list[Array]) -> tuple[list[Bound], Array]:
    """Return each penalty's bound from its own dual values, and their correlations, in one pass over the data."""
    base, count = objectives[0], len(candidates)
    if base.num_outputs == 1 and base.num_examples <= _FEW_EXAMPLES:
        together = balanced(base, side_by_side(candidates))
        duals = list(apart(together, count))
    else:
        duals = [balanced(base, each) for each in candidates]
        together = side_by_side(duals)
    slopes = apart(base.correlation(together), count)
    return [Bound(dual_objective(*each), each[1]) for each in zip(objectives, duals, slopes, strict=True)], slopes
