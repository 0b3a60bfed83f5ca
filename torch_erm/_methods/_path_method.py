"""Methods that share their work among the penalties of a path, and the ``Method`` that one penalty sees."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from .._certificate._certify import certify
from .._certificate._duality import Certificate
from .._certificate._gap import LENIENCE
from .._core._objective import Evaluation, Iterate, Objective, Point, Start
from ._interface import Estimate, Method, Progress, Status

# The Newton steps in one attempt.
MOST_STEPS = 50
# A smaller relative change in an objective is rounding.
ROUNDING = 1e-15


class PathMethod:
    """It is made for an objective and a list of penalties, whose places are asked for in order.

    It need not be robust: if none of its attempts is accurate enough, the plan's next method goes on from the best.

    Attributes:
        origin: The point with no weights.
        inner_route: The route of any solve that it has run for the latest attempt.
    """

    origin: Point | Iterate
    inner_route: tuple[str, ...] = ()

    def attempts(self, place: int, objective: Objective) -> Iterator[Certificate]:
        """Yield ever better solutions for one penalty."""
        raise NotImplementedError

    def evaluate(self, objective: Objective, start: Start) -> Evaluation:
        return objective.evaluate(*start)


class OnePenalty(Method):
    """A path method at one place, with an attempt for each epoch. A ``start`` is only tried for being good enough."""

    def __init__(self, path: PathMethod, place: int, objective: Objective, start: Start | None) -> None:
        super().__init__(objective)
        self._path = path
        self._attempts = path.attempts(place, objective)
        self._latest = None if start is None else certify(objective, objective.evaluate(*start))
        self._coming: Certificate | None = None

    def status(self, progress: Progress) -> Status:
        self._coming = next(self._attempts, None)
        return Status.STALLED if self._coming is None else Status.GOING

    def advance(self) -> None:
        self._latest = self._coming
        self.inner_route = self._path.inner_route
        self.passes += 1

    def estimate(self) -> Estimate:
        return Estimate(self._path.origin, -math.inf, math.inf) if self._latest is None else Estimate.of(self._latest)

    def certify(self, estimate: Estimate) -> Certificate:
        return certify(self.objective, self.objective.evaluate(estimate.point.weight, estimate.point.bias))

    def evaluate(self, start: Start) -> Evaluation:
        return self._path.evaluate(self.objective, start)

    def state_dict(self) -> dict[str, Any]:
        return {"inner_route": list(self.inner_route)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.inner_route = tuple(state["inner_route"])


def origin_of(objective: Objective) -> Point:
    return objective.evaluate(*objective.cold_start())


def goal_for(tol: float, value: float, at_origin: float) -> float:
    """Return the gap to aim for: ``tol`` of the objective, or of a multiple of its fall from the origin if less."""
    return max(tol * min(value, LENIENCE / 2 * (at_origin - value)), ROUNDING * value)
