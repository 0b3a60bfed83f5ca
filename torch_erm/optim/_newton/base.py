"""What the second-order optimizers share: the iterate, its proof, and the smoothing of the hinge loss."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_erm_kernels import Examples, LossCode, LossSpec
from torch_erm_kernels.reference.losses import formulas

from ..._duality import Point, correlation, dual_objective
from ..._penalties import penalty_value
from ..._problem import Problem
from .._base import BaseOptimizer, Closure, run_closure
from .._binding import Assessment, Binding


class Trial(NamedTuple):
    """The data term at some predictions, and its slope along the change that led there."""

    predictions: Tensor
    derivative: Tensor
    loss: float
    slope: float


class SecondOrder(BaseOptimizer):
    """Works on ``x``, the weight with the bias as its last row, from the parameters' values when it is built.

    The hinge loss is replaced by a smoothed one, whose ``gamma`` shrinks whenever the smoothing is what is left of the
    gap. The gap itself is always that of the true loss.
    """

    def __init__(self, params: Iterable[Tensor], problem: Problem) -> None:
        binding = Binding(params, problem, "numba")
        super().__init__(binding.params, {"lr": 1.0})
        self._binding = binding
        weight, bias = binding.read()
        self._memory |= {"x": torch.cat([weight, bias[None]]), "gamma": 1.0 if problem.loss.name == "hinge" else 0.0}

    def step(self, closure: Closure | None = None) -> Any:
        loss = run_closure(closure)
        self.epoch()
        return loss

    def epoch(self) -> None:
        if self._memory["gamma"]:
            self._sharpen()
        self._iterate()
        x = self._memory["x"]
        self._require_finite(x)
        self._bound().write(x[:-1], x[-1])
        self._count(1, 1.0)

    def _iterate(self) -> None:
        raise NotImplementedError

    def _examples(self) -> Examples:
        examples, gamma = self._bound().problem._examples, self._memory["gamma"]
        return examples._replace(loss=LossSpec(LossCode.SMOOTHED_HINGE, gamma)) if gamma else examples

    def _try(self, predictions: Tensor, weighted_change: Tensor | None = None) -> Trial:
        binding = self._bound()
        total, derivative = binding.backend.loss_terms(self._examples(), predictions)
        slope = total if weighted_change is None else derivative.view(-1) @ weighted_change.view(-1)
        return Trial(predictions, derivative, *binding.problem._sum_over_ranks(torch.stack([total, slope])).tolist())

    def _here(self) -> Trial:
        if "here" not in self._cache:
            self._cache["here"] = self._try(self._predict(self._memory["x"]))
        here: Trial = self._cache["here"]
        return here

    def _move_to(self, x: Tensor, trial: Trial) -> None:
        self._memory["x"], self._cache["here"] = x, trial
        self._cache.pop("gradient", None)

    def _predict(self, x: Tensor) -> Tensor:
        binding = self._bound()
        if not x[:-1].any():
            return x[-1].repeat(binding.problem.num_examples, 1)
        predictions = binding.backend.gather(binding.problem._examples.matrix, x[:-1])
        return predictions.add_(x[-1]) if binding.problem.fit_intercept else predictions

    def _gradient(self) -> Tensor:
        """Return the gradient of the data term, shaped like ``x``."""
        if "gradient" not in self._cache:
            binding, derivative = self._bound(), self._here().derivative
            problem = binding.problem
            by_bias = binding.zeros(1, problem.num_outputs)
            if problem.fit_intercept:
                by_bias += problem._sum_over_ranks(problem._examples.mass @ derivative)
            self._cache["gradient"] = torch.cat([correlation(problem, binding.backend, derivative), by_bias])
        gradient: Tensor = self._cache["gradient"]
        return gradient

    def _curvature(self, trial: Trial) -> Tensor:
        """Return each example's mass times its loss's curvature."""
        examples = self._examples()
        return formulas(examples.loss).curvature(trial.predictions, examples.targets).mul_(examples.mass[:, None])

    def _own_point(self) -> Point:
        binding, x, here = self._bound(), self._memory["x"], self._here()
        if self._memory["gamma"]:
            return binding.evaluate(x[:-1], x[-1], here.predictions)._replace(derivative=here.derivative)
        return Point(
            x[:-1], x[-1], here.predictions, here.derivative, here.loss + penalty_value(binding.penalty, x[:-1])
        )

    def _estimated_gap(self, point: Point) -> float:
        """Return the gap for the present intercept, which without one is the true gap."""
        binding, gradient = self._bound(), self._gradient()
        problem = binding.problem
        if problem.l1 == 0 and not self._memory["gamma"]:
            slope = torch.add(gradient[:-1], point.weight, alpha=problem.l2).view(-1)
            return float(slope @ slope) / (2 * problem.l2)
        bound = dual_objective(problem, binding.backend, binding.penalty, -point.derivative, -gradient[:-1])
        return point.objective - bound - float(gradient[-1] @ point.bias)

    def _sharpen(self) -> None:
        problem, gamma = self._bound().problem, self._memory["gamma"]
        slopes = self._here().derivative.abs()
        smoothing = gamma * float(problem._sum_over_ranks((problem._examples.mass @ (slopes * (1 - slopes))).sum()))
        if self._estimated_gap(self._own_point()) <= 2 * smoothing and gamma > 1e-12:
            self._memory["gamma"] = gamma / 4
            self._move_to(self._memory["x"], self._try(self._here().predictions))

    def _progress(self, tol: float) -> tuple[Point, Assessment]:
        binding, point = self._bound(), self._own_point()
        problem = binding.problem
        if not problem.loss.is_convex:
            return point, binding.assessment(point.objective, -torch.inf)
        estimate = self._estimated_gap(point)
        if estimate > tol * point.objective:
            return point, binding.assessment(
                point.objective, 0.0 if problem.fit_intercept else point.objective - estimate
            )
        # The predictions have been carried along. A proof starts from the data.
        fresh = binding.evaluate(point.weight, point.bias)
        if problem.fit_intercept:
            return fresh, self._assess(point._replace(objective=fresh.objective))
        bound = dual_objective(problem, binding.backend, binding.penalty, -point.derivative, -self._gradient()[:-1])
        return fresh, binding.assessment(fresh.objective, bound)
