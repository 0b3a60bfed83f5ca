"""Proximal Newton steps for one output on a set of stored columns. The model lasts from one penalty to the next."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torch_erm_kernels.cpu import by_column
from torch_erm_kernels.interface import Array

from ..._core._objective import Objective, Point, Trial
from ..._support import _arrays
from ...data._column_store import ColumnStore
from .._path_method import MOST_STEPS, ROUNDING, goal_for
from ..direct._tiny import TinySet
from ._column_models import ColumnSet, GramModel, Model, SweepModel

_MOST_HALVINGS = 20
# Every example keeps this share of the loss's largest curvature, or else of the mean one. Where the loss is flat,
# steps overshoot: the share doubles with each halving of one, and falls by the second after a whole one.
_LEAST_CURVATURE = 1e-9
_DAMPING_DECAY = 8
# The violation that a new model would leave, as a share of the last. A step that leaves more is in part wasted.
_FRESH = 0.01
# A model is solved to this share of the violation that the goal allows. Unless it is exact, to no less than the second
# share of the present one.
_MARGIN = 0.3
_INEXACT = 0.02
# Python's part in a step, in multiply-adds.
_WORK_FOR_A_STEP = 1e5
_MOST_GROWTH = 4
# On a path, a set with so few entries is first fitted inside one kernel.
_TINY_SET = 5e4


class Fit(NamedTuple):
    """Weights on the set, as far as it went when they were found."""

    x: Array
    bias: float
    trial: Trial
    value: float


class ColumnNewton:
    def __init__(self, objective: Objective, store: ColumnStore, origin: Point, penalties: int) -> None:
        none = np.empty(0, np.int64)
        self.columns = ColumnSet(store, none, none, 0, penalties)
        self._objective = objective
        self._origin = origin
        self._is_exact = objective.loss.has_constant_curvature
        self._model: Model | None = None
        # The steps that a newer model would have saved.
        self._waste = 0.0
        self._damping = _LEAST_CURVATURE
        self._slopes_at_origin = np.empty(0)
        # Whether sweeps over the columns have been too slow.
        self._is_stiff = False
        self._tiny: TinySet | None = None

    def add(self, features: Array) -> None:
        if not len(features):
            return
        self.columns = self.columns.extended(features)
        self._tiny = self._as_tiny()
        if self._model is not None and isinstance(self._model, GramModel) == self._wants_a_gram:
            self._model.extend(self.columns)
        else:
            self._model = None

    def padded(self, x: Array) -> Array:
        missing = len(self.columns.slots) - len(x)
        return np.concatenate([x, np.zeros(missing)]) if missing else x

    def fit_at(self, objective: Objective, x: Array, bias: float) -> Fit:
        columns = self.columns
        predictions = columns.store.combine(columns.slots, x, columns.entries)
        predictions += bias
        trial = objective.trial(predictions[:, None])
        return Fit(x, bias, trial, trial.loss + objective.penalty.value(x))

    def least_squares(self, objective: Objective, x: Array, tol: float) -> Fit | None:
        """Return the fit from the Gram matrix alone, where that is exact. Only a proof will tell how good it is."""
        if not (self._is_exact and self._wants_a_gram):
            return None
        origin, columns, numbers = self._origin, self.columns, objective.penalty.as_elastic_net()
        model = self._current(Trial(origin.predictions, origin.derivative, origin.objective))
        assert isinstance(model, GramModel)
        assert numbers is not None
        if len(new := columns.slots[len(self._slopes_at_origin) :]):
            slopes = columns.store.correlate(new, objective.mass * origin.derivative[:, 0], 0)
            self._slopes_at_origin = np.concatenate([self._slopes_at_origin, slopes])
        # The gap is about the violation times the weights' size, and the objective at least l1 times that size.
        enough = _MARGIN * tol * numbers.l1
        x = model.minimise(x, self._slopes_at_origin + model.times(x), origin.derivative, numbers, enough)
        return self.fit_at(objective, x, float(origin.bias[0]) - _arrays.dot(model.means, x))

    def improved(self, objective: Objective, x: Array, bias: float, tol: float) -> tuple[Array, float]:
        """Return a guess that leaves ``minimise`` little or nothing to do if the set is tiny, and else the same one."""
        numbers = objective.penalty.as_elastic_net()
        assert numbers is not None
        if self._tiny is None or not numbers.l1:
            return x, bias
        return self._tiny.improved(x, bias, numbers, _MARGIN * tol * numbers.l1)

    def minimise(self, objective: Objective, here: Fit, tol: float) -> tuple[Fit, Array]:
        """Return a fit whose gap on the set is within ``tol``, if that can be found, and its balanced dual values."""
        numbers, columns, last = objective.penalty.as_elastic_net(), self.columns, math.inf
        assert numbers is not None
        for remaining in reversed(range(MOST_STEPS)):
            model, pulls = self._current(here.trial), objective.mass * here.trial.derivative[:, 0]
            of_bias = float(pulls.sum()) * objective.fit_intercept
            plain = columns.store.correlate(columns.slots, pulls, columns.entries)
            gap, violation = by_column.distance(here.x, plain - model.means * of_bias, *numbers[:2], here.trial.loss)
            gap += of_bias**2 / (2 * model.total)
            goal = goal_for(tol, here.value, self._origin.objective)
            if gap <= goal or not remaining:
                break
            if self._is_stale(violation / last):
                model = self._renewed(here.trial)
            last = violation or math.inf
            if isinstance(model, GramModel) and not (self._is_exact or numbers.l2):
                model.scale = self._growth_of(model, here.trial)
            allowed = _MARGIN * (goal / gap) ** (0.5 if numbers.l2 else 1)
            enough = violation * (allowed if self._is_exact else max(allowed, _INEXACT))
            target = model.minimise(here.x, plain - model.means * of_bias, pulls, numbers, enough)
            self._is_stiff |= model.has_crawled
            shift = -of_bias / (model.total * model.scale) - _arrays.dot(model.means, target - here.x)
            was_damped = self._is_exact or self._damping > _LEAST_CURVATURE
            there = self._descended(objective, here, target, shift)
            if there is None and was_damped:
                break
            here = there or here
        shares = model.curvature / (objective.mass + (objective.mass == 0))
        return here, shares[:, None] * (of_bias / model.total) - here.trial.derivative

    def _as_tiny(self) -> TinySet | None:
        objective, columns = self._objective, self.columns
        suits = objective.has_compiled_steps and not (objective.data.is_sparse or self._is_exact)
        # A single solve would not earn back the wait for another kernel.
        if not (suits and columns.entries <= _TINY_SET and columns.uses > 1):
            return None
        return TinySet(objective, columns.store.dense(columns.slots, slice(None)))

    def _descended(self, objective: Objective, here: Fit, target: Array, shift: float) -> Fit | None:
        for halvings in range(_MOST_HALVINGS):
            there = self.fit_at(objective, target, here.bias + shift)
            if there.value <= here.value * (1 + 8 * ROUNDING):
                self._damping = max(self._damping / (1 if halvings else _DAMPING_DECAY), _LEAST_CURVATURE)
                return there
            target, shift = (target + here.x) / 2, shift / 2
            self._waste = math.inf
            self._damping = min(2 * self._damping, 1.0)
        return None

    def _is_stale(self, contraction: float) -> bool:
        if self._is_exact:
            return False
        self._waste += 1 - math.log(min(max(contraction, _FRESH), 1)) / math.log(_FRESH)
        columns = self.columns
        if not isinstance(self._model, GramModel):
            return self._waste > 1 / 4
        step = columns.sweep_cost + 2 * len(columns.slots) ** 2 + _WORK_FOR_A_STEP
        return self._waste * step > columns.gram_cost + _WORK_FOR_A_STEP

    def _growth_of(self, model: Model, trial: Trial) -> float:
        """Return by how much the curvature has changed as a whole, as it does when all margins widen."""
        total = float(self._objective.curvatures(trial.predictions, trial.derivative).sum())
        return min(max(total / model.total, 1 / _MOST_GROWTH), _MOST_GROWTH)

    @property
    def _wants_a_gram(self) -> bool:
        return self.columns.fits_a_gram and (self._is_stiff or self.columns.suits_a_gram)

    def _current(self, trial: Trial) -> Model:
        if self._model is None or (self._model.has_crawled and self._wants_a_gram):
            return self._renewed(trial)
        return self._model

    def _renewed(self, trial: Trial) -> Model:
        objective = self._objective
        curvature = objective.curvatures(trial.predictions, trial.derivative)[0]
        largest = objective.loss.smoothness if objective.loss.smoothness < math.inf else curvature.sum()
        curvature = np.maximum(curvature, self._damping * largest * objective.mass)
        model = (GramModel if self._wants_a_gram else SweepModel)(curvature, objective.fit_intercept)
        model.extend(self.columns)
        self._model = model
        self._waste = 0.0
        return model
