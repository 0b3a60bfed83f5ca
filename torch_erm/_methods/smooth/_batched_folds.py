"""Preconditioned L-BFGS for all folds of an L2 path at once. The plan takes it for one output on few features.

Each fold has a lane of the vector registers, so that one pass gives all of them a loss and a gradient. If their
held-out rows partition the data, they share their Hessians' sums too: a fold's is the sum of the other parts'.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_erm_kernels.cpu import lanes
from torch_erm_kernels.cpu.losses import as_numbers
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.cpu.vectors import LANES
from torch_erm_kernels.interface import Array

from ..._certificate._certify import certify_together
from ..._certificate._duality import Certificate
from ..._core._objective import Objective
from ..._core._penalties import Penalty, progress_beyond
from ..._support import _arrays
from ..._support._arrays import Values, apart, side_by_side
from ...data._blocks import spans_of
from .._curvature import is_stale
from .._path_method import MOST_STEPS, ROUNDING, PathMethod, goal_for, origin_of
from ._lbfgs_memory import LBFGSMemory

_SHARE_OF_TOL = 0.5
_MOST_HALVINGS = 20
# Every example keeps this share of the mean curvature.
_LEAST_CURVATURE = 1e-9


class Fold(NamedTuple):
    """How often each example counts, and the penalties."""

    counts: Array
    penalties: list[Penalty]


class _FoldState:
    """One fold on its way along the path. ``x`` is a column that ends in the bias, and ``trial`` the next to try."""

    def __init__(self, whole: Objective, fold: Fold) -> None:
        self.fold = fold
        self.objective = whole.with_sample_weights(whole.host_sample_weight * fold.counts)
        origin = origin_of(self.objective)
        self.x = self.trial = _arrays.stack_bias(origin.weight, origin.bias)
        self.solutions: list[Values] = []
        self._loss = math.inf
        self._of_loss = np.zeros(self.x.shape)
        self._at_origin = origin.objective
        self._ridges = np.zeros(self.x.shape)
        self._pairs = LBFGSMemory(self.x)
        self._before: tuple[Values, Values] | None = None
        self._halvings = 0

    def begin(self, place: int) -> bool:
        """Turn to a penalty. Tell whether there is a trial: the start, or a move like that of the last solutions."""
        penalties = self.fold.penalties
        self._ridges[:-1] = penalties[place].strong_convexity
        self._halvings = 0
        self._before = None
        length = progress_beyond(*penalties[place - 2 : place + 1]) if place > 1 else 0.0
        self.trial = self.x + length * (self.x - self.solutions[-2]) if length else self.x
        return bool(length or not place)

    def accepts(self, loss: float, gradient: Array) -> bool:
        """Take the loss and its gradient at the trial, and move there if that descends."""
        if not self._value(self.trial, loss) <= self._value(self.x, self._loss) * (1 + 8 * ROUNDING):
            return False
        self.x = self.trial
        self._loss = loss
        self._of_loss = gradient
        self._of_loss[-1] *= self.objective.fit_intercept
        return True

    def backs_off(self) -> bool:
        """Halve the step to the trial, unless it is too short to be worth it."""
        self.trial = (self.x + self.trial) / 2
        self._halvings += 1
        return self._halvings < _MOST_HALVINGS

    def take_hessian(self, hessian: Array) -> None:
        self._size = size = len(hessian) - (not self.objective.fit_intercept)
        self._factor = _arrays.cholesky((hessian + np.diag(self._ridges[:, 0]))[:size, :size].copy())
        self._pairs.clear()
        self._before = None

    def is_done(self, tol: float) -> bool:
        """Tell whether a certificate would find the gap within ``tol``."""
        gradient = self._of_loss + self._ridges * self.x
        ridge, value = float(self._ridges[0, 0]), self._value(self.x, self._loss)
        # Balancing the dual values moves the weights' slopes by about the bias's, times a row.
        squares = _arrays.dot(gradient, gradient) + float(gradient[-1, 0]) ** 2 * self.objective.mean_squared_norm
        return squares / (2 * ridge) <= goal_for(tol, value, self._at_origin)

    def step(self) -> None:
        """Make a quasi-Newton step the trial."""
        gradient = self._of_loss + self._ridges * self.x
        if self._before is not None:
            self._pairs.add(self.x - self._before[0], gradient - self._before[1])
        self._before = self.x, gradient
        self._halvings = 0
        self.trial = self.x + self._pairs.apply(-gradient, self._solve, rescale=False)

    def _value(self, x: Values, loss: float) -> float:
        return loss + _arrays.dot(self._ridges * x, x) / 2

    def _solve(self, vector: Values) -> Values:
        solution = np.zeros(vector.shape)
        solution[: self._size, 0] = _arrays.cholesky_solve(self._factor, vector[: self._size, 0])
        return solution


class BatchedFolds:
    def __init__(self, whole: Objective, folds: list[Fold], tol: float) -> None:
        self._whole = whole
        self._tol = _SHARE_OF_TOL * tol
        self._states = states = [_FoldState(whole, fold) for fold in folds]
        self._teams = [states[span] for span in spans_of(len(states), LANES)]
        self._sample_weights = [
            lanes.padded(np.array([each.objective.sample_weight for each in team]).T) for team in self._teams
        ]
        counts = np.array([fold.counts for fold in folds])
        self._is_partition = bool(((counts == 0).sum(0) == 1).all() and ((counts == 0) | (counts == 1)).all())
        # The latest model that the first lane of a pass has moved to, whose curvatures stand for all.
        self._sample: lanes.Models | None = None
        self._curvature: Array | None = None
        self._hessians: list[Array] = []
        for place in range(len(folds[0].penalties)):
            self._try([fold_state for fold_state in states if fold_state.begin(place)])
            self._solve()
            for fold_state in states:
                fold_state.solutions.append(fold_state.x)

    def solutions(self, counts: Array | None) -> list[Values]:
        return next(fold_state.solutions for fold_state in self._states if fold_state.fold.counts is counts)

    def _solve(self) -> None:
        moved, refused = self._states, list[_FoldState]()
        for step in range(MOST_STEPS):
            stepping = [each for each in moved if not each.is_done(self._tol)]
            if not (trying := stepping + [each for each in refused if each.backs_off()]):
                return
            if self._renews_hessians() or not step:
                for each, hessian in zip(self._states, self._hessians, strict=True):
                    each.take_hessian(hessian)
            for each in stepping:
                each.step()
            moved = self._try(trying)
            refused = [each for each in trying if each not in moved]

    def _try(self, states: list[_FoldState]) -> list[_FoldState]:
        """Evaluate these walkers' trials, and return those that have moved."""
        whole, moved = self._whole, []
        data = as_rows(whole.data.matrix), as_numbers(whole.examples.loss), whole.targets[:, 0]
        for team, sample_weights in zip(self._teams, self._sample_weights, strict=True):
            if not any(each in states for each in team):
                continue
            found = lanes.evaluate(*data, sample_weights, np.concatenate([each.trial for each in team], 1))
            for each, loss, gradient in zip(team, found.losses, found.gradients.T, strict=True):
                if each in states and each.accepts(float(loss), gradient[:, None].copy()):
                    moved.append(each)
            if team[0] in moved:
                self._sample = found
        return moved

    def _renews_hessians(self) -> bool:
        whole, sample = self._whole, self._sample
        self._sample = None
        if sample is None:
            return False
        curvature = whole.curvatures(sample.predictions[:, None], sample.derivative[:, None])[0]
        if self._curvature is not None and not is_stale(whole, curvature, self._curvature):
            return False
        self._curvature = curvature
        curvature = curvature + _LEAST_CURVATURE * (curvature.sum() or 1.0) * whole.sample_weight
        counts = [fold_state.fold.counts for fold_state in self._states]
        if self._is_partition:
            parts = [whole.data.gram(curvature * (each == 0)) for each in counts]
            sums = [sum(other for other in parts if other is not part) for part in parts]
        else:
            sums = [whole.data.gram(curvature * each) for each in counts]
        self._hessians = [
            total / np.einsum("j,j", whole.host_sample_weight, each) for total, each in zip(sums, counts, strict=True)
        ]
        return True


class SolvedFold(PathMethod):
    """Hands out the solutions of one fold. Several penalties share the two passes of a certificate."""

    def __init__(self, objective: Objective, penalties: list[Penalty], solutions: list[Values]) -> None:
        self.origin = origin_of(objective)
        self._penalties = penalties
        self._solutions = solutions
        self._ready: dict[int, Certificate] = {}

    def attempts(self, place: int, objective: Objective) -> Iterator[Certificate]:
        if place not in self._ready:
            places = range(place, min(place + LANES, len(self._penalties)))
            objectives = [objective.replace(penalty=self._penalties[each]) for each in places]
            solutions = self._solutions[places.start : places.stop]
            together = side_by_side(solutions)
            predictions = apart(objective.predict(together[:-1], together[-1]), len(places))
            parts = zip(objectives, solutions, predictions, strict=True)
            points = [each.evaluate(x[:-1], x[-1], scores) for each, x, scores in parts]
            certificates, _ = certify_together(objectives, points, [-point.derivative for point in points])
            self._ready = dict(zip(places, certificates, strict=True))
        yield self._ready.pop(place)
