"""One-against-the-rest outputs, each with a method of its own.

The plan takes it where the outputs are independent, and would otherwise all wait for the slowest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from .._certificate._certify import certify_sum
from .._certificate._duality import Certificate
from .._core._objective import Evaluation, Iterate, Objective, Point, Start
from .._support import _arrays
from .._support._arrays import Values
from ._interface import Estimate, Method

# An output rests while its gap is below this share of the largest.
_RESTING = 0.03


class PerOutput(Method):
    """Each output has its own step lengths, Hessians and working set, and takes only the iterations that it needs."""

    def __init__(
        self,
        build: Callable[[Objective, Start, float, int], Method],
        objective: Objective,
        start: Start,
        tol: float,
        seed: int,
    ) -> None:
        super().__init__(objective)
        self._methods = []
        for output in range(objective.num_outputs):
            own = slice(output, output + 1)
            alone = objective.of_output(output)
            self._methods.append(
                build(alone, Start(_arrays.contiguous(start.weight[:, own]), start.bias[own]), tol, seed)
            )
        self._estimates: list[Estimate | None] = [None] * len(self._methods)

    def advance(self) -> None:
        gaps = [abs(estimate.gap) for estimate in self._each_estimate()]
        self.expects_progress = False
        for output, method in enumerate(self._methods):
            # Without a gap, or with only a guess at it, no output can be known to be done.
            if not gaps[output] < _RESTING * max(gaps):
                method.advance()
                self._estimates[output] = None
                self.expects_progress |= method.expects_progress
        self.passes = sum(method.passes for method in self._methods) / len(self._methods)

    def estimate(self) -> Estimate:
        estimates = self._each_estimate()
        point = _joined([estimate.point for estimate in estimates])
        return Estimate(
            point, sum(estimate.dual for estimate in estimates), sum(estimate.gap for estimate in estimates)
        )

    def certify(self, estimate: Estimate) -> Certificate:
        estimates = self._each_estimate()
        certificates = [
            each.certificate or method.certify(each) for method, each in zip(self._methods, estimates, strict=True)
        ]
        # From now on an output is judged by what it has proved.
        self._estimates = [
            each._replace(gap=certificate.excess, certificate=certificate)
            for each, certificate in zip(estimates, certificates, strict=True)
        ]
        points = [each.point for each in certificates if isinstance(each.point, Point)]
        assert len(points) == len(certificates), "each output's method works on whole arrays"
        weight, bias, value = _joined(points)
        predictions = _concatenated([point.predictions for point in points])
        derivative = _concatenated([point.derivative for point in points])
        return certify_sum(Point(weight, bias, predictions, derivative, value), certificates)

    def state_dict(self) -> dict[str, Any]:
        return {"outputs": [method.state_dict() for method in self._methods]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for method, own in zip(self._methods, state["outputs"], strict=True):
            method.load_state_dict(own)

    def _each_estimate(self) -> list[Estimate]:
        estimates = [known or method.estimate() for method, known in zip(self._methods, self._estimates, strict=True)]
        self._estimates = list(estimates)
        return estimates


def _joined(points: Sequence[Evaluation | Iterate]) -> Iterate:
    weight, bias = _concatenated([each.weight for each in points]), _concatenated([each.bias for each in points])
    return Iterate(weight, bias, sum(each.objective for each in points))


def _concatenated(parts: list[Values]) -> Values:
    joined: Values = _arrays.namespace(parts[0]).concatenate(parts, axis=-1)
    return joined
