"""The duality gap in chunks of rows, in full precision."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._core._chunks import ChunkReader, as_rows_of_outputs, summarised
from .._core._objective import Objective
from .._support import _arrays
from .._support._arrays import Values
from ..data._blocks import Block
from ._balance import class_factors, combination_of_flows
from ._duality import Bound, Certificate, at_least_floor, is_certifiable, trivial_bound

# Beside the dual values' mean size, a larger sum is more than rounding.
_BALANCED = 1e-13


def certify_in_chunks(objective: Objective, weight: Values, bias: Values) -> Certificate:
    """One pass finds the objective, and how far the dual values are from summing to zero. A second finds the bound."""
    if not is_certifiable(objective):
        return Certificate(summarised(objective, weight, bias), trivial_bound(objective))
    duals, x = _Duals(objective), as_rows_of_outputs(weight, bias, objective.sample_weight_tensor.dtype)
    return Certificate(summarised(objective, weight, bias, duals.take), Bound(duals.bound(x)))


class _BySign:
    """Makes each output's dual values sum to zero, by shrinking those of the heavier sign."""

    def __init__(self, reader: ChunkReader) -> None:
        self._reader = reader
        self._sums = reader.objective.sample_weight_tensor.new_zeros(2, reader.objective.num_outputs)

    def feasible(self, span: slice, duals: Tensor) -> Tensor:
        return self._reader.formulas.feasible(duals, self._reader.targets(span))

    def count(self, span: slice, weighted: Tensor, duals: Tensor) -> None:
        self._sums += torch.stack([weighted.clamp(min=0).sum(0), -weighted.clamp(max=0).sum(0)])

    def finish(self) -> Callable[[slice, Tensor], Tensor]:
        sums = self._reader.objective.ranks.sum(self._sums)
        up, down = sums.amin(0) / torch.where(sums > 0, sums, 1.0)
        return lambda span, duals: torch.where(duals > 0, up, down)


class _ByClass:
    """The same for the softmax: a row of class ``c``, whose own probability is ``p``, is scaled by ``1 + δ_c p``.

    That is feasible for ``|δ| <= 1``, and costs the bound only about ``δ²``. Far from the optimum there may be no such
    ``δ``, and the rows are shrunk by a factor for each class.
    """

    def __init__(self, reader: ChunkReader, labels: Tensor) -> None:
        objective = reader.objective
        self._ranks = objective.ranks
        self._labels = labels[:, None]
        self._sums = objective.sample_weight_tensor.new_zeros(2, objective.num_outputs, objective.num_outputs)

    def feasible(self, span: slice, duals: Tensor) -> Tensor:
        # The other classes' chances are at least 0. They may sum to at most 1, which their own class then makes up for.
        own = self._labels[span]
        others = -duals.scatter_(1, own, 0.0).sum(1, keepdim=True)
        return duals.scatter_(1, own, others).div_(others.clamp(min=1))

    def count(self, span: slice, weighted: Tensor, duals: Tensor) -> None:
        self._sums[0].index_add_(0, self._labels[span, 0], weighted)
        self._sums[1].index_add_(0, self._labels[span, 0], weighted.mul_(self._own_chances(span, duals)))

    def finish(self) -> Callable[[slice, Tensor], Tensor]:
        plain, by_chance = self._ranks.sum(self._sums)
        changes = -combination_of_flows(by_chance, plain.sum(0))
        left = (changes @ by_chance + plain.sum(0)).abs().sum()
        rounding = max(_BALANCED / 10, 8 * torch.finfo(plain.dtype).eps) * plain.trace()
        if (changes.abs().amax() <= 1) & (left <= rounding):
            return lambda span, duals: 1 + changes[self._labels[span]] * self._own_chances(span, duals)
        factors = _arrays.upload(class_factors(plain), plain)
        return lambda span, duals: factors[self._labels[span]]

    def _own_chances(self, span: slice, duals: Tensor) -> Tensor:
        return 1 - duals.gather(1, self._labels[span])


class _Duals:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._reader = reader = ChunkReader(objective, objective.sample_weight_tensor.dtype)
        labels = objective.coded_targets.labels if objective.loss.couples_outputs else None
        self._balance = _BySign(reader) if labels is None else _ByClass(reader, labels)

    def take(self, span: slice, block: Block, derivative: Tensor) -> None:
        if self._objective.fit_intercept:
            duals = self._balance.feasible(span, derivative.neg_())
            self._balance.count(span, duals * self._objective.sample_weight_tensor[span, None], duals)

    def bound(self, x: Tensor) -> float:
        objective, reader = self._objective, self._reader
        factors = self._balance.finish() if objective.fit_intercept else None
        predict, moments = reader.predictor(x), torch.zeros_like(x)
        by_example = x.new_empty(2, objective.num_examples)
        for span, block in reader.blocks():
            duals = self._balance.feasible(span, reader.terms(span, predict(block))[1].neg_())
            if factors is not None:
                duals *= factors(span, duals)
            by_example[0, span] = reader.formulas.conjugate(duals, reader.targets(span)).sum(1)
            by_example[1, span] = torch.linalg.vector_norm(duals, 1, dim=1)
            reader.add_moments(moments, span, block, duals)
        moments = reader.completed(moments)
        sums = objective.ranks.sum((by_example * objective.sample_weight_tensor).sum(1))
        conjugate, size, imbalance = torch.cat([sums, moments[:, -1].abs().sum(0, keepdim=True)]).tolist()
        if not imbalance <= max(_BALANCED, 64 * objective.epsilon) * size:
            return objective.floor
        correlation = objective.own(moments[:, :-1].T)
        scale = objective.penalty.feasible_scale(correlation)
        # The conjugate is convex, and at 0 it is at most minus the floor.
        height = -conjugate if scale == 1 else -scale * conjugate + (1 - scale) * objective.floor
        return at_least_floor(objective, height - objective.penalty.conjugate(scale * correlation))
