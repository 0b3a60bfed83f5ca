"""The driver: it runs the methods of a plan on one objective, and decides when to certify, hand over and stop."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from .._certificate._certify import certify_stored
from .._certificate._duality import Certificate
from .._certificate._gap import gap_between, stationarity
from .._core._chunks import evaluated
from .._core._objective import Evaluation, Iterate, Objective, Point, Start
from .._core._problem import Problem
from .._methods._interface import Estimate, Method, Progress, Status
from .._support import _arrays
from ..errors import DivergenceError
from ._checkpoint import Snapshot
from ._incumbent import Incumbent
from ._presolve import Presolved
from ._result import Record, Result
from ._settings import Settings
from ._unpenalised_incumbent import UnpenalisedIncumbent

# Rounding the weights is the limit once it accounts for all but this share of the gap.
_SHARE_BEFORE_ROUNDING = 0.1


class Stage(NamedTuple):
    """A method of the plan, yet to be built. ``family`` is its name as ``Result.method`` has it."""

    name: str
    family: str
    build: Callable[[Settings, Start | None], Method]


class Driver:
    """Call ``begin`` or ``resume``, and then ``step`` until it is over.

    Attributes:
        limit: The precision that puts ``tol`` out of reach, once one does.
        has_stalled: Whether that is known from a method's stall, and not from the gap.
    """

    stage: Stage
    method: Method
    incumbent: Incumbent
    _latest: Estimate
    # The best point as the user gets it, once it has been rounded.
    _rounded: Start

    def __init__(self, problem: Problem, presolved: Presolved, stages: Iterator[Stage], settings: Settings) -> None:
        self.settings = settings
        self.history: list[Record] = []
        self.limit: torch.dtype | None = None
        self.has_stalled = False
        self._problem = problem
        self._presolved = presolved
        self._stages = stages
        self._route: list[str] = []
        self._abandoned: list[str] = []
        # The gaps that the iterates were thought to have, where the history has only those that were certified.
        self._gaps: list[float] = []
        self._earlier_passes = 0.0
        self._began = time.perf_counter()

    @property
    def objective(self) -> Objective:
        return self.method.objective

    @property
    def epoch(self) -> int:
        return len(self.history) - 1

    @property
    def is_over(self) -> bool:
        incumbent = self.incumbent
        return incumbent.converged or self.limit is not None or (incumbent.has_no_optimum and incumbent.is_within_tol)

    @property
    def has_handed_over(self) -> bool:
        return bool(self._abandoned)

    @property
    def best(self) -> Start:
        return self.objective.own_start(Start(self.incumbent.best.weight, self.incumbent.best.bias))

    def begin(self, start: Start | None, route: tuple[str, ...], *, thorough: bool) -> None:
        """``route`` names what has made the start. Unless ``thorough``, a record's bound may be loose."""
        self._use(next(self._stages), start)
        self._route = [*route, self.stage.name]
        self._estimate()
        self.incumbent = self._new_incumbent(self._latest.point)
        if start is not None:
            self._measure_cold_start()
        self._record(thorough)

    def step(self, *, thorough: bool) -> bool:
        """Run one epoch and return ``True``, unless a stall ends the solve."""
        while (status := self.method.status(self._progress())) is not Status.GOING:
            if (fallback := next(self._stages, None)) is None:
                break
            self._hand_over(fallback)
        if status is Status.STALLED and self._ends_at_a_stall():
            return False
        self._route += [self.stage.name] * (self._route[-1] != self.stage.name)
        self.method.advance()
        self._estimate()
        # A long solve gets a tight bound to show whenever its epochs have doubled.
        epoch = self.epoch + 1
        is_due = epoch >= self.method.first_interim_certificate and epoch.bit_count() == 1
        self._record(thorough or is_due or epoch == self.settings.max_epochs)
        return True

    def result(self) -> Result:
        problem, incumbent = self._problem, self.incumbent
        if not incumbent.is_certified:
            self._certify()
        if not incumbent.converged:
            self._round_best()
        history = [self._borne_out(record) for record in self.history[:-1]]
        history.append(last := Record(*self.history[-1][:3], incumbent.best.objective, incumbent.dual, incumbent.gap))
        weight, bias = _arrays.as_tensor(self._rounded.weight.T), _arrays.as_tensor(self._rounded.bias)
        if problem.device.type != "cpu":
            weight, bias = weight.to(problem.device), bias.to(problem.device)
        l1, l2 = self.objective.penalty.strengths
        return Result(
            weight=weight,
            bias=bias,
            loss=problem.loss,
            classes=problem.classes,
            fit_intercept=problem.fit_intercept,
            is_multilabel=problem.is_multilabel,
            feature_names=problem.feature_names,
            objective=last.objective,
            gap=last.gap,
            converged=incumbent.converged,
            stationarity=None if incumbent.is_certifiable else incumbent.stationarity,
            method=self.stage.family,
            route=(*self._presolved.route, *self._route, *self.method.inner_route),
            history=history,
            ran_on=str(self.objective.sample_weight_tensor.device),
            l1=l1,
            l2=l2,
        )

    def snapshot(self) -> Snapshot:
        incumbent = self.incumbent
        return Snapshot(
            method=self.stage.family,
            algorithm=self.stage.name,
            state=self.method.state_dict(),
            route=self._route,
            abandoned=self._abandoned,
            seed=self.settings.fixed_seed,
            best=self.best,
            objective=incumbent.best.objective,
            duals=incumbent.bound.duals,
            is_strongly_regularised=incumbent.is_strongly_regularised,
            first_stationarity=incumbent.first_stationarity,
            gaps=self._gaps,
            history=self.history,
        )

    def resume(self, stored: Snapshot) -> None:
        """Go on from a checkpoint. Its objective and its bound are worked out again from the data at hand."""
        self.settings = dataclasses.replace(self.settings, seed=stored.seed)
        stages = list(self._stages)
        self._stages = iter([each for each in stages[:-1] if each.name not in stored.abandoned] + stages[-1:])
        self._use(next(self._stages), stored.best)
        self._earlier_passes = stored.history[-1].passes
        # Any other method goes on from the best point alone.
        if stored.state is not None and stored.algorithm == self.stage.name:
            self.method.load_state_dict(stored.state)
            self._earlier_passes -= self.method.passes
        self._route, self._abandoned = stored.route, stored.abandoned
        self._gaps, self.history = stored.gaps, stored.history
        self._began = time.perf_counter() - self.history[-1].seconds
        best = evaluated(self.objective, *stored.best)
        self.incumbent = self._new_incumbent(best)
        self.incumbent.is_strongly_regularised = stored.is_strongly_regularised
        self.incumbent.first_stationarity = stored.first_stationarity
        self._take(certify_stored(self.objective, best, stored.duals))
        if not self.is_over:
            self._estimate()
            self._certify()

    def _use(self, stage: Stage, start: Start | None) -> None:
        self.stage = stage
        self.method = stage.build(self.settings, start)

    def _hand_over(self, stage: Stage) -> None:
        self._abandoned.append(self.stage.name)
        self._route += [*self.method.inner_route, stage.name]
        self._earlier_passes += self.method.passes
        self._use(stage, self.best)
        self.incumbent.go_on_with(self.objective)
        self._estimate()

    def _new_incumbent(self, point: Evaluation | Iterate) -> Incumbent:
        kind = UnpenalisedIncumbent if self.objective.has_free_weights else Incumbent
        return kind(self.objective, self.settings.tol, point)

    def _progress(self) -> Progress:
        best, dual, tol = self.incumbent.best, self.incumbent.dual, self.settings.tol
        return Progress(self._latest, self._gaps, best, dual, tol, self.incumbent.is_strongly_regularised)

    def _estimate(self) -> None:
        self._latest = self.method.estimate()
        if not math.isfinite(value := self._latest.point.objective):
            raise DivergenceError(f"the objective is {value} after {self.epoch + 1} epochs of {self.stage.family}.")

    def _record(self, thorough: bool) -> None:
        incumbent, gap = self.incumbent, self._latest.gap
        if incumbent.is_worth_certifying(self._latest):
            gap = self._certify().excess
        elif thorough:
            self._certify()
        else:
            incumbent.take_estimate(self._latest)
        self._gaps.append(gap)
        work = self._earlier_passes + self.method.passes, time.perf_counter() - self._began
        self.history.append(Record(self.epoch + 1, *work, incumbent.best.objective, incumbent.dual, incumbent.gap))

    def _certify(self) -> Certificate:
        certificate = self._latest.certificate or self.method.certify(self._latest)
        self._take(certificate)
        return certificate

    def _take(self, certificate: Certificate) -> None:
        incumbent = self.incumbent
        incumbent.take_certificate(certificate)
        if incumbent.converged:
            self._round_best()
        elif incumbent.is_down_to_rounding and not incumbent.is_within_tol:
            self.limit = self.objective.sample_weight_tensor.dtype

    def _ends_at_a_stall(self) -> bool:
        if not self.incumbent.is_certified:
            self._certify()
        if not (self.is_over or self.incumbent.is_within_tol):
            self.limit = self.objective.sample_weight_tensor.dtype
            self.has_stalled = True
        return self.is_over

    def _measure_cold_start(self) -> None:
        """Without a gap or a ridge, progress is relative to the start, and a warm one may have none left to make."""
        objective = self.objective
        if not (self.incumbent.is_certifiable or objective.penalty.strong_convexity):
            points = (evaluated(objective, *start) for start in (objective.cold_start(), self.best))
            cold, warm = (stationarity(objective, point, objective.gradient_at(point)) for point in points)
            self.incumbent.first_stationarity = cold or warm

    def _round_best(self) -> None:
        """Round the best point to the precision in which it is returned, and make the objective that point's."""
        incumbent, objective, dtype = self.incumbent, self.objective, self._problem.dtype
        incumbent.shorten()
        exact, exact_gap = incumbent.evaluation(), incumbent.gap
        # The copy is laid out as a result's weight is.
        weight = _arrays.copy(objective.penalty.clipped(_arrays.in_precision(exact.weight, dtype)).T).T
        users = self._presolved.backward(Start(weight, exact.bias))
        self._rounded = users._replace(bias=_arrays.copy(_arrays.in_precision(users.bias, dtype)))
        if dtype == objective.sample_weight_tensor.dtype and users.bias is exact.bias:
            return
        weight, bias = self._presolved.forward(self._rounded)
        has_moved = bool((weight != exact.weight).any())
        if not has_moved and bool((bias == exact.bias).all()):
            return
        if has_moved or not isinstance(exact, Point):
            incumbent.replace_best(self.method.evaluate(Start(weight, bias)))
        else:
            incumbent.replace_best(objective.evaluate(weight, bias, exact.predictions + (bias - exact.bias)))
        if not incumbent.converged and exact_gap <= _SHARE_BEFORE_ROUNDING * incumbent.gap < math.inf:
            self.limit = dtype

    def _borne_out(self, record: Record) -> Record:
        """Return the record, with no better a bound than the last certificate's, and no objective below that."""
        dual = self.incumbent.dual
        if record.dual <= dual <= record.objective:
            return record
        value, dual = max(record.objective, dual), min(record.dual, dual)
        return record._replace(objective=value, dual=dual, gap=gap_between(self.objective, value, dual))
