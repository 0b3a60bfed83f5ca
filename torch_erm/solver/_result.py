"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from .._core._model import LinearModel


class Record(NamedTuple):
    """The best objective and bound after an epoch, with the work and time spent up to then."""

    epoch: int
    passes: float
    seconds: float
    objective: float
    dual: float
    gap: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(LinearModel):
    """A ``LinearModel`` with the proof of its accuracy.

    Attributes:
        objective: The objective at exactly the returned ``weight`` and ``bias``.
        gap: An upper bound on ``objective`` minus the optimum. Infinite where nothing can be proved, as for
            a loss that is not convex.
        converged: Whether ``gap <= tol * abs(objective)``, and the predictions are those of the optimum; without a
            gap, whether a stationary point was reached.
        stationarity: Without a gap, half the squared norm of the gradient, or its proximal form. Else ``None``.
        method: The method that ran last.
        route: The transforms and algorithms that ran, in order. It is for people to read, and its words may change.
        history: One record for the start, and one for each epoch.
        ran_on: The device that did the work, which for a tiny problem is the CPU wherever the data is.
        l1, l2: The penalty that was solved for; ``None`` in a result that version 0.1.0 has pickled.
    """

    objective: float
    gap: float
    converged: bool
    stationarity: float | None
    method: str
    history: list[Record]
    ran_on: str = "cpu"
    l1: float | None = None
    l2: float | None = None
    route: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"Result(objective={self.objective:.10g}, gap={self.gap:.2g}, converged={self.converged}, "
            f"method={self.method!r}, epochs={self.history[-1].epoch})"
        )
