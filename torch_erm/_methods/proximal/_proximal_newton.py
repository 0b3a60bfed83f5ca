"""Proximal Newton steps on a working set of features, for any penalty that is not just quadratic."""

from __future__ import annotations

import math

import numpy as np

from torch_erm_kernels.interface import Array

from ..._core._objective import Objective, Point, Start, Trial
from ..._support import _arrays
from ..._support._arrays import Values
from ...losses._base import ignores_common_shift
from .._second_order import SecondOrder
from ._working_set import WorkingSet, takes_whole_gram

_SMALLEST_SET = 100
# Features whose pull is this close to 1 come along, to spare a further round.
_NEARLY = 0.8
_MOST_STEPS = 10
_MOST_HALVINGS = 50
# The share of its violation that an iteration may leave. While features are missing, a precise solution is wasted.
_GOAL = 0.01
_GOAL_WHILE_INCOMPLETE = 0.2
_LEAST_TOL = 1e-9
# The same for one step, whose model is only an approximation.
_GOAL_OF_A_STEP = 0.05
# Armijo's share of the promised decrease.
_SUFFICIENT = 0.1
# A relative change in the loss below this is mostly rounding.
_RESOLUTION = 1e-11
_LEAST_DAMPING = 1e-12
_DAMPING_DECAY = 8
# An exact model keeps half of the decrease that the slope promises, and one that is too curved keeps nearly all.
_TOO_CURVED = 0.75
# A penalty is weak if this multiple of it still lets a feature in, and crowded by so many features for each row.
_WEAK = 300
_CROWDED = 0.5
_RELAXATION = 10
_LEAST_RELAXATION = 2
# From here on, so many examples change their curvature on the way that stages pay however few the features are.
_VERY_WEAK = 1e6


class ProximalNewton(SecondOrder):
    """Each iteration nearly solves the problem on the features in use and those that most want to be."""

    def __init__(self, objective: Objective, start: Start, tol: float) -> None:
        super().__init__(objective, start, tol)
        self._working: WorkingSet | None = None
        self._damping = _LEAST_DAMPING
        # The multiple of the penalty that is being solved for.
        self._stiffness = 1.0
        self._takes_all = takes_whole_gram(objective) and objective.penalty.tables(objective.data.width) is not None

    def _iterate(self) -> None:
        objective, x = self.objective, _arrays.copy(self.x)
        is_exact = objective.loss.has_constant_curvature
        working, is_complete = self._working_set(x[:-1], self._gradient()[:-1])
        working.penalty = objective.penalty.restricted(objective.own(working.features)).stiffened(self._stiffness)
        places = _arrays.like(x, np.append(working.features, len(x) - 1))
        part, slope, here = x[places], self._gradient()[places], self._here()
        violation = working.violation(part, slope)
        goal = violation * (_GOAL if is_complete else _GOAL_WHILE_INCOMPLETE)
        if self._takes_all:
            # The model is the problem itself, and a pass costs more than solving it does.
            goal *= min(max(self._tol, _LEAST_TOL), 1.0)
        for _ in range(_MOST_STEPS):
            curvature = self._curvature(here)
            if not is_exact:
                curvature += objective.mass * self._damping
            target = working.minimise(here, curvature, part, slope, goal if is_exact else _GOAL_OF_A_STEP * violation)
            step = self._descend(working, part, slope, target, here)
            if step is None:
                self._working = None
                break
            part, here = step
            if ignores_common_shift(objective.loss):
                # The model treats the classes apart, and so takes this free direction for a curved one.
                part[:-1] -= working.penalty.best_common_shift(part[:-1])
            slope = objective.gradient(here.derivative, working.data)
            violation = working.violation(part, slope)
            if violation <= 2 * goal:
                break
        x[places] = part
        self._move_to(x, here)

    def _descend(
        self, working: WorkingSet, x: Values, slope: Values, target: Values, here: Trial
    ) -> tuple[Values, Trial] | None:
        direction = target - x
        change = self._predict(direction, working.data)
        first_slope = _arrays.dot(slope, direction)
        promised = first_slope + working.penalty.rise(target[:-1], x[:-1])
        for halvings in range(_MOST_HALVINGS):
            length = 0.5**halvings
            moved = x + length * direction if halvings else target
            # Rounding could leave the box.
            moved[:-1] = working.penalty.clipped(moved[:-1])
            trial, last_slope = self._try_along(here, change, length)
            rise = trial.loss - here.loss
            if abs(rise) < _RESOLUTION * abs(here.loss):
                # The difference is lost in rounding, but the slopes at both ends still give it.
                rise = length / 2 * (first_slope + last_slope)
            rise += working.penalty.rise(moved[:-1], x[:-1])
            if rise <= _SUFFICIENT * length * promised + 1e-24 * abs(here.loss):
                self._adapt_damping(working, halvings, rise / min(promised, -1e-300))
                return moved, trial
        return None

    def _adapt_damping(self, working: WorkingSet, halvings: int, kept: float) -> None:
        """Add curvature to every example while steps overshoot, as where the loss is flat (Levenberg-Marquardt)."""
        if halvings:
            self._damping = min(self._damping * 2.0**halvings, 1.0)
        else:
            self._damping = max(self._damping / _DAMPING_DECAY, _LEAST_DAMPING)
        if not self.objective.loss.has_constant_curvature and (halvings or kept > _TOO_CURVED):
            working.forget_hessians()

    def _estimated_gap(self, point: Point) -> float:
        # A stage's solution is not meant to be close.
        return math.inf if self._stiffness > 1 else super()._estimated_gap(point)

    def _relax(self, pull: Array, in_use: Array) -> None:
        """Lead up to a weak penalty through stronger ones, each a step below the pulls that the last one has left."""
        objective = self.objective
        if self.iterations and self._stiffness == 1:
            return
        # An infinite pull is that of a feature without an L1 term.
        pull, in_use = pull[pull < math.inf], in_use[pull < math.inf]
        # In use, a huge column has a pull that is all rounding.
        held = float(np.median(pull[in_use])) if np.count_nonzero(in_use) > 2 else 0.0
        strongest = max(float(pull[~in_use].max(initial=0)), held)
        if not self.iterations:
            is_crowded = np.count_nonzero(pull > 1) > max(_SMALLEST_SET, _CROWDED * objective.data.counts.rows)
            is_far = strongest > _VERY_WEAK and not objective.loss.has_constant_curvature
            has_stages = objective.penalty.stiffened(2) is not objective.penalty and not objective.loss.needs_smoothing
            self._stiffness = math.inf if has_stages and (is_far or (is_crowded and strongest > _WEAK)) else 1.0
        self._stiffness = max(min(strongest / _RELAXATION, self._stiffness / _LEAST_RELAXATION), 1.0)

    def _working_set(self, weight: Values, gradient: Values) -> tuple[WorkingSet, bool]:
        """Return the features to work on, and whether all that break the optimality conditions are among them."""
        if self._takes_all:
            self._working = self._working or WorkingSet(self.objective, np.arange(len(weight)))
            return self._working, True
        pull = _arrays.to_host(self.objective.penalty.pull(gradient))
        in_use = _arrays.to_host((weight != 0).any(1))
        self._relax(pull, in_use)
        pull /= self._stiffness
        pull[in_use] = np.inf
        needed = np.flatnonzero(pull > 1)
        # The last set comes with its columns and its Hessian.
        last = self._working
        if last is not None and np.isin(needed, last.features, assume_unique=True, kind="table").all():
            return last, True
        size = max(_SMALLEST_SET, 2 * int(np.count_nonzero(pull == np.inf)))
        features = np.flatnonzero(pull > _NEARLY)
        if len(features) > size:
            features = np.sort(features[np.argpartition(pull[features], -size)[-size:]])
        self._working = WorkingSet(self.objective, self.objective.penalty.completed(features))
        return self._working, len(needed) <= size
