"""Proximal Newton steps on a working set of features, for problems with an L1 term."""

from __future__ import annotations

import numpy as np

from torch_erm_kernels.cpu.dense import dot
from torch_erm_kernels.cpu.lasso import take_columns
from torch_erm_kernels.interface import Array

from .base import SecondOrder, Trial
from .quadratic import WorkingSet

_SMALLEST_SET = 100
_MOST_STEPS = 10
_MOST_HALVINGS = 50
_LEAST_DAMPING = 1e-12


class ProximalNewton(SecondOrder):
    """Each iteration nearly solves the problem on the features in use and those that most want to be."""

    def _iterate(self) -> None:
        problem, x = self._problem, self._x.copy()
        working, is_complete = self._working_set(x[:-1], self._gradient()[:-1])
        places = np.append(working.features, problem.num_features)
        part, slope, here = x[places], self._gradient()[places], self._here()
        first = violation = self._violation(part, slope)
        # While features are still missing, a precise solution is wasted.
        goal = first * (0.01 if is_complete else 0.2)
        for _ in range(_MOST_STEPS):
            curvature = self._curvature(here)
            if problem.loss.name != "squared":
                curvature += problem._mass * self._cache.setdefault("damping", _LEAST_DAMPING)
            enough = goal if problem.loss.name == "squared" else 0.05 * violation
            target = working.minimise(curvature, part, slope, enough)
            step = self._descend(working, part, slope, target, here)
            if step is None:
                self._cache.pop("working set")
                break
            part, here = step
            if problem.loss.name == "multinomial":
                part[:-1] -= self._best_common_shift(part[:-1])
            slope = self._gradient_on(working.rows, len(working.features), here)
            violation = self._violation(part, slope)
            if violation <= 2 * goal:
                break
        x[places] = part
        self._move_to(x, here)

    def _descend(
        self, working: WorkingSet, x: Array, slope: Array, target: Array, here: Trial
    ) -> tuple[Array, Trial] | None:
        problem, direction = self._problem, target - x
        change = self._predict(working.rows, direction)

        def penalty_rise(moved: Array) -> float:
            new, old = moved[:-1], x[:-1]
            return problem.l1 * float((np.abs(new) - np.abs(old)).sum()) + problem.l2 / 2 * dot(new - old, new + old)

        first_slope = dot(slope, direction)
        promised = first_slope + penalty_rise(target)
        for halvings in range(_MOST_HALVINGS):
            length = 0.5**halvings
            moved = x + length * direction if halvings else target
            trial, last_slope = self._try_along(here, change, length)
            rise = trial.loss - here.loss
            if abs(rise) < 1e-11 * here.loss:
                # The difference is lost in rounding, but the slopes at both ends still give it.
                rise = length / 2 * (first_slope + last_slope)
            rise += penalty_rise(moved)
            if rise <= 0.1 * length * promised + 1e-24 * here.loss:
                self._adapt_damping(working, halvings, rise / min(promised, -1e-300))
                return moved, trial
        return None

    def _best_common_shift(self, weight: Array) -> Array:
        """Return the shift of each feature's weights that lowers the penalty most. It changes no probability.

        The model treats the classes apart, and so takes this free direction for a curved one.
        """
        l1, l2, k = self._problem.l1, self._problem.l2, weight.shape[1]
        pulls = np.linspace(-1, 1, k + 1)
        # The minimiser is the median of the kinks and of the stationary points of the pieces between them.
        if l2:
            stationary = weight.mean(1, keepdims=True) + l1 / l2 * pulls
        else:
            stationary = np.tile(1e300 * pulls.round(9), (len(weight), 1))
        shift: Array = np.sort(np.hstack([weight, stationary]))[:, k, None]
        return shift

    def _adapt_damping(self, working: WorkingSet, halvings: int, kept: float) -> None:
        """Add curvature to every example while steps overshoot, as where the loss is flat (Levenberg-Marquardt).

        An exact model keeps half of the decrease that the slope promises, and one that is too curved keeps nearly all.
        """
        damping = self._cache.get("damping", _LEAST_DAMPING)
        self._cache["damping"] = min(damping * 2.0**halvings, 1.0) if halvings else max(damping / 8, _LEAST_DAMPING)
        if self._problem.loss.name != "squared" and (halvings or kept > 0.75):
            working.forget_hessians()

    def _working_set(self, weight: Array, gradient: Array) -> tuple[WorkingSet, bool]:
        """Return the features to work on, and whether all that break the optimality conditions are among them."""
        problem, last = self._problem, self._cache.get("working set")
        pull, in_use = np.abs(gradient).max(1), (weight != 0).any(1)
        pull[in_use] = np.inf
        needed, size = np.flatnonzero(pull > problem.l1), max(_SMALLEST_SET, 2 * int(np.count_nonzero(in_use)))
        # The last set comes with its columns and its Hessian.
        if last is not None and np.isin(needed, last.features, assume_unique=True, kind="table").all():
            return last, True
        # Features that are close to entering come along, to spare a further round.
        features = np.flatnonzero(pull > 0.8 * problem.l1)
        if len(features) > size:
            features = np.sort(features[np.argpartition(pull[features], -size)[-size:]])
        columns = take_columns(problem._examples.matrix, features)
        working = self._cache["working set"] = WorkingSet(problem, features, columns)
        return working, len(needed) <= size

    def _violation(self, x: Array, gradient: Array) -> float:
        """Return the largest entry of the smallest subgradient."""
        l1, weight = self._problem.l1, x[:-1]
        slope = gradient[:-1] + self._problem.l2 * weight
        excess = np.where(weight == 0, np.abs(slope) - l1, np.abs(slope + l1 * np.sign(weight)))
        return max(float(excess.max(initial=0)), float(np.abs(gradient[-1]).max()))
