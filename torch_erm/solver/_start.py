"""The point that a solve starts from."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._model import LinearModel
from .._problem import Problem


class Start(NamedTuple):
    """A weight (features × outputs) and a bias to go on from."""

    weight: Tensor
    bias: Tensor


def cold_start(problem: Problem) -> Start:
    """Return zero weights, with a bias that fits the targets' mean where that is known to help."""
    weight = problem._examples.mass.new_zeros(problem.num_features, problem.num_outputs)
    name = problem.loss.name
    if not problem.fit_intercept or "hinge" in name or name == "sigmoid":
        return Start(weight, torch.zeros_like(weight[0]))
    mean = problem._mean_target()
    if name == "logistic":
        return Start(weight, 2 * mean.clamp(-1 + 1e-12, 1 - 1e-12).atanh())
    if name == "multinomial":
        logits = mean.clamp(min=1e-12).log()
        return Start(weight, logits - logits.mean())
    return Start(weight, mean)


def start_from(model: LinearModel, problem: Problem) -> Start:
    if not isinstance(model, LinearModel):
        raise TypeError(f"warm_start must be a result or a LinearModel, got {type(model).__name__}.")
    k, d = problem.num_outputs, problem.num_features
    weight = problem._like_parameters("warm_start.weight", model.weight, [(k, d)]).T.contiguous()
    bias = problem._like_parameters("warm_start.bias", model.bias, [(k,)]) * problem.fit_intercept
    if not (weight.isfinite().all() and bias.isfinite().all()):
        raise ValueError("warm_start has weights that are not finite.")
    if problem.loss.name == "multinomial" and problem.l1 == 0:
        # A shift that all classes share only adds to the penalty.
        weight -= weight.mean(1, keepdim=True)
    return Start(weight, bias)
