"""The point that a solve starts from."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Batches, cpu
from torch_erm_kernels.interface import SdcaSettings, SdcaState

from .._model import LinearModel
from .._problem import Problem

_TEST_EXAMPLES = 1000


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


def rough_start(problem: Problem, seed: int) -> Start:
    """Return the cold start or, where they clearly beat it, the weights after SDCA steps on a few of the examples.

    Newton's method spends its first iterations finding out which examples are easy. Where most are, this is cheaper.
    """
    cold, n, examples = cold_start(problem), problem.num_examples, problem._examples
    has_easy_examples = problem.loss.is_classification and problem.loss.is_convex and problem.loss.smoothness < math.inf
    if not has_easy_examples or problem.l2 == 0 or problem._world_size > 1 or n < 2 * _TEST_EXAMPLES:
        return cold
    rng = np.random.default_rng(seed)
    state = SdcaState(torch.zeros_like(examples.targets), cold.weight.clone(), cold.bias)
    curvature = torch.from_numpy(problem._squared_norms * problem._mass / problem.l2)
    settings = SdcaSettings(curvature, 1 / problem.l2, threshold=0.0, bias_scale=0.0, damping=1.0)
    cpu.sdca_steps(examples, Batches.of_size(rng.integers(n, size=n // 8), 1), state, settings)
    index = torch.from_numpy(rng.integers(n, size=_TEST_EXAMPLES))
    test = examples._replace(targets=examples.targets[index], mass=examples.mass[index])
    products = cpu.gather(examples.matrix, state.anchor, index)
    before, after = (cpu.loss_terms(test, share * products + cold.bias).total for share in (0, 1))
    return Start(state.anchor, cold.bias) if after < 0.6 * before else cold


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
