"""Mehrotra's interior-point method, for a piecewise linear loss on few features.

It takes a few dozen Hessians, however the columns are scaled and however weak the penalty is.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..._certificate._duality import best_bound
from ..._certificate._newton_bound import tight_bound
from ..._core._objective import Objective, Point, Start
from ..._core._unpenalised import MOST_FREE
from ..._support import _arrays
from ..._support._arrays import Values
from .._costs import Costs
from .._interface import Glance, Metrics, Proof
from ._complementarity import Kinks

# It is taken while a Hessian costs at most this many iterations of L-BFGS, or next to nothing.
_DEAREST_HESSIAN = 150
_NEXT_TO_NOTHING = 2e8
# The share of the way to the boundary that a step takes.
_STRIDE = 0.995
# An output rests while its barrier is below this share of the largest, or is lost in the rounding of its loss.
_RESTING = 1e-3
_LEAST_BARRIER = 1e-19
# From this barrier on, rounding matters. A bound is loose if it leaves so many times the barrier's gap.
_LATE = 1e-7
_LOOSE = 10


def suits_interior_point(objective: Objective) -> bool:
    tables = objective.penalty.tables(objective.data.width) if objective.loss.needs_smoothing else None
    if tables is None or tables.limits is not None or tables.groups is not None:
        return False
    if objective.has_free_weights:
        # The method of multipliers would seldom leave its proof enough examples on the kink.
        return objective.data.width <= MOST_FREE
    costs = Costs.of(objective)
    return costs.hessian(costs.num_rows) <= max(_DEAREST_HESSIAN * costs.iteration, _NEXT_TO_NOTHING)


class _Iterate(NamedTuple):
    """The weight with the bias as its last row, the losses' kinks, and an L1 term's. A step has this form too."""

    x: Values
    losses: Kinks
    weights: Kinks | None

    def moved(self, step: _Iterate, lengths: Values) -> _Iterate:
        weights = self.weights and step.weights and self.weights.moved(step.weights, lengths)
        return _Iterate(self.x + lengths[0] * step.x, self.losses.moved(step.losses, lengths), weights)


class _Equations(NamedTuple):
    """Newton's equations at an iterate: each active output's factor, and the kinks' stiffnesses and slopes."""

    factors: dict[int, Values]
    of_losses: Values
    of_weights: Values
    duals: Values
    slopes: Values


class InteriorPoint:
    """The losses are kinks in ``r = y - z``, with the dual values as their slopes. An L1 term is a kink in a weight.

    Each output has its own barrier and step lengths. The barrier of an example counts by its mass.
    """

    def __init__(self, objective: Objective, start: Start) -> None:
        self._objective = objective
        tables = objective.penalty.tables(objective.data.width)
        assert tables is not None
        self._kinked = objective.own(np.flatnonzero(tables.l1))
        self._l1 = objective.own(tables.l1[tables.l1 > 0, None])
        self._ridge = objective.own(tables.l2[:, None])
        self._has_ridge = bool(tables.l2.any())
        self._unit = unit = objective.residual_size
        self.iterations = 0
        # It has no use for a warm start, but reports it until it has done better.
        self._start = start
        self._targets = targets = objective.targets - (
            0.0 if objective.offset is None else objective.own(objective.offset)
        )
        self._predictions = objective.zeros(*targets.shape)
        self._low, self._high = (objective.terms.feasible(self._predictions + far) for far in (-1e30, 1e30))
        losses = Kinks.of(targets.clip(min=0) + unit, (-targets).clip(min=0) + unit, (self._high - self._low) / 2)
        # A weight's barrier counts as much as a typical example's.
        self._share = 1 / objective.data.counts.rows
        rooms = objective.zeros(len(self._l1), objective.num_outputs) + self._l1
        parts = unit * self._share / rooms
        weights = Kinks.of(parts, parts, rooms) if len(rooms) else None
        self._total_share = 2 + 2 * self._share * len(rooms)
        self._here = _Iterate(objective.zeros(objective.data.width + 1, objective.num_outputs), losses, weights)
        self._barrier = self._barrier_at(self._here)

    @property
    def passes(self) -> float:
        return float(self.iterations)

    def advance(self) -> None:
        here, barrier = self._here, self._barrier
        is_active = (barrier >= _RESTING * barrier.max()) & (barrier > _LEAST_BARRIER * self._unit)
        equations = self._equations(_arrays.places(is_active).tolist())
        trial = self._step(equations, None, None)
        goal = barrier * (self._barrier_at(here.moved(trial, self._lengths(trial, 1.0))) / barrier).clip(max=1) ** 3
        for_weights = here.weights.aim(goal * self._share, trial.weights) if here.weights and trial.weights else None
        step = self._step(equations, here.losses.aim(goal, trial.losses), for_weights)
        self._move_to(here.moved(step, self._lengths(step, _STRIDE) * is_active))
        self.iterations += 1

    def glance(self) -> Glance:
        gap = float(self._barrier.sum()) * self._total_share
        return Glance(self._point(gap), -math.inf, gap)

    def prove(self, glance: Glance) -> Proof:
        objective, point, duals = self._objective, glance.point, self._duals()
        bound = best_bound(objective, point, duals)
        if glance.gap < _LATE * point.objective and point.objective - bound.value > _LOOSE * glance.gap:
            curvature = _arrays.contiguous(self._here.losses.stiffness().T * objective.mass)
            tight = tight_bound(objective, point._replace(derivative=-duals), -objective.gradient(duals), curvature)
            bound = tight if tight is not None and tight.value > bound.value else bound
        return Proof(point, bound)

    def metrics(self) -> Metrics:
        return {"step_size": 1.0}

    def state_dict(self) -> dict[str, Any]:
        x, losses, weights = self._here
        arrays = x, *losses, *(weights or ())
        return {"interior": [_arrays.as_tensor(array) for array in arrays], "iterations": self.iterations}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "interior" not in state:
            # That of the method of multipliers, which version 1 holds, is of no use here.
            return
        if [each.shape for each in state["interior"]] != [each.shape for each in self.state_dict()["interior"]]:
            raise ValueError("the method's state has arrays of the wrong shapes.")
        x, *arrays = (_arrays.contiguous(self._objective.own(tensor)) for tensor in state["interior"])
        self._move_to(_Iterate(x, Kinks(*arrays[:2]), self._here.weights and Kinks(*arrays[2:])))
        self.iterations = state["iterations"]

    def _move_to(self, iterate: _Iterate) -> None:
        self._here = iterate
        self._predictions = self._predict(iterate.x)
        self._barrier = self._barrier_at(iterate)

    def _predict(self, x: Values) -> Values:
        return self._objective.predict(x[:-1], x[-1])

    def _duals(self) -> Values:
        # From the nearer end of its interval, a small dual value keeps its digits.
        headroom, footroom = self._here.losses.rooms
        return _arrays.namespace(headroom).where(footroom < headroom, self._low + footroom, self._high - headroom)

    def _point(self, gap: float) -> Point:
        """Return the iterate, with 0 for each weight that only the barrier keeps from it."""
        objective, (x, _, weights) = self._objective, self._here
        if not self.iterations:
            return objective.evaluate(*self._start)
        point = objective.evaluate(x[:-1], x[-1], self._predictions)
        if weights is None:
            return point
        # A weight's part in the penalty and its slope's distance from ±l1 have a product that tends to 0.
        sizes, distance = abs(x[self._kinked]), _arrays.namespace(x).minimum(*weights.rooms) / self._l1
        is_held = self._l1 * sizes > distance * point.objective
        # That never shows for a huge column, whose weight costs nothing. Its part in the predictions does.
        parts = sizes * objective.column_squares[self._kinked, None] ** 0.5
        weight = _arrays.copy(x[:-1])
        weight[self._kinked] *= is_held | (parts > self._unit * (gap / (point.objective or gap)) ** 0.25)
        return objective.evaluate(weight, x[-1])

    def _barrier_at(self, iterate: _Iterate) -> Values:
        total = self._objective.mean(iterate.losses.products())
        return (total if iterate.weights is None else total + iterate.weights.products().sum(0)) / self._total_share

    def _equations(self, outputs: list[int]) -> _Equations:
        objective, (x, losses, weights) = self._objective, self._here
        of_losses = losses.stiffness()
        of_weights, slopes = 0 * x[:-1], self._ridge * x[:-1]
        if weights is not None:
            of_weights[self._kinked] = weights.stiffness()
            slopes[self._kinked] += (weights.rooms[1] - weights.rooms[0]) / 2
        size, factors = objective.data.width + objective.fit_intercept, {}
        for output in outputs:
            hessian = objective.data.gram(objective.mass * of_losses[:, output])
            _arrays.diagonal_of(hessian)[:-1] += self._ridge[:, 0] + of_weights[:, output] + 1e-300
            factors[output] = _arrays.cholesky(hessian[:size, :size])
        return _Equations(factors, of_losses, of_weights, self._duals(), slopes)

    def _step(self, equations: _Equations, for_losses: Values, for_weights: Values) -> _Iterate:
        """Solve Newton's equations for these aims; without any, for products of 0.

        A kink's slope moves by its stiffness times ``r + Δr - aim[0] + aim[1]``.
        """
        x, losses, weights = self._here
        pull, push = self._targets - self._predictions, _arrays.copy(x[:-1])
        if for_losses is not None:
            pull = pull - for_losses[0] + for_losses[1]
        if for_weights is not None:
            push[self._kinked] += for_weights[1] - for_weights[0]
        step = 0 * x, equations.of_losses * pull, equations.of_weights * push
        # Late in the run the stiffnesses magnify the first round's rounding, which a second one takes out.
        for _ in range(1 + (for_losses is not None and float(self._barrier.min()) < _LATE * self._unit)):
            step = self._corrected(equations, *step)
        change, of_duals, of_slopes = step
        of_weights = weights and weights.step(0.0 if for_weights is None else for_weights, of_slopes[self._kinked])
        return _Iterate(change, losses.step(0.0 if for_losses is None else for_losses, of_duals), of_weights)

    def _corrected(
        self, equations: _Equations, change: Values, of_duals: Values, of_slopes: Values
    ) -> tuple[Values, Values, Values]:
        """Move ``x``, and the slopes with it, until the duals' correlation is the penalty's slope."""
        right = self._objective.gradient(equations.duals + of_duals)
        right[:-1] -= equations.slopes + self._ridge * change[:-1] + of_slopes
        more = self._objective.zeros(*right.shape)
        for output, factor in equations.factors.items():
            more[: len(factor), output] = _arrays.cholesky_solve(factor, right[: len(factor), output])
        of_duals = of_duals - equations.of_losses * self._predict(more)
        return change + more, of_duals, of_slopes + equations.of_weights * more[:-1]

    def _lengths(self, step: _Iterate, stride: float) -> Values:
        """Return each output's primal and dual length. An L2 term ties the two."""
        pairs = (self._here.losses, step.losses), (self._here.weights, step.weights)
        own = [_arrays.to_host(kinks.shortfall(change)) for kinks, change in pairs if kinks and change]
        largest = functools.reduce(np.maximum, self._objective.ranks.gather(functools.reduce(np.maximum, own)))
        largest = np.maximum(largest, largest[::-1]) if self._has_ridge else largest
        return self._objective.own(stride / np.maximum(largest, stride))
