"""The point that a solve starts from."""

from __future__ import annotations

import numpy as np
import torch

from torch_erm_kernels import Batches, cpu
from torch_erm_kernels.interface import SdcaSettings, SdcaState

from .._core._model import LinearModel
from .._core._objective import Objective, Start
from .._core._problem import as_parameter
from .._support import _arrays
from ..losses._base import ignores_common_shift
from ._view import View

# A rough start steps on this share of the examples, and is taken if it cuts the loss on some others to this share.
_SHARE_OF_EXAMPLES = 1 / 8
_TEST_EXAMPLES = 1000
_CLEARLY_BETTER = 0.6


def rough_start(objective: Objective, seed: int) -> Start:
    """Return the cold start or, where they clearly beat it, the weights after SDCA steps on a few of the examples.

    Newton's method spends its first iterations finding out which examples are easy. Where most are, this is cheaper.
    """
    cold, n, loss = objective.cold_start(), objective.num_examples, objective.loss
    ridge = objective.penalty.strong_convexity
    has_easy_examples = loss.is_classification and loss.has_conjugate and not loss.needs_smoothing
    has_steps = objective.data.on_host and objective.ranks.size == 1 and objective.has_compiled_steps
    has_steps = has_steps and objective.room is None
    has_steps = has_steps and objective.penalty.is_quadratic and ridge > 0
    if not (has_easy_examples and has_steps) or n < 2 * _TEST_EXAMPLES:
        return cold
    rng, examples, bias = np.random.default_rng(seed), objective.examples, torch.from_numpy(cold.bias)
    state = SdcaState(torch.zeros_like(examples.targets), torch.from_numpy(cold.weight.copy()), bias)
    curvature = torch.from_numpy(objective.data.squared_norms * objective.host_mass / ridge)
    settings = SdcaSettings(curvature, 1 / ridge, threshold=0.0, bias_scale=0.0, damping=1.0)
    cpu.sdca_steps(examples, Batches.of_size(rng.integers(n, size=int(n * _SHARE_OF_EXAMPLES)), 1), state, settings)
    index = torch.from_numpy(rng.integers(n, size=_TEST_EXAMPLES))
    test = examples._replace(targets=examples.targets[index], mass=examples.mass[index])
    products = cpu.gather(examples.matrix, state.anchor, index)
    before, after = (cpu.loss_terms(test, share * products + bias).total for share in (0, 1))
    return Start(state.anchor.numpy(), cold.bias) if after < _CLEARLY_BETTER * before else cold


def start_from(model: LinearModel, view: View) -> Start:
    if not isinstance(model, LinearModel):
        raise TypeError(f"warm_start must be a result or a LinearModel, got {type(model).__name__}.")
    objective, k = view.objective, view.objective.num_outputs
    kept = model.weight
    if isinstance(kept, torch.Tensor) and kept.shape == (k, view.width):
        kept = view.kept(kept.T).T
    else:
        kept = view.kept(_arrays.as_tensor(as_parameter(objective, "warm_start.weight", kept, [(k, view.width)]))).T
    weight = as_parameter(objective, "warm_start.weight", kept, [(k, objective.data.width)])
    bias = as_parameter(objective, "warm_start.bias", model.bias, [(k,)])
    if not all(_arrays.namespace(part).isfinite(part).all() for part in (weight, bias)):
        raise ValueError("warm_start has weights that are not finite.")
    bias = view.own_bias(Start(weight, bias)) * objective.fit_intercept
    if ignores_common_shift(objective.loss) and objective.penalty.is_quadratic:
        weight -= objective.penalty.best_common_shift(weight)
    return Start(objective.penalty.clipped(weight), bias)
