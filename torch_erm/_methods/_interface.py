"""All that the driver knows of a method."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._certificate._duality import Certificate
from .._core._chunks import evaluated
from .._core._objective import Evaluation, Iterate, Objective, Start
from ._stall import StallDetector

Metrics = dict[str, float | Tensor]

# A smaller fall in the objective, in its roundings, is no progress.
_ROUNDINGS = 1e3


class Estimate(NamedTuple):
    """What a method knows of its iterate from the sums that it carries along, without another pass.

    Attributes:
        dual: What those sums give as a lower bound. It counts only once a certificate has given at least as much.
        gap: What a certificate is expected to show.
        certificate: The certificate, if the method has had to work it out anyway.
    """

    point: Evaluation | Iterate
    dual: float
    gap: float
    certificate: Certificate | None = None

    @classmethod
    def of(cls, certificate: Certificate) -> Estimate:
        return cls(certificate.point, certificate.bound.value, certificate.excess, certificate)


class Progress(NamedTuple):
    """What the driver has seen of a solve.

    Attributes:
        latest: The method's own estimate.
        gaps: One for each epoch, estimated or certified.
        best, dual: The lowest point and the highest bound so far.
        is_strongly_regularised: Whether the gap is within ``tol`` already, but the predictions are not yet accurate.
    """

    latest: Estimate
    gaps: Sequence[float]
    best: Evaluation | Iterate
    dual: float
    tol: float
    is_strongly_regularised: bool


class Status(enum.Enum):
    GOING = enum.auto()
    # The plan's next method should take over. If there is none, this one can go on.
    SLOW = enum.auto()
    # It can gain no more. If the plan has no next method, the solve ends.
    STALLED = enum.auto()


class Method:
    """An algorithm at work on one objective.

    Attributes:
        passes: The work so far, in passes over the data.
        expects_progress: Whether it has just changed something that may end a stall.
        inner_route: The route of any solve that it has run within itself.
        first_interim_certificate: From this epoch on, a certificate costs little beside the work so far.
    """

    expects_progress = False
    inner_route: tuple[str, ...] = ()
    first_interim_certificate = 8

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.passes = 0.0
        self._stall = StallDetector()

    def advance(self) -> None:
        """Run one epoch or iteration."""
        raise NotImplementedError

    def estimate(self) -> Estimate:
        """The driver asks once at the start, and once after each ``advance``."""
        raise NotImplementedError

    def certify(self, estimate: Estimate) -> Certificate:
        """Propose dual values for the latest estimate, and return what ``_certificate`` makes of them."""
        raise NotImplementedError

    def status(self, progress: Progress) -> Status:
        """The driver asks once before each ``advance``."""
        value, gap = progress.latest.point.objective, progress.latest.gap
        is_idle = self._stall.note(value, gap, noise=_ROUNDINGS * self.objective.epsilon * abs(value))
        # Without a gap, a flat objective does not show a stall.
        return Status.STALLED if is_idle and math.isfinite(gap) and not self.expects_progress else Status.GOING

    def evaluate(self, start: Start) -> Evaluation:
        """Work the objective out from the data, in the cheapest way that this method has."""
        return evaluated(self.objective, *start)

    def learn_from(self, earlier: Method) -> None:
        """Take over what still holds from the method that has solved a path's last penalty, such as its metric."""

    def metrics(self) -> Metrics:
        """Return what a logger records beside the objective and the gap."""
        return {"step_size": 1.0}

    def state_dict(self) -> dict[str, Any]:
        """Return what a checkpoint needs beyond the best point. Only the same algorithm is ever given it back."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
