"""The point that a solve starts from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torch_erm_kernels import Batches, cpu
from torch_erm_kernels.interface import SdcaSettings, SdcaState

from .._core._chunks import evaluated
from .._core._intercept import with_best_intercept
from .._core._model import LinearModel
from .._core._objective import Evaluation, Iterate, Objective, Start
from .._core._penalties import Penalty, progress_beyond
from .._core._problem import Problem, as_parameter
from .._support import _arrays
from .._support._arrays import Values
from ..data._frames import order_of_names
from ..losses._base import ignores_common_shift
from ._presolve import Presolved

# ``sdca_start`` steps on this share of the examples, and is taken if it cuts the loss on some others to this share.
_SHARE_OF_EXAMPLES = 1 / 8
_TEST_EXAMPLES = 1000
_CLEARLY_BETTER = 0.6


class Solved(NamedTuple):
    """A point of a path."""

    penalty: Penalty
    best: Evaluation | Iterate


def sdca_start(objective: Objective, seed: int) -> Start | None:
    """Return the weights after SDCA steps on a few of the examples, if they clearly beat weights of 0.

    Newton's method spends its first iterations finding out which examples are easy. Where most are, this is cheaper.
    """
    cold, n, ridge = objective.cold_start(), objective.num_examples, objective.penalty.strong_convexity
    rng, examples, bias = np.random.default_rng(seed), objective.examples, _arrays.as_tensor(cold.bias)
    state = SdcaState(torch.zeros_like(examples.targets), _arrays.as_tensor(cold.weight).clone(), bias)
    curvature = torch.from_numpy(objective.data.squared_norms * objective.host_sample_weight / ridge)
    settings = SdcaSettings(curvature, 1 / ridge, threshold=0.0, bias_scale=0.0, damping=1.0)
    cpu.sdca_steps(examples, Batches.of_size(rng.integers(n, size=int(n * _SHARE_OF_EXAMPLES)), 1), state, settings)
    index = torch.from_numpy(rng.integers(n, size=_TEST_EXAMPLES))
    test = examples._replace(targets=examples.targets[index], sample_weight=examples.sample_weight[index])
    products = cpu.gather(examples.matrix, state.anchor, index)
    before, after = (cpu.loss_terms(test, share * products + bias).total for share in (0, 1))
    return Start(state.anchor.numpy(), cold.bias) if after < _CLEARLY_BETTER * before else None


def null_model_start(objective: Objective, seed: int) -> Start:
    """Return weights of 0 with their best intercept."""
    point = with_best_intercept(objective, objective.evaluate(*objective.cold_start()))
    return Start(point.weight, point.bias)


def warm_start(model: LinearModel, problem: Problem, presolved: Presolved) -> Start:
    if not isinstance(model, LinearModel):
        raise TypeError(f"warm_start must be a result or a LinearModel, got {type(model).__name__}.")
    objective, shape = presolved.objective, (problem.num_outputs, problem.num_features)
    # A tensor is not copied before its empty columns have been dropped.
    is_ready = (
        isinstance(model.weight, torch.Tensor) and model.weight.shape == shape and model.weight.is_floating_point()
    )
    weight = (
        model.weight.detach().T if is_ready else as_parameter(objective, "warm_start.weight", model.weight, [shape])
    )
    bias = as_parameter(objective, "warm_start.bias", model.bias, [shape[:1]])
    if not all(_arrays.namespace(part).isfinite(part).all() for part in (weight, bias)):
        raise ValueError("warm_start has weights that are not finite.")
    if (order := order_of_names("warm_start", model.feature_names, problem.feature_names)) is not None:
        weight = weight[order]
    weight, bias = presolved.forward(Start(_in_full_precision(weight), bias))
    weight = _arrays.copy(weight)
    if ignores_common_shift(objective.loss) and objective.penalty.is_quadratic:
        weight -= objective.penalty.best_common_shift(weight)
    return Start(objective.penalty.clipped(weight), bias * objective.fit_intercept)


def extrapolated_start(objective: Objective, far: Solved, near: Solved) -> Start:
    """Return the last solution of a path or, if that is better, that moved on as it did from the one before."""
    before, last = (objective.own_start(Start(each.best.weight, each.best.bias)) for each in (far, near))
    length = progress_beyond(far.penalty, near.penalty, objective.penalty) if objective.loss.is_convex else 0.0
    if not length:
        return last
    weight, bias = (new + length * (new - old) for old, new in zip(before, last, strict=True))
    if not objective.penalty.is_quadratic:
        weight = objective.penalty.clipped(weight * (weight * last.weight > 0))
    if objective.chunk_bytes:
        # The test would cost a pass in full precision, which is more than a poor start does.
        return Start(weight, bias)
    at_last = near.best.objective + objective.penalty.value(last.weight) - near.penalty.value(last.weight)
    return Start(weight, bias) if evaluated(objective, weight, bias).objective < at_last else last


def _in_full_precision(weight: Values) -> Values:
    return weight.float() if isinstance(weight, torch.Tensor) and weight.element_size() < 4 else weight
