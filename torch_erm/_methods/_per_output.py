"""Outputs that share nothing but the data, each with a method of its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._certificate._duality import Bound
from .._core._objective import Objective, Point, Start
from .._support import _arrays
from ._interface import Glance, Method, Metrics, Proof

# An output rests while its gap is below this share of the largest.
_RESTING = 0.03


class Separately:
    """Each output has its own step lengths, Hessians and working set, and takes only the iterations that it needs."""

    def __init__(self, objective: Objective, start: Start, build: Callable[[Objective, Start], Method]) -> None:
        self._methods = []
        for output in range(objective.num_outputs):
            own = slice(output, output + 1)
            alone = objective.of_output(output)
            self._methods.append(build(alone, Start(_arrays.contiguous(start.weight[:, own]), start.bias[own])))
        self._glances: list[Glance | None] = [None] * len(self._methods)

    @property
    def passes(self) -> float:
        return sum(method.passes for method in self._methods) / len(self._methods)

    def advance(self) -> None:
        gaps = [abs(glance.gap) for glance in self._each_glance()]
        for output, method in enumerate(self._methods):
            # Without a gap, or with only a guess at it, no output can be known to be done.
            if not gaps[output] < _RESTING * max(gaps):
                method.advance()
                self._glances[output] = None

    def glance(self) -> Glance:
        glances = self._each_glance()
        point = _side_by_side([glance.point for glance in glances])
        return Glance(point, sum(glance.dual for glance in glances), sum(glance.gap for glance in glances))

    def prove(self, glance: Glance) -> Proof:
        glances = self._each_glance()
        proofs = [each.proof or method.prove(each) for method, each in zip(self._methods, glances, strict=True)]
        # From now on an output is judged by what it has proved.
        self._glances = [
            each._replace(gap=proof.point.objective - proof.bound.value, proof=proof)
            for each, proof in zip(glances, proofs, strict=True)
        ]
        duals = [proof.bound.duals for proof in proofs]
        joined = None if any(each is None for each in duals) else _arrays.namespace(duals[0]).concatenate(duals, axis=1)
        optimum = max((proof.bound.optimum for proof in proofs), key=lambda each: each.value)
        bound = Bound(sum(proof.bound.value for proof in proofs), joined, optimum)
        return Proof(_side_by_side([proof.point for proof in proofs]), bound)

    def metrics(self) -> Metrics:
        return self._methods[0].metrics()

    def state_dict(self) -> dict[str, Any]:
        return {"outputs": [method.state_dict() for method in self._methods]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        # State of all outputs at once, as in version 1, is not needed: they have been started from its best point.
        for method, own in zip(self._methods, state.get("outputs", ()), strict=False):
            method.load_state_dict(own)

    def _each_glance(self) -> list[Glance]:
        glances = [known or method.glance() for method, known in zip(self._methods, self._glances, strict=True)]
        self._glances = list(glances)
        return glances


def _side_by_side(points: list[Point]) -> Point:
    xp = _arrays.namespace(points[0].weight)
    weight, bias, predictions, derivative, values, _ = zip(*points, strict=True)
    weights, outputs, slopes = (xp.concatenate(parts, axis=1) for parts in (weight, predictions, derivative))
    return Point(weights, xp.concatenate(bias), outputs, slopes, sum(values))
