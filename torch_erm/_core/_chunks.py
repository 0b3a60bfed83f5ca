"""The objective in chunks of rows, with no array over all examples and outputs."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.cpu import softmax

from .._support import _arrays
from .._support._arrays import Values
from ..data._blocks import Block, Span, spans_of
from ..losses._base import formulas_of, ignores_common_shift, is_compiled
from ._objective import Evaluation, Objective, Start, Summary

# The numbers in a block: about what the cache holds, or enough to keep a device busy. Each block of sparse rows adds
# a whole gradient, so there are few.
_IN_CACHE = 1 << 20
_LARGE = 1 << 25
# A matrix product runs slowly on fewer rows.
_FEWEST_ROWS = 256
# The blocks take at most this share of the memory, and a number in one needs this many bytes, with its temporaries.
_SHARE_OF_MEMORY = 1 / 4
_BYTES_FOR_A_NUMBER = 64
# Smaller derivatives would bring denormal numbers into the products, which then take many times as long.
_NEGLIGIBLE = {torch.float32: 1e-20, torch.float64: 1e-150}
# The scores' part of the objective is taken from about this many examples.
_FEW_EXAMPLES = 500

Visitor = Callable[[slice, Block, Tensor], None]


def is_softmax(objective: Objective) -> bool:
    loss = objective.loss
    return is_compiled(loss) and ignores_common_shift(loss) and objective.coded_targets.labels is not None


def is_large(objective: Objective) -> bool:
    """Tell whether whole arrays would cost a copy of X, or much memory."""
    return objective.data.is_half or objective.num_examples * objective.num_outputs > _LARGE // 8


class ChunkReader:
    """The rows, in blocks and in one precision. Parameters are outputs × (features + 1), with the bias last."""

    def __init__(self, objective: Objective, dtype: torch.dtype) -> None:
        self.objective = objective
        self.dtype = dtype
        self.formulas = formulas_of(objective.loss)
        self.rows_at_a_time = _rows_at_a_time(objective)
        # Factors of about 1 spare a product where they are equal, and keep small derivatives from being denormal.
        self._heaviest = float(objective.host_sample_weight.max(initial=0)) or 1.0
        self._factors = (
            (objective.sample_weight_tensor / self._heaviest).to(dtype)[:, None] if objective.is_weighted else None
        )

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        for span in spans_of(self.objective.num_examples, self.rows_at_a_time):
            yield span, self.objective.data.block(span, self.dtype)

    def predictor(self, x: Tensor) -> Callable[[Block], Tensor]:
        weight = x[:, :-1].T.contiguous() if self.objective.data.is_sparse or x.is_cpu else x[:, :-1].T
        bias = x[:, -1].contiguous()
        return lambda block: block.times(weight).add_(bias)

    def targets(self, span: Span) -> Tensor:
        return self.objective.coded_targets.rows(span, self.dtype)

    def terms(self, span: Span, predictions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the losses, in columns that sum to each example's, and their derivatives.

        A softmax may write over the predictions.
        """
        labels, negligible = self.objective.coded_targets.labels, _NEGLIGIBLE[self.dtype]
        if (counted := self.objective.counted) is not None:
            predictions = predictions * counted[span].to(predictions)
        if (offset := self.objective.offset) is not None:
            predictions = predictions + offset[span].to(predictions)
        if labels is not None and is_softmax(self.objective) and predictions.is_cpu:
            derivatives = predictions.contiguous()
            return softmax.to_derivatives(derivatives, labels[span], negligible)[:, None], derivatives
        if labels is not None and is_softmax(self.objective):
            own, logs = labels[span][:, None], predictions.log_softmax(1)
            of_label = logs.gather(1, own)
            chances = logs.clamp_(min=float(np.log(negligible))).exp_()
            return -of_label, chances.scatter_(1, own, of_label.expm1())
        targets = self.targets(span)
        derivatives = torch.nn.functional.hardshrink(self.formulas.derivative(predictions, targets), negligible)
        return self.formulas.value(predictions, targets), derivatives

    def add_moments(self, total: Tensor, span: slice, block: Block, coefficients: Tensor) -> None:
        """Add the block's share of ``Σ_j s_j coefficients_j a_jᵀ``, which ``completed`` finishes."""
        weighted = coefficients if self._factors is None else coefficients * self._factors[span]
        block.add_transposed_times(total[:, :-1], weighted)
        if self.objective.fit_intercept:
            total[:, -1].add_(weighted.sum(0))

    def completed(self, total: Tensor) -> Tensor:
        return self.objective.ranks.sum(total.mul_(self._heaviest))


def as_rows_of_outputs(weight: Values, bias: Values, dtype: torch.dtype) -> Tensor:
    return torch.cat([_arrays.as_tensor(weight).T.to(dtype), _arrays.as_tensor(bias)[:, None].to(dtype)], 1)


def evaluated(objective: Objective, weight: Values, bias: Values) -> Evaluation:
    """Work the objective out in full precision: on whole arrays, or in chunks if it has ``chunk_bytes``."""
    if objective.chunk_bytes:
        return summarised(objective, weight, bias)
    return objective.evaluate(*objective.own_start(Start(weight, bias)))


def summarised(objective: Objective, weight: Values, bias: Values, visit: Visitor | None = None) -> Summary:
    """Work the objective out in one chunked pass. ``visit`` gets each chunk, and may change its derivatives."""
    weight, bias = objective.own_start(Start(weight, bias))
    reader, sample_weight = ChunkReader(objective, objective.sample_weight_tensor.dtype), objective.sample_weight_tensor
    x = as_rows_of_outputs(weight, bias, reader.dtype)
    predict, every = reader.predictor(x), max(1, objective.num_examples // _FEW_EXAMPLES)
    by_example, few = sample_weight.new_empty(3, len(sample_weight)), []
    for span, block in reader.blocks():
        predictions = predict(block)
        some = slice(-span.start % every, None, every)
        by_example[1, span] = torch.linalg.vector_norm(predictions, dim=1).square_()
        of_some = predictions[some].clone()
        losses, derivative = reader.terms(span, predictions)
        by_example[0, span] = losses.sum(1)
        by_example[2, span] = torch.linalg.vector_norm(derivative, dim=1).square_()
        few.append((of_some, derivative[some].clone()))
        if visit is not None:
            visit(span, block, derivative)
    part = _part_of_scores(reader, every, *map(torch.cat, zip(*few, strict=True)))
    sums = objective.ranks.sum(torch.cat([(by_example * sample_weight).sum(1), part]))
    loss, outputs, derivatives, curvature, counted = sums.tolist()
    gradient = functools.cache(functools.partial(_gradient, reader, x))
    value = loss + objective.penalty.value(weight)
    return Summary(weight, bias, value, outputs, derivatives, abs(curvature) / 2 / (counted or 1.0), gradient)


def _part_of_scores(reader: ChunkReader, every: int, predictions: Tensor, derivative: Tensor) -> Tensor:
    """Return how much the loss is curved between some predictions and their mean, and those examples' sample weight."""
    objective, span = reader.objective, slice(None, None, every)
    sample_weight = objective.sample_weight_tensor[span]
    total = objective.ranks.sum(torch.cat([sample_weight @ predictions, sample_weight.sum(0, keepdim=True)]))
    mean = total[:-1] / total[-1].clamp(min=1e-30) * objective.fit_intercept
    at_mean = reader.terms(span, mean.repeat(len(predictions), 1))[1]
    return torch.stack([sample_weight @ ((derivative - at_mean) * (predictions - mean)).sum(1), sample_weight.sum()])


def _gradient(reader: ChunkReader, x: Tensor) -> Values:
    predict, total = reader.predictor(x), torch.zeros_like(x)
    for span, block in reader.blocks():
        reader.add_moments(total, span, block, reader.terms(span, predict(block))[1])
    return reader.objective.own(reader.completed(total).T.contiguous())


def _rows_at_a_time(objective: Objective) -> int:
    data, k = objective.data, objective.num_outputs
    # A row of X is only ever converted.
    numbers = k + (1 if data.is_sparse else data.width / 4)
    is_cached = data.stored.values.is_cpu and not data.is_sparse
    wanted = max(_FEWEST_ROWS, _IN_CACHE / (k + data.width) if is_cached else _LARGE / numbers)
    return max(1, int(min(wanted, _SHARE_OF_MEMORY * objective.chunk_bytes / _BYTES_FOR_A_NUMBER / numbers)))
