"""The elastic net for one output and any smooth convex loss, on a working set that grows along the path.

A pass over all columns is what costs most. So several penalties are solved on the features that are expected to
matter, and one pass then checks and proves them all. Any that lacked a feature is solved again.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from torch_erm_kernels.interface import Array

from ..._certificate._duality import gap_between
from ..._core._objective import Objective, Point, Trial
from ..._core._penalties import Penalty, progress_beyond
from ...data._column_store import ColumnStore
from .._interface import Proof
from .._path_method import Shortcut, bounds_together, origin_of
from ._column_newton import ColumnNewton, Fit

_PENALTIES_IN_A_PASS = 8
# The set grows by at most this many features at a time, or by this multiple of those in use; if sparse, by twice that.
_FEWEST_NEW = 100
_GROWTH = 1.5
# The set grows once a slope is expected to reach the first share of l1, by all that reach the second. From a sparse
# matrix that takes whole passes, so more come along.
_NEARLY = 0.95
_ALONG = 0.9
_ALONG_IF_SPARSE = 0.6
# The share of tol that the gap on the set may take. It is cut by the second whenever the proof finds more.
_SHARE_OF_TOL = 0.5
_STRICTER = 0.05
_MOST_DISAPPOINTMENTS = 3
# While features are missing, a fit is wasted beyond this share of its last gap.
_ROUGH = 0.01
# So few entries are all taken at once.
_FEW_ENTRIES = 2e4


class ColumnPath(Shortcut):
    def __init__(self, objective: Objective, store: ColumnStore, penalties: list[Penalty], tol: float) -> None:
        self.origin = origin_of(objective)
        self._objective = objective
        self._penalties = penalties
        self._tol = tol
        self._newton = ColumnNewton(objective, store, self.origin, len(penalties))
        self._is_outside = np.ones(objective.data.width, np.bool_)
        # By place: the latest fit, its proof, and the sizes of the slopes that the proof has found.
        self._fits: dict[int, Fit] = {}
        self._proofs: dict[int, Proof] = {}
        self._slopes: dict[int, Array] = {}
        self._is_complete: dict[int, bool] = {}

    def attempts(self, place: int, objective: Objective) -> Iterator[Proof]:
        for table in (self._fits, self._proofs, self._slopes, self._is_complete):
            table.pop(place - 3, None)
        if place in self._proofs and self._gap(place) <= self._tol:
            yield self._proofs[place]
        strictness = _SHARE_OF_TOL
        for _ in range(_MOST_DISAPPOINTMENTS):
            while True:
                was_rough = self._advance(place, objective, strictness * self._tol, strictness < _SHARE_OF_TOL)
                yield self._proofs[place]
                if self._is_complete[place] and not was_rough:
                    break
            strictness *= _STRICTER

    def evaluate(self, objective: Objective, weight: Array, bias: Array) -> Point:
        fit = self._newton.fit_at(objective, weight[self._newton.columns.features, 0], float(bias[0]))
        return Point(weight, bias, fit.trial.predictions, fit.trial.derivative, fit.value)

    def _gap(self, place: int) -> float:
        point, bound = self._proofs[place]
        return gap_between(self._objective, point.objective, bound.value) / (point.objective or 1.0)

    def _advance(self, first: int, objective: Objective, tol: float, is_retry: bool) -> bool:
        """Solve and prove a batch of penalties. Tell whether the first was only solved roughly."""
        last = min(first + _PENALTIES_IN_A_PASS, len(self._penalties))
        places = [
            first,
            *(each for each in range(first + 1, last) if each not in self._proofs or self._gap(each) > self._tol),
        ]
        places, is_rough = self._screened(places)
        objectives, duals = [objective.but(penalty=self._penalties[place]) for place in places], []
        for place, each in zip(places, objectives, strict=True):
            goal = max(tol, _ROUGH * (self._gap(place) if place in self._proofs else 1.0)) if is_rough else tol
            self._fits[place], own = self._fitted(place, each, goal, is_retry)
            duals.append(own)
        for place, bound, slope in zip(places, *bounds_together(objectives, duals), strict=True):
            self._proofs[place] = Proof(self._point(self._fits[place]), bound)
            self._slopes[place] = slope[:, 0]
            self._is_complete[place] = not ((abs(slope[:, 0]) > self._l1(place)) & self._is_outside).any()
        return is_rough

    def _screened(self, places: list[int]) -> tuple[list[int], bool]:
        """Add features for these penalties, or for as many of them as the set's growth allows. Return those places,
        and whether even the first has had to do without some that it needs."""
        data = self._objective.data
        if not self._is_outside.any():
            return places, False
        if not self._l1(places[0]) or data.counts.entries <= _FEW_ENTRIES:
            self._add(np.flatnonzero(self._is_outside))
            return places, False
        in_use = max((np.count_nonzero(fit.x) for fit in self._fits.values()), default=0)
        most = max(_FEWEST_NEW, int(_GROWTH * in_use)) * (1 + data.is_sparse)
        while True:
            pull = self._expected_pull(places)
            is_crowded = np.count_nonzero(pull > 1) > most
            if not is_crowded or len(places) == 1:
                break
            places = places[: len(places) // 2]
        features = np.flatnonzero(pull > (_ALONG_IF_SPARSE if data.is_sparse else _ALONG))
        if len(features) > most:
            features = np.sort(features[np.argpartition(pull[features], -most)[-most:]])
        if (pull[features] > _NEARLY).any():
            self._add(features)
        return places, bool(is_crowded)

    def _expected_pull(self, places: list[int]) -> Array:
        """Return each outside feature's largest slope over l1: as found, or as it extrapolates to the last place."""
        pulls = [abs(self._slopes[place]) / self._l1(place) for place in places if place in self._slopes]
        if (last := places[-1]) not in self._slopes:
            known = sorted(place for place in self._slopes if place < last)[-2:]
            slope = self._slopes[known[-1]] if known else self._slope_at_origin
            if len(known) == 2 and (fall := self._l1(known[0]) - self._l1(known[1])) > 0:
                slope = slope + (slope - self._slopes[known[0]]) * ((self._l1(known[1]) - self._l1(last)) / fall)
            pulls.append(abs(slope) / self._l1(last))
        return np.maximum.reduce(pulls) * self._is_outside  # type: ignore[no-any-return]

    @functools.cached_property
    def _slope_at_origin(self) -> Array:
        return self._objective.correlation(self.origin.derivative)[:, 0]  # type: ignore[no-any-return]

    def _add(self, features: Array) -> None:
        self._is_outside[features] = False
        self._newton.add(features)

    def _l1(self, place: int) -> float:
        numbers = self._penalties[place].as_elastic_net()
        assert numbers is not None
        return numbers.l1

    def _fitted(self, place: int, objective: Objective, tol: float, is_retry: bool) -> tuple[Fit, Array]:
        """Go on from the place's own last fit, or from the one before it, or from an extrapolation of two."""
        newton, origin = self._newton, self.origin
        near = self._fits.get(place) or self._fits.get(place - 1)
        near = near or Fit(
            np.empty(0), origin.bias[0], Trial(origin.predictions, origin.derivative, origin.objective), 0
        )
        near = near._replace(x=newton.padded(near.x), value=near.trial.loss + objective.penalty.value(near.x))
        x, bias = near.x, near.bias
        if place not in self._fits and (far := self._fits.get(place - 2)) is not None:
            penalties = self._penalties[place - 2 : place + 1]
            length = progress_beyond(*penalties, is_least_squares=objective.loss.has_constant_curvature)
            x, bias = x + length * (x - newton.padded(far.x)), bias + length * (bias - far.bias)
            x *= (x * near.x > 0) | (not self._l1(place))
        if not is_retry and (fit := newton.least_squares(objective, x, tol)) is not None:
            return fit, -fit.trial.derivative
        x, bias = newton.improved(objective, x, bias, tol)
        guess = near if x is near.x else newton.fit_at(objective, x, bias)
        return newton.minimise(objective, guess if guess.value < near.value else near, tol)

    def _point(self, fit: Fit) -> Point:
        weight = np.zeros((len(self._is_outside), 1))
        weight[self._newton.columns.features[: len(fit.x)], 0] = fit.x
        return Point(weight, np.array([fit.bias]), fit.trial.predictions, fit.trial.derivative, fit.value)
