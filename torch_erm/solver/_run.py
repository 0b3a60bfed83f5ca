"""One solve in progress: the method, what it has reached, and the decision to stop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import torch

from .._certificate._duality import best_bound, gap_between, rounding_allowance, stationarity
from .._core._chunks import evaluated
from .._core._objective import Point, Start
from .._core._problem import Problem, restated
from .._methods._interface import Glance, Method, Proof
from .._methods._path_method import Attempts
from .._methods._stall import Stall
from .._methods.chunked._base import InBlocks
from .._support import _arrays
from .._support._arrays import Values
from ..errors import DivergenceError
from ..optim._as_methods import DualEpochs
from ..optim._defaults import steps_one_by_one
from ._auto import first_method, should_leave_dual
from ._free_standing import FreeStanding
from ._methods import Options, build
from ._result import Record, Result
from ._standing import Standing
from ._view import View

# Rounding the weights is the limit once it accounts for all but this share of the gap.
_SHARE_BEFORE_ROUNDING = 0.1
# A smaller fall in the objective, in its roundings, is no progress.
_ROUNDINGS = 1e3


class ForeignStateError(ValueError):
    """Stored state does not fit the data."""


class Run:
    """``limit`` names the precision that puts ``tol`` out of reach, once one does."""

    def __init__(
        self, problem: Problem, view: View, method: str, options: Options, start: Start | Attempts | None, tol: float
    ) -> None:
        self.view = view
        self.objective = view.objective
        self.problem = restated(problem, view.objective)
        self._dtype = problem.dtype
        self._device = problem.device
        self.options = options
        self.tol = tol
        self.is_automatic = method == "auto" and options.sampler is None
        self.history: list[Record] = []
        self.limit: torch.dtype | None = None
        self.has_stalled = False
        # The first assessment sets it, or a checkpoint does.
        self.standing: Standing
        # The gaps that the iterates were thought to have, where the history has only those that were proved.
        self._estimates: list[float] = []
        self._stall = Stall()
        # The user's bias, once the best point has been rounded.
        self._returned_bias: Values = None
        self._is_warm = isinstance(start, Start)
        self._earlier_passes = 0.0
        self._began = time.perf_counter()
        self.method: Method
        if isinstance(start, Attempts):
            self.method_name = "newton"
            self.method = start
        else:
            self._use(first_method(self.problem, options) if method == "auto" else method, start)

    @property
    def epoch(self) -> int:
        return len(self.history) - 1

    @property
    def is_over(self) -> bool:
        standing = self.standing
        return standing.converged or self.limit is not None or (standing.has_no_optimum and standing.is_within_tol)

    @property
    def is_in_blocks(self) -> bool:
        return isinstance(self.method, InBlocks)

    @property
    def is_on_a_shortcut(self) -> bool:
        return isinstance(self.method, Attempts)

    @property
    def best(self) -> Start:
        return Start(self.standing.best.weight, self.standing.best.bias)

    def advance(self, thorough: bool) -> None:
        if isinstance(self.method, DualEpochs):
            if self.standing.is_faint and self.objective.loss.needs_smoothing:
                self.method.hold_intercept_at(self.best.bias)
            elif self._should_leave_dual():
                self._earlier_passes += self.method.passes
                self._use("newton", self.best)
        elif isinstance(self.method, InBlocks | Attempts) and self.options.fits_whole and self.method.is_spent:
            self._earlier_passes += self.method.passes
            self._go_on_with_whole_arrays()
        self.method.advance()
        self.assess(thorough)

    def assess(self, thorough: bool) -> None:
        """Take the method's iterate into account, and add a record. Unless ``thorough``, the bound may be loose."""
        glance = self._glance()
        if not self.history:
            self.standing = self._standing_at(glance.point)
            self._measure_cold_start()
        is_close = self.standing.is_worth_proving(glance)
        is_stalled = self.method_name == "newton" and self._is_stalled(glance)
        self._estimates.append(glance.gap)
        if thorough or is_close or is_stalled:
            proof = self.method.prove(glance)
            self._establish(proof)
            if is_stalled and not self.is_over and not self.standing.is_within_tol:
                self.limit = self.objective.mass_tensor.dtype
                self.has_stalled = True
            if is_close:
                self._estimates[-1] = proof.point.objective - proof.bound.value
        else:
            self.standing.note(glance)
        standing, passes = self.standing, self._earlier_passes + self.method.passes
        seconds = time.perf_counter() - self._began
        self.history.append(
            Record(self.epoch + 1, passes, seconds, standing.best.objective, standing.dual, standing.gap)
        )

    def result(self) -> Result:
        problem, standing = self.problem, self.standing
        if not standing.is_proved:
            self._establish(self.method.prove(self._glance()))
        if not standing.converged:
            self._round_best()
        history = [self._borne_out(record) for record in self.history[:-1]]
        history.append(Record(*self.history[-1][:3], standing.best.objective, standing.dual, standing.gap))
        return Result(
            weight=self._returned(self.view.widened(_arrays.in_precision(standing.best.weight, self._dtype))),
            bias=self._returned(_arrays.copy(_arrays.in_precision(self._returned_bias, self._dtype))),
            loss=problem.loss,
            classes=problem.classes,
            fit_intercept=problem.fit_intercept,
            is_multilabel=problem.is_multilabel,
            objective=standing.best.objective,
            gap=history[-1].gap,
            converged=standing.converged,
            stationarity=None if standing.is_provable else standing.stationarity,
            method=self.method_name,
            history=history,
            ran_on=str(problem.device),
            l1=problem.l1,
            l2=problem.l2,
        )

    def state_dict(self) -> dict[str, Any]:
        standing = self.standing
        return {
            "method": self.method_name,
            "estimates": self._estimates,
            "on_host": self.objective.data.on_host,
            "seed": self.options.seed,
            "state": self.method.state_dict(),
            "best": [_arrays.as_tensor(part).clone() for part in self.best],
            "view": self.view.name,
            "features": None if self.view.features is None else torch.from_numpy(self.view.features),
            "users_bias": _arrays.as_tensor(self.view.users_bias(self.best)).clone(),
            "objective": standing.best.objective,
            "duals": standing.stored_bound().duals,
            "is_faint": standing.is_faint,
            "first_stationarity": standing.first_stationarity,
            "earlier_passes": self._earlier_passes,
            "history": [list(record) for record in self.history],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a checkpoint. Its objective and its bound are worked out again from the data at hand."""
        objective = self.objective
        is_same_view = state["view"] == self.view.name
        weight, bias = self._stored_best(state, is_same_view)
        duals = [] if state["duals"] is None else [_arrays.contiguous(objective.own(state["duals"]))]
        if any(each.shape != (objective.num_examples, objective.num_outputs) for each in duals):
            raise ForeignStateError
        best = evaluated(objective, weight, bias)
        slack = 1e-6 * abs(best.objective) + rounding_allowance(objective, best.objective)
        if state["digest"] is None and not abs(best.objective - state["objective"]) <= slack:
            raise ForeignStateError
        self.options = self.options._replace(seed=state["seed"])
        # In other variables, as of version 1 or of the data in another form, the method goes on from the best point.
        # So it does on another kind of device, where it has another sampler, and "auto" may choose another method.
        has_moved = state.get("on_host", True) != objective.data.on_host
        name = self.method_name if has_moved and self.is_automatic else state["method"]
        has_state = is_same_view and not has_moved
        self._use(name, None if has_state and name != "newton" else Start(weight, bias))
        if has_state:
            self.method.load_state_dict(state["state"])
        self._estimates = state["estimates"]
        self._earlier_passes = state["earlier_passes"]
        self.history = [Record(*record) for record in state["history"]]
        self._began = time.perf_counter() - self.history[-1].seconds
        self.standing = self._standing_at(best)
        self.standing.is_faint = state["is_faint"]
        self.standing.first_stationarity = state["first_stationarity"]
        duals = [] if self.is_in_blocks else duals
        self._establish(Proof(best, best_bound(objective, best, *duals)))
        if not self.is_over and not duals:
            self._establish(self.method.prove(self._glance()))

    def _stored_best(self, state: dict[str, Any], is_same_view: bool) -> Start:
        view, k = self.view, self.objective.num_outputs
        weight, bias = state["best"][0], state["best"][1] if is_same_view else state["users_bias"]
        features = state["features"]
        if (weight.shape, bias.shape) != ((view.width if features is None else len(features), k), (k,)):
            raise ForeignStateError
        if not is_same_view:
            wide = weight if features is None else weight.new_zeros(view.width, k).index_copy_(0, features, weight)
            weight = view.kept(wide)
        start = Start(*(_arrays.contiguous(self.objective.own(tensor)) for tensor in (weight, bias)))
        return start if is_same_view else start._replace(bias=view.own_bias(start))

    def _standing_at(self, point: Point) -> Standing:
        objective = self.objective
        if not objective.has_free_weights:
            return Standing(objective, self.tol, point)
        is_cold = not (self._is_warm or self.history or point.weight.any())
        return FreeStanding(
            objective, self.tol, point, point if is_cold else evaluated(objective, *objective.cold_start())
        )

    def _use(self, name: str, start: Start | None) -> None:
        self.method_name = name
        self.method = build(self.problem, name, self.options, start, self.tol)

    def _should_leave_dual(self) -> bool:
        may_switch = self.is_automatic and steps_one_by_one(self.problem, self.options.backend)
        return may_switch and should_leave_dual(self.objective, self._estimates, self.history[-1], self.tol)

    def _go_on_with_whole_arrays(self) -> None:
        self.objective = objective = self.objective.but(room=None)
        self.problem = restated(self.problem, objective)
        start = Start(*(_arrays.contiguous(objective.own(part)) for part in self.best))
        self.standing.go_on_with(objective, objective.evaluate(*start))
        self._stall = Stall()
        self._use("newton", start)

    def _is_stalled(self, glance: Glance) -> bool:
        if isinstance(self.method, InBlocks):
            return self.method.is_spent and not self.options.fits_whole and self.method.has_stalled
        if self.is_on_a_shortcut:
            return False
        value = glance.point.objective
        noise = _ROUNDINGS * self.objective.epsilon * abs(value)
        # Without a gap there is only the objective to go by.
        return self._stall.note(value, glance.gap, noise) and math.isfinite(glance.gap)

    def _glance(self) -> Glance:
        glance = self.method.glance()
        if not math.isfinite(value := glance.point.objective):
            raise DivergenceError(f"the objective is {value} after {self.epoch + 1} epochs of {self.method_name}.")
        return glance

    def _measure_cold_start(self) -> None:
        """Without a gap or a ridge, progress is relative to the start, and a warm one may have none left to make."""
        objective = self.objective
        if self._is_warm and not (self.standing.is_provable or objective.penalty.strong_convexity):
            points = (evaluated(objective, *start) for start in (objective.cold_start(), self.best))
            measures = (stationarity(objective, point, objective.gradient_at(point)) for point in points)
            cold, warm = measures
            self.standing.first_stationarity = cold or warm

    def _establish(self, proof: Proof) -> None:
        standing = self.standing
        standing.establish(proof)
        if standing.converged:
            self._round_best()
        elif standing.is_down_to_rounding and not standing.is_within_tol:
            self.limit = self.objective.mass_tensor.dtype

    def _round_best(self) -> None:
        """Round the best point to the precision in which it is returned, and make the objective that point's."""
        self.standing.shorten()
        standing, view, exact = self.standing, self.view, self.standing.best
        if self._dtype == self.objective.mass_tensor.dtype and not view.shifts_bias:
            self._returned_bias = exact.bias
            return
        weight = self._rounded(exact.weight, self.objective.penalty.clipped)
        self._returned_bias = self._rounded(view.users_bias(Start(weight, exact.bias)))
        bias = view.own_bias(Start(weight, self._returned_bias))
        has_moved = weight is not exact.weight and bool((weight != exact.weight).any())
        if not has_moved and bool((bias == exact.bias).all()):
            return
        exact_gap = standing.gap
        if has_moved or exact.predictions is None:
            evaluate = self.method.shortcut.evaluate if isinstance(self.method, Attempts) else evaluated
            standing.replace_best(evaluate(self.objective, weight, bias))
        else:
            standing.replace_best(self.objective.evaluate(weight, bias, exact.predictions + (bias - exact.bias)))
        if not standing.converged and exact_gap <= _SHARE_BEFORE_ROUNDING * standing.gap < math.inf:
            self.limit = self._dtype

    def _rounded(self, values: Values, allowed: Callable[[Values], Values] = lambda values: values) -> Values:
        rounded = _arrays.in_precision(values, self._dtype)
        return values if rounded is values else self.objective.own(allowed(rounded))

    def _returned(self, values: Values) -> torch.Tensor:
        tensor = _arrays.as_tensor(values)
        return tensor if tensor.is_cpu and self._device.type == "cpu" else tensor.to(self._device)

    def _borne_out(self, record: Record) -> Record:
        """Return the record, with no better a bound than the last proof's, and no objective below that."""
        dual = self.standing.dual
        if record.dual <= dual <= record.objective:
            return record
        value, dual = max(record.objective, dual), min(record.dual, dual)
        return record._replace(objective=value, dual=dual, gap=gap_between(self.objective, value, dual))
