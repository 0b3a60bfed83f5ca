"""One set-up for any number of solves on the same data: under several penalties, and on several folds."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator

from torch_erm_kernels.interface import Array

from .._core._objective import Objective, Start
from .._core._penalties import ElasticNet, Penalty
from .._core._problem import Problem, objective_of, restated
from .._core._unpenalised import is_underdetermined
from .._methods._interface import Method
from .._methods._path_method import OnePenalty, PathMethod
from .._methods.direct._row_space import ReducedSolution
from ..losses._base import convex_stand_in
from ._build import PathMethods, build
from ._checkpoint import Checkpoints
from ._driver import Driver, Stage
from ._facts import facts_of
from ._plan import OPTIMIZERS, PATH_METHODS, Plan, plan
from ._presolve import Presolved, features_that_occur, restricted
from ._report import Reporter
from ._settings import Settings
from ._start import Solved, extrapolated_start, null_model_start, sdca_start, warm_start

# A convex stand-in is fitted to this accuracy, in at most so many epochs, with this share of a row's square as its l2.
_ROUGH_TOL = 1e-3
_ROUGH_EPOCHS = 100
_SLIGHT_RIDGE = 1e-10
# A path method that has had to hand over so many penalties in a row is given up.
_MOST_FAILURES = 2


class PathSolver:
    """Plans and presolves once. A single solve is a path of one penalty, and ``folds`` counts the paths to come."""

    def __init__(self, problem: Problem, settings: Settings, penalties: list[Penalty], folds: int = 1) -> None:
        objective = objective_of(problem)
        self.settings = settings = settings.checked(objective, penalties)
        self._problem = problem
        self._checkpoints = self._stored = None
        if settings.checkpoint is not None:
            with objective.ranks.together():
                self._checkpoints = Checkpoints(settings.checkpoint, settings.checkpoint_seconds, objective)
            self._stored = self._checkpoints.read()
        # A sampler has been made for the data as it stands.
        features = features_that_occur(objective) if settings.sampler is None else None
        penalties, used = restricted(penalties, features), objective.data.width if features is None else len(features)
        self._facts = facts_of(objective, settings, penalties, used, folds, self._stored is not None)
        self._plan = plan(self._facts)
        if self._checkpoints is not None and self._stored is not None and not settings.chooses_method:
            self._checkpoints.require_method(self._stored, _family(self._plan.methods[0]))
        self.presolved = Presolved(objective.on(settings.backend), self._plan.transforms, features)
        # A bound method would make a cycle, and keep the data until the collector runs.
        reduced = functools.partial(_reduced, problem, settings)
        self._path_methods = PathMethods(self.presolved.objective, penalties, folds, settings.tol, reduced)

    def solve(self, penalties: list[Penalty], counts: Array | None = None) -> Iterator[Driver]:
        """Yield each penalty's finished driver. ``counts`` says how often each example is to count, if not once."""
        objective, penalties = self.presolved.objective, restricted(penalties, self.presolved.features)
        name, start, path = self._plan.methods[0], self._warm_start(), None
        if counts is not None:
            objective = objective.with_sample_weights(objective.host_sample_weight * counts)
        if name in PATH_METHODS:
            path = self._path_methods.build(name, objective, penalties, counts)
        trail: list[Solved] = []
        failures, earlier = 0, None
        for place, penalty in enumerate(penalties):
            # Each objective is made from the last, and so inherits what that has worked out.
            objective = objective.replace(penalty=penalty)
            if path is not None and failures < _MOST_FAILURES:
                driver = self._by_path_method(name, path, place, objective, None if place else start)
                failures = failures + 1 if driver.has_handed_over else 0
            else:
                driver = self._by_own_plan(objective, trail, start, earlier)
            trail = [*trail[-1:], Solved(penalty, driver.incumbent.best)]
            earlier = driver.method
            yield driver

    def _by_path_method(
        self, name: str, path: PathMethod, place: int, objective: Objective, start: Start | None
    ) -> Driver:
        def stages() -> Iterator[Stage]:
            yield Stage(name, _family(name), lambda _, start: OnePenalty(path, place, objective, start))
            # SDCA would lose most of what the path method has reached.
            yield from self._stages(self._plan_for(objective, "newton"), objective)

        return self._run(stages(), objective, start, ())

    def _by_own_plan(
        self, objective: Objective, trail: list[Solved], start: Start | None, earlier: Method | None
    ) -> Driver:
        own = self._plan_for(objective, self.settings.method)
        if trail:
            start = extrapolated_start(objective.replace(chunk_bytes=own.chunk_bytes), trail[0], trail[-1])
        if is_underdetermined(objective):
            # Any other start would have a part outside the span of the rows.
            start = None
        route: tuple[str, ...] = ()
        if start is None and own.start is not None and self._stored is None:
            starts: dict[str, Callable[[Objective, int], Start | None]] = {
                "convex_start": functools.partial(_convex_start, self._problem, self.settings),
                "null_model_start": null_model_start,
                "sdca_start": sdca_start,
            }
            start = starts[own.start](objective, self.settings.fixed_seed)
            route = () if start is None else (own.start,)
        return self._run(self._stages(own, objective, earlier), objective, start, route)

    def _plan_for(self, objective: Objective, method: str) -> Plan:
        """Plan for one penalty alone, now that presolve and a fold's weights have set the rows' norms."""
        facts = dataclasses.replace(
            self._facts,
            penalty=objective.penalty,
            may_share_work=False,
            method=method,
            mean_squared_norm=objective.mean_squared_norm,
            dual_work=objective.dual_work,
        )
        return plan(facts)

    def _stages(self, own: Plan, objective: Objective, earlier: Method | None = None) -> Iterator[Stage]:
        for name in own.methods:
            builder = functools.partial(build, name, own, self._problem, objective, earlier)
            yield Stage(name, _family(name), builder)

    def _run(
        self, stages: Iterator[Stage], objective: Objective, start: Start | None, route: tuple[str, ...]
    ) -> Driver:
        settings, checkpoints = self.settings, self._checkpoints
        driver = Driver(self._problem, self.presolved, stages, settings)
        with contextlib.closing(Reporter(objective.ranks, settings.logger, settings.progress)) as reporter:
            if checkpoints is not None and self._stored is not None:
                driver.resume(checkpoints.snapshot_of(self._stored, self.presolved, objective))
            else:
                driver.begin(start, route, thorough=reporter.is_logged or settings.max_epochs == 0)
                reporter.show(driver)
            while not driver.is_over and driver.epoch < settings.max_epochs:
                if driver.step(thorough=reporter.is_logged):
                    reporter.show(driver)
                if checkpoints is not None and checkpoints.is_due():
                    checkpoints.save(driver.snapshot(), self.presolved)
            if checkpoints is not None:
                checkpoints.save(driver.snapshot(), self.presolved)
        return driver

    def _warm_start(self) -> Start | None:
        if self.settings.warm_start is None:
            return None
        with self.presolved.objective.ranks.together():
            return warm_start(self.settings.warm_start, self._problem, self.presolved)


def _convex_start(problem: Problem, settings: Settings, objective: Objective, seed: int) -> Start:
    """Fit a convex stand-in roughly, for a loss that is flat far from the data, where any point is stationary."""
    penalty = objective.penalty
    if penalty.is_zero:
        penalty = ElasticNet(l2=_SLIGHT_RIDGE * objective.mean_squared_norm + 1e-300)
    convex = objective.replace(loss=convex_stand_in(objective.loss), penalty=penalty)
    (driver,) = _nested(restated(problem, convex), settings, [penalty], _ROUGH_TOL, _ROUGH_EPOCHS)
    result = driver.result()
    return objective.own_start(Start(result.weight.T, result.bias))


def _reduced(
    problem: Problem, settings: Settings, objective: Objective, penalties: list[Penalty], tol: float
) -> Iterator[ReducedSolution]:
    for driver in _nested(restated(problem, objective), settings, penalties, tol, settings.max_epochs):
        result, duals = driver.result(), driver.incumbent.bound.duals
        start = objective.own_start(Start(result.weight.T, result.bias))
        yield ReducedSolution(start, -objective.evaluate(*start).derivative if duals is None else duals, result.route)


def _nested(problem: Problem, outer: Settings, penalties: list[Penalty], tol: float, epochs: int) -> Iterator[Driver]:
    settings = Settings(tol=tol, backend=outer.backend, seed=outer.seed, max_epochs=epochs, max_bytes=outer.max_bytes)
    return PathSolver(problem, settings, penalties).solve(penalties)


def _family(name: str) -> str:
    return name if name in OPTIMIZERS else "newton"
