"""All folds of an L2 path at once, for one output on few features.

One pass for several vectors costs less than a pass for each, so the folds take their steps together. If their
held-out rows partition the data, they share their Hessians' sums too: a fold's is the sum of the other parts'.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_erm_kernels.cpu import several
from torch_erm_kernels.cpu.rows import as_rows
from torch_erm_kernels.interface import Array

from .. import _arrays
from .._duality import Bound, balanced, dual_objective
from .._objective import Objective, Trial
from .._penalties import Penalty, progress_beyond
from ..methods._curvature import is_stale
from ..methods._interface import Proof
from ..methods._pairs import Pairs
from ._interface import MOST_STEPS, ROUNDING, Shortcut, goal_for, origin_of

_SHARE_OF_TOL = 0.5
_MOST_HALVINGS = 20
# Every example keeps this share of the mean curvature.
_LEAST_CURVATURE = 1e-9
_PENALTIES_IN_A_PASS = 8


class Fold(NamedTuple):
    """How often each example counts, and the penalties."""

    counts: Array
    penalties: list[Penalty]


class _Walker:
    """One fold on its way along the path. ``x`` is a column that ends in the bias."""

    def __init__(self, whole: Objective, fold: Fold) -> None:
        self.fold = fold
        self.objective = whole.with_masses(whole.host_mass * fold.counts)
        origin = origin_of(self.objective)
        self.x = _arrays.stack_bias(origin.weight, origin.bias)
        self.trial = Trial(origin.predictions, origin.derivative, origin.objective)
        self.solutions: list[Array] = []
        self._at_origin = origin.objective
        self._ridges = np.zeros_like(self.x)
        self._pairs = Pairs(self.x)
        self._before: tuple[Array, Array] | None = None
        self._last_predictions = origin.predictions

    def begin(self, place: int) -> None:
        """Turn to a penalty, and move on as the last two solutions have, if that is better."""
        penalties, scores = self.fold.penalties, self.trial.predictions
        self._ridges[:-1] = penalties[place].strong_convexity
        if place > 1 and (length := progress_beyond(*penalties[place - 2 : place + 1])):
            self.descend(length * (self.x - self.solutions[-2]), length * (scores - self._last_predictions), 2)
        self._last_predictions = scores

    def take_hessian(self, hessian: Array) -> None:
        self._size = size = len(hessian) - (not self.objective.fit_intercept)
        self._factor = _arrays.cholesky((hessian + np.diag(self._ridges[:, 0]))[:size, :size].copy())
        self._pairs.clear()
        self._before = None

    def is_done(self, of_loss: Array, tol: float) -> bool:
        """Take the loss's gradient at ``x``, and tell whether a proof would find the gap within ``tol``."""
        self._gradient = gradient = of_loss + self._ridges * self.x
        ridge, value = float(self._ridges[0, 0]), self._value(self.x, self.trial)
        # Balancing the dual values moves the weights' slopes by about the bias's, times a row.
        squares = _arrays.dot(gradient, gradient) + float(gradient[-1, 0]) ** 2 * self.objective.mean_squared_norm
        return squares / (2 * ridge) <= goal_for(tol, value, self._at_origin)

    def direction(self) -> Array:
        if self._before is not None:
            self._pairs.add(self.x - self._before[0], self._gradient - self._before[1])
        self._before = self.x, self._gradient
        return self._pairs.apply(-self._gradient, self._solve, rescale=False)  # type: ignore[no-any-return]

    def descend(self, direction: Array, change: Array, trials: int = _MOST_HALVINGS) -> bool:
        value = self._value(self.x, self.trial)
        for length in 0.5 ** np.arange(trials):
            x, trial = (
                self.x + length * direction,
                self.objective.trial_along(self.trial.predictions, change, length)[0],
            )
            if self._value(x, trial) <= value * (1 + 8 * ROUNDING):
                self.x = x
                self.trial = trial
                return True
        return False

    def _value(self, x: Array, trial: Trial) -> float:
        return trial.loss + _arrays.dot(self._ridges * x, x) / 2

    def _solve(self, vector: Array) -> Array:
        solution = np.zeros_like(vector)
        solution[: self._size, 0] = _arrays.cholesky_solve(self._factor, vector[: self._size, 0])
        return solution


class FoldsTogether:
    def __init__(self, whole: Objective, folds: list[Fold], tol: float) -> None:
        self._whole = whole
        self._tol = _SHARE_OF_TOL * tol
        self._walkers = walkers = [_Walker(whole, fold) for fold in folds]
        counts = np.array([fold.counts for fold in folds])
        self._is_partition = bool(((counts == 0).sum(0) == 1).all() and ((counts == 0) | (counts == 1)).all())
        self._curvature: Array | None = None
        self._hessians: list[Array] = []
        for place in range(len(folds[0].penalties)):
            for walker in walkers:
                walker.begin(place)
            self._solve()
            for walker in walkers:
                walker.solutions.append(walker.x)

    def solutions(self, counts: Array) -> list[Array]:
        return next(walker.solutions for walker in self._walkers if walker.fold.counts is counts)

    def _solve(self) -> None:
        whole, active = self._whole, self._walkers
        for step in range(MOST_STEPS):
            found = _gradients([each.objective for each in active], [each.trial.derivative for each in active])
            pairs = zip(active, found, strict=True)
            if not (active := [each for each, gradient in pairs if not each.is_done(gradient, self._tol)]):
                return
            if self._renews_hessians() or not step:
                for each, hessian in zip(self._walkers, self._hessians, strict=True):
                    each.take_hessian(hessian)
            directions = [each.direction() for each in active]
            moves = zip(active, directions, _predictions(whole, directions), strict=True)
            if not (active := [each for each, direction, change in moves if each.descend(direction, change)]):
                return

    def _renews_hessians(self) -> bool:
        """The first fold's curvatures stand for all."""
        whole, first = self._whole, self._walkers[0].trial
        curvature = whole.curvatures(first.predictions, first.derivative)[0]
        if self._curvature is not None and not is_stale(whole, curvature, self._curvature):
            return False
        self._curvature = curvature
        curvature = curvature + _LEAST_CURVATURE * (curvature.sum() or 1.0) * whole.mass
        counts = [walker.fold.counts for walker in self._walkers]
        if self._is_partition:
            parts = [whole.data.gram(curvature * (each == 0)) for each in counts]
            sums = [sum(other for other in parts if other is not part) for part in parts]
        else:
            sums = [whole.data.gram(curvature * each) for each in counts]
        self._hessians = [total / np.einsum("j,j", whole.mass, each) for total, each in zip(sums, counts, strict=True)]
        return True


class Proving(Shortcut):
    """The shortcut for solutions that are at hand already. Several penalties share the two passes of a proof."""

    def __init__(self, objective: Objective, penalties: list[Penalty], solutions: list[Array]) -> None:
        self.origin = origin_of(objective)
        self._penalties = penalties
        self._solutions = solutions
        self._ready: dict[int, Proof] = {}

    def attempts(self, place: int, objective: Objective) -> Iterator[Proof]:
        if place not in self._ready:
            places = range(place, min(place + _PENALTIES_IN_A_PASS, len(self._penalties)))
            objectives = [objective.but(penalty=self._penalties[each]) for each in places]
            solutions = self._solutions[places.start : places.stop]
            parts = zip(objectives, solutions, _predictions(objective, solutions), strict=True)
            points = [each.evaluate(x[:-1], x[-1], scores) for each, x, scores in parts]
            duals = [balanced(objective, -point.derivative) for point in points]
            candidates = zip(objectives, duals, _gradients(objectives, duals), strict=True)
            bounds = [Bound(dual_objective(each, own, slope[:-1]), own) for each, own, slope in candidates]
            self._ready = dict(zip(places, map(Proof, points, bounds), strict=True))
        yield self._ready.pop(place)


def _predictions(objective: Objective, points: list[Array]) -> Array:
    """Return a column for each point, which ends in its bias."""
    return several.predictions(as_rows(objective.data.matrix), np.array(points)[:, :, 0])[:, :, None]


def _gradients(objectives: list[Objective], derivatives: list[Array]) -> Array:
    """Return each objective's ``gradient``. They share their data, but not their masses."""
    first = objectives[0]
    weighted = np.empty((len(objectives), first.num_examples))
    for row, objective, derivative in zip(weighted, objectives, derivatives, strict=True):
        np.multiply(objective.mass, derivative[:, 0], out=row)
    total = several.moments(as_rows(first.data.matrix), first.data.width, weighted)
    total[:, -1] *= first.fit_intercept
    return total[:, :, None]
