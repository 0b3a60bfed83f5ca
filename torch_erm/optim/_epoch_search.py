"""The safeguard of preconditioned dfSDCA: a line search that keeps only what has lowered the objective."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._methods._line_search import Probe, wolfe_search
from ._source import Source

Terms = tuple[float, Tensor]


class Anchor(NamedTuple):
    """A point that the line search has accepted. Its predictions are left to the next pass if they are not known.

    Attributes:
        terms: The data term and the derivatives there, if they are known and all examples make one span.
    """

    x: Tensor
    predictions: Tensor | None = None
    terms: Terms | None = None


class EpochSearch(NamedTuple):
    """``scratch`` has a number for each example and output. An anchor's predictions are changed in place."""

    source: Source
    ridge: float
    scratch: Tensor

    def predictions_of(self, anchor: Anchor) -> Tensor:
        if anchor.predictions is not None:
            return anchor.predictions
        return self._fill([anchor.x], [torch.empty_like(self.scratch)])[0]

    def value(self, anchor: Anchor) -> float:
        predictions, source = self.predictions_of(anchor), self.source
        loss = sum(source.terms(span, predictions[span].to(source.like))[0] for span in source.spans())
        return loss + self.ridge / 2 * _dot(anchor.x[:-1], anchor.x[:-1])

    def best_towards(self, anchor: Anchor, x: Tensor) -> tuple[Anchor, float]:
        """Return a nearly best point on the line through ``x``, never above the anchor; and 1 if it is ``x``."""
        move = x - anchor.x
        linear = self.ridge * _dot(move[:-1], anchor.x[:-1])
        quadratic = self.ridge * _dot(move[:-1], move[:-1])
        # Written so that a move that is not finite is dropped too.
        if not quadratic < math.inf or not move.any():
            return anchor, 0.0
        if anchor.predictions is None:
            predictions, change = self._fill([anchor.x, move], [torch.empty_like(self.scratch), self.scratch])
        else:
            predictions, change = anchor.predictions, self._fill([move], [self.scratch])[0]
        first_loss, first_slope, first_terms = self._along(predictions, change, 0.0, anchor.terms)
        first_slope += linear

        def probe_at(length: float) -> Probe[Terms | None]:
            loss, slope, terms = self._along(predictions, change, length, None)
            rise = loss - first_loss + length * (linear + length * quadratic / 2)
            return Probe(length, math.inf if math.isnan(rise) else rise, slope + linear + length * quadratic, terms)

        descends = -math.inf < first_slope < -torch.finfo(self.source.like.dtype).eps * abs(first_loss)
        best = wolfe_search(probe_at, first_slope, noise=0.0) if descends else None
        if best is None:
            return Anchor(anchor.x, predictions, first_terms), 0.0
        predictions.add_(change, alpha=best.length)
        return Anchor(move.mul_(best.length).add_(anchor.x), predictions, best.trial), best.length

    def _fill(self, points: list[Tensor], products: list[Tensor]) -> list[Tensor]:
        """Write the predictions at each of the points, in one pass."""
        factors = [point.to(self.source.dtype) for point in points]
        for span, rows in self.source.chunks():
            for factor, own in zip(factors, products, strict=True):
                own[span] = rows.times(factor)
        return [*map(self.source.filled, products)]

    def _along(
        self, predictions: Tensor, change: Tensor, length: float, known: Terms | None
    ) -> tuple[float, float, Terms | None]:
        """Return the data term at ``predictions + length * change``, its slope in the length, and an anchor's terms."""
        source, loss, slope = self.source, 0.0, 0.0
        for span in source.spans():
            here, direction = predictions[span].to(source.like), change[span].to(source.like)
            terms = known or source.terms(span, torch.add(here, direction, alpha=length) if length else here)
            loss += terms[0]
            slope += source.mean_product(span, terms[1], direction)
        return loss, slope, terms if span == slice(0, source.num_examples) else None


def _dot(left: Tensor, right: Tensor) -> float:
    # In single precision, only torch's own sum is accurate over millions of terms.
    return float(left.flatten() @ right.flatten() if left.dtype == torch.float64 else (left * right).sum())
