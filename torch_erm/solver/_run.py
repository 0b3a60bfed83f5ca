"""One solve in progress: the optimizer, the best point and bound so far, and the decision to stop."""

from __future__ import annotations

import math
import time
from typing import Any

import torch

from .._duality import rounding_allowance
from .._problem import Problem
from ..errors import DivergenceError
from ..optim._defaults import steps_one_by_one
from ._auto import first_method, should_leave_dual
from ._methods import Options, build
from ._result import Record, Result
from ._start import Start


class Run:
    """The best point and the best bound may come from different epochs: their difference is still a true gap."""

    def __init__(self, problem: Problem, method: str, options: Options, start: Start | None, tol: float) -> None:
        self.problem, self.options, self.tol = problem, options, tol
        self.may_switch = method == "auto" and options.sampler is None and steps_one_by_one(problem, options.backend)
        self.history: list[Record] = []
        # The gaps that the iterates were thought to have, where the history has only those that were proved.
        self._estimates: list[float] = []
        # The first assessment sets it, or a checkpoint does.
        self.best: Start
        self.objective, self.dual = math.inf, -math.inf
        self.stationarity = self.first_stationarity = math.inf
        self.limit: str | None = None
        self._earlier_passes, self._began = 0.0, time.perf_counter()
        self._use(first_method(problem, options) if method == "auto" else method, start)

    @property
    def epoch(self) -> int:
        return len(self.history) - 1

    @property
    def gap(self) -> float:
        return self.optimizer._bound().assessment(self.objective, self.dual).gap

    @property
    def converged(self) -> bool:
        if self.problem.loss.is_convex:
            return self.gap <= self.tol * self.objective
        # With l2 this is the gap that a convex loss would have at the same gradient.
        l2 = self.problem.l2
        return self.stationarity <= (self.tol * l2 * self.objective if l2 else self.tol**2 * self.first_stationarity)

    def advance(self, thorough: bool) -> None:
        is_in_dual = self.may_switch and self.method == "sdca"
        if is_in_dual and should_leave_dual(self.problem, self._estimates, self.history[-1], self.tol):
            self._earlier_passes += self.optimizer.effective_passes
            self._use("newton", self.best)
        self.optimizer.epoch()
        self.assess(thorough)

    def assess(self, thorough: bool) -> None:
        """Take the optimizer's iterate into account, and add a record. Unless ``thorough``, the bound may be loose."""
        glance = self.optimizer._glance()
        is_close = glance.gap <= self.tol * glance.point.objective
        point, dual, gap = self.optimizer._proof(glance) if thorough or is_close else glance
        self._estimates.append(gap if is_close else glance.gap)
        objective = point.objective
        if not math.isfinite(objective):
            raise DivergenceError(f"the objective is {objective} after {self.epoch + 1} epochs of {self.method}.")
        self.dual = max(self.dual, dual)
        is_convex = self.problem.loss.is_convex
        # Near the optimum, rounding hides progress in the objective that the gradient still shows.
        if objective <= self.objective or not is_convex:
            self.best, self.objective = Start(point.weight.clone(), point.bias.clone()), objective
        if not is_convex:
            self.stationarity = self.optimizer._stationarity_at(point)
            if not self.history:
                self.first_stationarity = self.stationarity
        if self.converged:
            self._round_best()
        elif is_convex and objective - self.dual <= rounding_allowance(self.problem, objective) / 8:
            self.limit = str(point.weight.dtype)
        passes = self._earlier_passes + self.optimizer.effective_passes
        seconds = time.perf_counter() - self._began
        self.history.append(Record(self.epoch + 1, passes, seconds, self.objective, self.dual, self.gap))

    def result(self) -> Result:
        problem = self.problem
        if not self.converged:
            self._round_best()
            self.history[-1] = self.history[-1]._replace(objective=self.objective, gap=self.gap)
        return Result(
            weight=self.best.weight.T.contiguous().to(problem.dtype),
            bias=self.best.bias.to(problem.dtype),
            loss=problem.loss,
            classes=problem.classes,
            fit_intercept=problem.fit_intercept,
            objective=self.objective,
            gap=self.gap,
            converged=self.converged,
            stationarity=None if problem.loss.is_convex else self.stationarity,
            method=self.method,
            history=self.history,
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "estimates": self._estimates,
            "seed": self.options.seed,
            "optimizer": self.optimizer.state_dict(),
            "params": [param.clone() for param in self.optimizer._bound().params],
            "best": list(self.best),
            "numbers": [self.objective, self.dual, self.stationarity, self.first_stationarity, self._earlier_passes],
            "history": [list(record) for record in self.history],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.options = self.options._replace(seed=state["seed"])
        self._use(state["method"], None)
        self._estimates = state["estimates"]
        self.optimizer.load_state_dict(state["optimizer"])
        for param, stored in zip(self.optimizer._bound().params, state["params"], strict=True):
            param.copy_(stored)
        self.best = Start(*(tensor.to(self.problem.device) for tensor in state["best"]))
        self.objective, self.dual, self.stationarity, self.first_stationarity, self._earlier_passes = state["numbers"]
        self.history = [Record(*record) for record in state["history"]]
        self._began = time.perf_counter() - self.history[-1].seconds

    def _use(self, method: str, start: Start | None) -> None:
        self.method, self.optimizer = method, build(self.problem, method, self.options, start)

    def _round_best(self) -> None:
        """Round the best point to the precision in which it is returned, and make the objective that point's."""
        if self.best.weight.dtype == self.problem.dtype:
            return
        rounded = Start(*(tensor.to(self.problem.dtype).to(tensor.dtype) for tensor in self.best))
        if all(map(torch.equal, rounded, self.best)):
            return
        point = self.optimizer._bound().evaluate(*rounded)
        exact_gap = self.gap
        self.best, self.objective = rounded, point.objective
        if not self.converged and exact_gap <= 0.1 * self.gap:
            self.limit = str(self.problem.dtype)
