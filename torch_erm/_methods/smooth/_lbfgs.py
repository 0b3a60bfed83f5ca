"""Preconditioned L-BFGS, the plan's general method for an L2 penalty or none.

The step is ``-H g``, with a Wolfe line search. ``H`` is the L-BFGS estimate of the inverse Hessian, built on a Hessian
from a sample of the rows, or on its diagonal where that is too large. With few features it is Newton's method.

Source: the two-loop recursion is as in ``torch.optim.LBFGS``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._core._objective import Objective, Start, Trial
from ..._core._unpenalised import is_underdetermined
from ..._support import _arrays
from ..._support._arrays import Values
from ...losses._base import ignores_common_shift
from .._costs import Costs
from .._curvature import is_stale
from .._line_search import Probe, wolfe_search
from .._second_order import SecondOrder
from ._lbfgs_memory import LBFGSMemory
from ._preconditioners import Centring, Diagonal, Factored, Preconditioner, Whitened

# The sample grows by this factor once the iterations have cost as much as the larger Hessian, and a few more.
_GROWTH = 4
_FREE_ITERATIONS = 5
# A preconditioner is checked once the iterations have cost this share of a Hessian, or this many have had a diagonal.
_SHARE_BEFORE_A_CHECK = 1 / 3
_DIAGONAL_ITERATIONS = 8
_OLDEST = 20
# A step far from 1 shows a poor model, as when a few examples have crossed a kink.
_SHORTEST_GOOD_STEP = 0.5
_LONGEST_GOOD_STEP = 2


@dataclass
class _Model:
    """A preconditioner, the curvatures that it was built from, and the iterations that it has served."""

    preconditioner: Preconditioner
    curvature: Values
    age: int = 0


class PreconditionedLBFGS(SecondOrder):
    """Newton's method where the Hessian is cheap, diagonally scaled L-BFGS where it is out of reach, and all between.

    The preconditioner is a Hessian for each output, from a sample of rows that costs about as much as an iteration.
    Whenever the iterations since the last one have cost more than a better one would, it is replaced.
    """

    def __init__(self, objective: Objective, start: Start, tol: float, seed: int) -> None:
        super().__init__(objective, start, tol)
        self._seed = seed
        self._costs = costs = Costs.of(objective)
        # With 0 rows, only the diagonal is used.
        self._stays_in_span = is_underdetermined(objective)
        self._rows = costs.first_rows if costs.affords_hessians and not self._stays_in_span else 0.0
        self._rows = costs.num_rows if self._rows and objective.knows_gram else self._rows
        self._ridge = objective.zeros(len(self.x), 1)
        self._ridge[:-1] = objective.penalty.strong_convexity
        self._pairs = LBFGSMemory()
        self._previous: tuple[Values, Values] | None = None
        self._model: _Model | None = None
        # The cost of the iterations since the sample last grew.
        self._effort = 0.0
        self._last_length = 1.0

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "rows": self._rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._rows = state["rows"]

    def _loss_has_changed(self) -> None:
        self._previous = None

    def _iterate(self) -> None:
        gradient = self._gradient() + self._ridge * self.x
        if self._previous is not None:
            self._pairs.add(self.x - self._previous[0], gradient - self._previous[1])
        self._previous = self.x, gradient
        preconditioner = self._current_model().preconditioner
        direction = self._pairs.apply(
            self._centred(-gradient), lambda vector: self._centred(preconditioner(vector)), rescale=not self._rows
        )
        slope = _arrays.dot(direction, gradient)
        if not slope < 0 or not self._search(direction, slope):
            self._start_afresh()

    def _decrement(self, gradient: Values) -> float:
        if self._model is None or not self._rows:
            return super()._decrement(gradient)
        return _arrays.dot(gradient, self._model.preconditioner(gradient)) / 2

    def _start_afresh(self) -> None:
        """Drop all that rounding may have spoilt."""
        self._forget_predictions()
        self._pairs.clear()
        self._previous = self._model = None
        self._effort = 0.0

    def _current_model(self) -> _Model:
        if self._stays_in_span:
            self._model = self._model or _Model(Centring(self.objective), self.objective.sample_weight)
            return self._model
        costs, model, rows = self._costs, self._model, self._rows
        if model is None:
            return self._new_model(self._smooth.curvatures(self._here()))
        model.age += 1
        self._effort += costs.iteration
        more = min(_GROWTH * rows or costs.fewest_rows, costs.num_rows)
        grows = more > rows and self._effort > _FREE_ITERATIONS * costs.iteration + costs.hessian(more)
        price = _SHARE_BEFORE_A_CHECK * costs.hessian(rows) if rows else _DIAGONAL_ITERATIONS * costs.iteration
        if not grows and (self.objective.loss.has_constant_curvature or model.age * costs.iteration < price):
            return model
        curvature = self._smooth.curvatures(self._here())
        was_good = _SHORTEST_GOOD_STEP < self._last_length < _LONGEST_GOOD_STEP
        stale = is_stale(self.objective, curvature, model.curvature, patience=float(was_good))
        if stale and rows:
            self._pairs.clear()
        if grows:
            self._rows = more
            self._effort = 0.0
        return self._new_model(curvature) if grows or stale or model.age >= _OLDEST else model

    def _new_model(self, curvature: Values) -> _Model:
        preconditioner: Preconditioner
        if self._rows >= self._costs.num_rows and self.objective.has_free_weights:
            preconditioner = Whitened(self.objective, curvature)
        elif self._rows:
            share = self._rows / self._costs.num_rows
            preconditioner = Factored(self.objective, curvature, share, self._seed + self.iterations)
        else:
            preconditioner = Diagonal(self.objective, curvature)
        self._model = _Model(preconditioner, curvature)
        return self._model

    def _centred(self, vector: Values) -> Values:
        # A shift that all classes share changes no probability, so only the penalty would ever undo it.
        if ignores_common_shift(self.objective.loss):
            vector -= vector.mean(1)[:, None]
        return vector

    def _search(self, direction: Values, first_slope: float) -> bool:
        """Move along ``direction``, if that descends. Trials need no pass over the data."""
        here, change = self._here(), self._predict(direction)
        ridge = self.objective.penalty.strong_convexity
        linear = ridge * _arrays.dot(direction[:-1], self.x[:-1])
        quadratic = ridge * _arrays.dot(direction[:-1], direction[:-1])
        weighted = change * self.objective.sample_weight[:, None]

        def probe_at(length: float) -> Probe[Trial]:
            trial = self._smooth.trial(here.predictions + (change if length == 1 else length * change))
            slope = self.objective.ranks.sum(_arrays.dot(trial.derivative, weighted))
            rise = trial.loss - here.loss + length * (linear + length * quadratic / 2)
            return Probe(length, rise, slope + linear + length * quadratic, trial)

        best = wolfe_search(probe_at, first_slope, noise=1e-14 * abs(here.loss))
        if best is not None:
            self._move_to(self.x + best.length * direction, best.trial)
            self._last_length = best.length
        return best is not None
