"""Classifiers that keep a column for each class that has no weight, as scikit-learn's do.

With an intercept, the optimum has no weights for such a class, and an intercept of minus infinity.
"""

from __future__ import annotations

import dataclasses
import math

import torch

from torch_erm_kernels.interface import Array

from .._core._model import LinearModel
from .._core._problem import Problem, objective_of
from ..solver._result import Record, Result

# So far below the others, a class's probability is lost in the rounding of theirs.
_RULED_OUT = 40.0


def with_absent_classes(result: Result, classes: Array, present: Array) -> Result:
    """Widen a model of the ``present`` classes, at least two, to all."""
    weight, bias, copies = result.weight, result.bias, 1
    if len(bias) == 1:
        # Against the rest, each of two classes is the other's mirror image.
        weight, bias, copies = torch.cat([-weight, weight]), torch.cat([-bias, bias]), 2
    rows = torch.from_numpy(present)
    all_weights = weight.new_zeros(len(classes), weight.shape[1])
    all_weights[rows] = weight
    all_biases = bias.new_full((len(classes),), min(float(bias.min()), 0.0) - _RULED_OUT)
    all_biases[rows] = bias
    proof = {"objective": copies * result.objective, "gap": copies * result.gap}
    return dataclasses.replace(result, weight=all_weights, bias=all_biases, classes=classes, **proof)  # type: ignore[arg-type]


def only_present(model: LinearModel | None, present: Array) -> LinearModel | None:
    """Narrow a model of all classes to a start for those that are ``present``."""
    if model is None or len(model.bias) != len(present):
        return model
    rows = torch.from_numpy(present).nonzero()[:, 0]
    rows = rows[1:] if len(rows) == 2 and not model.loss.couples_outputs else rows
    return dataclasses.replace(model, weight=model.weight[rows], bias=model.bias[rows])


def constant_classifier(problem: Problem, present: Array) -> Result:
    """Return the model that always predicts the one class that is ``present``."""
    is_chosen = torch.from_numpy(present[-problem.num_outputs :]).double()
    signs = 2 * is_chosen - 1
    bias = _RULED_OUT * signs
    value = float(problem.loss(bias[None], (is_chosen if problem.loss.couples_outputs else signs)[None]))
    dual = objective_of(problem).floor if problem.loss.is_convex else -math.inf
    return Result(
        weight=torch.zeros(problem.num_outputs, problem.num_features, dtype=problem.dtype, device="cpu"),
        bias=bias.to(problem.dtype),
        loss=problem.loss,
        classes=problem.classes,
        fit_intercept=True,
        objective=value,
        gap=value - dual,
        converged=True,
        stationarity=None,
        method="constant",
        route=("constant",),
        l1=problem.l1,
        l2=problem.l2,
        history=[Record(0, 0.0, 0.0, value, dual, value - dual)],
    )
