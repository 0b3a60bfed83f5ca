"""All that ``solve`` needs of a method."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from .._certificate._duality import Bound
from .._core._objective import Point

Metrics = dict[str, float | Tensor]


class Proof(NamedTuple):
    """A point and a lower bound, both worked out from the data just now. The point's arrays are never written to."""

    point: Point
    bound: Bound


class Glance(NamedTuple):
    """What a method knows of its iterate from the sums that it carries along, without another pass.

    Attributes:
        dual: What those sums give as a lower bound. It counts only once a proof has given at least as much.
        gap: What a proof is expected to show.
        proof: The proof, if the glance was one already.
    """

    point: Point
    dual: float
    gap: float
    proof: Proof | None = None


class Method(Protocol):
    @property
    def passes(self) -> float:
        """The work so far, in passes over the data."""

    def advance(self) -> None:
        """Run one epoch or iteration."""

    def glance(self) -> Glance: ...

    def prove(self, glance: Glance) -> Proof: ...

    def metrics(self) -> Metrics:
        """Return what a logger records beside the objective and the gap."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...
