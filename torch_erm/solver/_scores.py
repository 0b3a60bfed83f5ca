"""How well each model of a path predicts some examples. Higher is better."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.interface import Array

from .._core._objective import Objective
from .._support import _arrays, _checks
from ..data._blocks import spans_of
from ..losses._base import formulas_of, has_log_link
from ._result import Result

SCORES = ("loss", "accuracy", "squared_error")
# A pass has at most so many weights, and a block of its rows so many numbers.
_MOST_WEIGHTS = 1 << 22
_BLOCK = 1 << 19
_FEWEST_ROWS = 64

Scorer = Callable[[list[Result], Array], Array]


def scorer_for(objective: Objective, score: str) -> Scorer:
    """Return a function of some models and some of the objective's rows, whose sample weights weigh the mean."""
    _checks.choice("score", score, SCORES)
    if score != "loss" and objective.loss.is_classification != (score == "accuracy"):
        raise ValueError(f"score={score!r} does not suit the {objective.loss.name} loss.")

    def scores(results: list[Result], rows: Array) -> Array:
        # The loss of an example of weight 0 may be infinite.
        rows = rows[objective.host_sample_weight[rows] > 0]
        parts = spans_of(len(results), _MOST_WEIGHTS // results[0].weight.numel())
        sums: Array = np.concatenate([_weighted_sums(objective, score, results[part], rows) for part in parts])
        return objective.ranks.sum(sums) / objective.ranks.sum(float(objective.host_sample_weight[rows].sum()))

    return scores


def _weighted_sums(objective: Objective, score: str, results: list[Result], rows: Array) -> Array:
    data, sample_weight, count = objective.data, objective.sample_weight_tensor, len(results)
    weight = torch.cat([result.weight for result in results]).T.to(sample_weight)
    weight = weight.contiguous() if data.is_sparse else weight
    bias, total = torch.cat([result.bias for result in results]).to(sample_weight), sample_weight.new_zeros(count)
    numbers = len(bias) + data.counts.entries / data.counts.rows
    for part in spans_of(len(rows), max(int(_BLOCK / numbers), _FEWEST_ROWS)):
        index = _arrays.upload(rows[part], sample_weight)
        outputs = data.block(index, sample_weight.dtype).times(weight).add_(bias).view(len(index), count, -1)
        if objective.offset is not None:
            outputs += objective.offset[index, None]
        total += sample_weight[index] @ _by_example(
            objective, score, outputs, objective.coded_targets.rows(index, sample_weight.dtype)
        )
    return _arrays.to_host(total).astype(np.float64)


def _by_example(objective: Objective, score: str, outputs: Tensor, targets: Tensor) -> Tensor:
    """``outputs`` are examples × models × outputs."""
    if score == "squared_error":
        outputs = outputs.exp_() if has_log_link(objective.loss) else outputs
        return outputs.sub_(targets[:, None]).square_().mean(2).neg_()
    if score == "accuracy" and objective.coded_targets.labels is None:
        return ((outputs > 0) == (targets[:, None] > 0)).all(2).to(outputs.dtype)
    if score == "accuracy":
        return (outputs.argmax(2) == targets.argmax(1, keepdim=True)).to(outputs.dtype)
    repeated = targets[:, None].expand_as(outputs).flatten(0, 1)
    return -formulas_of(objective.loss).value(outputs.flatten(0, 1), repeated).sum(1).view(outputs.shape[:2])
