"""What the second-order optimizers share: the iterate, its proof, and the smoothing of the hinge loss.

They work on NumPy arrays, whose operations cost a fraction of torch's. That decides the time on small problems.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import LossCode
from torch_erm_kernels.cpu import full_pass, linear
from torch_erm_kernels.cpu.dense import dot
from torch_erm_kernels.cpu.losses import Loss, as_numbers
from torch_erm_kernels.cpu.rows import Rows, as_rows
from torch_erm_kernels.interface import Array

from ..._duality import Point, dual_objective
from ..._problem import Problem
from ...errors import DivergenceError
from .._base import BaseOptimizer, Closure, Progress, run_closure
from .._binding import Binding


class Trial(NamedTuple):
    """The data term at some predictions."""

    predictions: Array
    derivative: Array
    loss: float


class SecondOrder(BaseOptimizer):
    """Works on ``x``, the weight with the bias as its last row, from the parameters' values when it is built.

    The hinge loss is met by the method of multipliers: it is smoothed by ``(gamma / 2) (a - centre)²`` in the dual,
    which gives the smoothed hinge at ``z - gamma * centre``. Whenever the smoothing is what is left of the gap, the
    centre moves to the present dual values and ``gamma`` shrinks. The gap itself is always that of the true loss.
    """

    def __init__(self, params: Iterable[Tensor], problem: Problem) -> None:
        binding = Binding(params, problem, "numba")
        super().__init__(binding.params, {"lr": 1.0})
        self._binding, self._problem = binding, problem
        self._rows, self._targets = as_rows(problem._examples.matrix), problem._examples.targets.numpy()
        weight, bias = binding.read()
        self._memory |= {"x": torch.cat([weight, bias[None]]), "gamma": 1.0 if problem.loss.name == "hinge" else 0.0}
        if self._memory["gamma"]:
            self._memory["shift"] = torch.zeros_like(problem._examples.targets)

    def step(self, closure: Closure | None = None) -> Any:
        loss = run_closure(closure)
        self.epoch()
        return loss

    def epoch(self) -> None:
        if self._memory["gamma"]:
            self._sharpen()
        before = self._x
        self._iterate()
        self._memory["moved"] = not np.array_equal(before, self._x)
        if not np.isfinite(self._x).all():
            raise DivergenceError(f"Newton's method met values that are not finite after {self.iterations} iterations.")
        self._bound().write(*map(torch.from_numpy, (self._x[:-1], self._x[-1])))
        self._count(1, 1.0)

    def _iterate(self) -> None:
        raise NotImplementedError

    @property
    def _x(self) -> Array:
        x: Array = self._memory["x"].numpy()
        return x

    @property
    def _loss(self) -> Loss:
        gamma = self._memory["gamma"]
        return (int(LossCode.SMOOTHED_HINGE), gamma) if gamma else as_numbers(self._problem._examples.loss)

    def _total(self, part: Any) -> Any:
        return total_over_ranks(self._problem, part)

    def _shifted(self, predictions: Array) -> Array:
        return predictions - self._memory["shift"].numpy() if self._memory["gamma"] else predictions

    def _try(self, predictions: Array) -> Trial:
        z = self._shifted(predictions)
        total, derivative = full_pass.evaluate(self._loss, self._targets, self._problem._mass, z)
        return Trial(predictions, derivative, float(self._total(total)))

    def _try_along(self, here: Trial, change: Array, length: float) -> tuple[Trial, float]:
        """Return the trial at ``length`` times ``change`` from here, and the data term's slope in that length."""
        data = self._loss, self._targets, self._problem._mass, self._shifted(here.predictions)
        total, slope, z, derivative = full_pass.evaluate_along(*data, change, length)
        total, slope = self._total(np.array([total, slope])).tolist()
        return Trial(z + self._memory["shift"].numpy() if self._memory["gamma"] else z, derivative, total), slope

    def _here(self) -> Trial:
        if "here" not in self._cache:
            self._cache["here"] = self._try(self._predict(self._rows, self._x))
        here: Trial = self._cache["here"]
        return here

    def _move_to(self, x: Array, trial: Trial) -> None:
        self._memory["x"], self._cache["here"] = torch.from_numpy(x), trial
        self._cache.pop("gradient", None)

    def _predict(self, rows: Rows, x: Array) -> Array:
        predictions = linear.times(rows, x[:-1]) if x[:-1].any() else np.zeros(self._targets.shape)
        if self._problem.fit_intercept:
            predictions += x[-1]
        return predictions

    def _gradient_on(self, rows: Rows, width: int, trial: Trial) -> Array:
        """Return the gradient of the data term in these columns and, as the last row, in the bias."""
        weighted = trial.derivative * self._problem._mass[:, None]
        by_bias = np.einsum("jc->c", weighted) if self._problem.fit_intercept else np.zeros(weighted.shape[1])
        gradient: Array = self._total(np.concatenate([linear.transposed_times(rows, width, weighted), by_bias[None]]))
        return gradient

    def _gradient(self) -> Array:
        if "gradient" not in self._cache:
            self._cache["gradient"] = self._gradient_on(self._rows, self._problem.num_features, self._here())
        gradient: Array = self._cache["gradient"]
        return gradient

    def _curvature(self, trial: Trial) -> Array:
        """Return the examples' weighted curvatures, with a row for each output, or one row if all outputs share it."""
        if self._problem.loss.name == "squared":
            return self._problem._mass[None]
        z = self._shifted(trial.predictions)
        return full_pass.weighted_curvatures(self._loss, self._targets, self._problem._mass, z, trial.derivative)

    def _penalty(self, x: Array) -> float:
        problem, weight = self._problem, x[:-1]
        return problem.l2 / 2 * dot(weight, weight) + (problem.l1 and problem.l1 * float(np.abs(weight).sum()))

    def _own_point(self) -> Point:
        x, here = self._x, self._here()
        arrays = x[:-1], x[-1], here.predictions, here.derivative
        weight, bias, predictions, derivative = map(torch.from_numpy, arrays)
        if self._memory["gamma"]:
            return self._bound().evaluate(weight, bias, predictions)._replace(derivative=derivative)
        return Point(weight, bias, predictions, derivative, here.loss + self._penalty(x))

    def _dual_objective(self, point: Point) -> float:
        binding = self._bound()
        duals, slope = torch.from_numpy(-point.derivative.numpy()), torch.from_numpy(-self._gradient()[:-1])
        return dual_objective(self._problem, binding.backend, binding.penalty, duals, slope)

    def _estimated_gap(self, point: Point) -> float:
        """Return the gap for the present intercept, which without one is the true gap."""
        problem, gradient, x = self._problem, self._gradient(), self._x
        if problem.l1 == 0 and not self._memory["gamma"]:
            slope = gradient[:-1] + problem.l2 * x[:-1]
            return dot(slope, slope) / (2 * problem.l2)
        return point.objective - self._dual_objective(point) - dot(gradient[-1], x[-1])

    def _sharpen(self) -> None:
        here, point = self._here(), self._own_point()
        # The loss's linear part at the present duals, which the true loss exceeds by the smoothing.
        linear_part = self._total(dot(here.derivative * self._problem._mass[:, None], here.predictions - self._targets))
        smoothing, memory = float(point.objective - self._penalty(self._x) - linear_part), self._memory
        is_stuck = not memory.get("moved", True)
        if is_stuck or self._estimated_gap(point) <= 2 * smoothing:
            # A small gamma speeds the multipliers up, but magnifies rounding, so it shrinks only while they are slow.
            factor = 3 if is_stuck else 1 / 3 if smoothing > 0.2 * memory.get("smoothing", 0.0) else 1
            memory["smoothing"], memory["gamma"] = smoothing, min(max(memory["gamma"] * factor, 1e-8), 1e3)
            memory["shift"] = torch.from_numpy(-memory["gamma"] * here.derivative)
            self._move_to(self._x, self._try(here.predictions))
            self._cache.pop("previous", None)

    def _glance(self) -> Progress:
        problem, point = self._problem, self._own_point()
        if not problem.loss.is_convex:
            return Progress(point, -np.inf, np.inf)
        gap = self._estimated_gap(point)
        return Progress(point, 0.0 if problem.fit_intercept else max(point.objective * (1 - 1e-14) - gap, 0.0), gap)

    def _proof(self, glance: Progress) -> Progress:
        binding, problem, point = self._bound(), self._problem, glance.point
        if not problem.loss.is_convex:
            return glance
        # The predictions have been carried along. A proof starts from the data.
        fresh = binding.evaluate(point.weight, point.bias)
        bound = binding.lower_bound(-point.derivative) if problem.fit_intercept else self._dual_objective(point)
        return Progress(fresh, bound, fresh.objective - bound)


def total_over_ranks(problem: Problem, part: Any) -> Any:
    """Complete a sum over the examples, be it a number or an array."""
    return part if problem._world_size == 1 else problem._sum_over_ranks(torch.from_numpy(np.asarray(part))).numpy()
