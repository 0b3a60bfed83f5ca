"""One set-up for any number of solves on the same data: under several penalties, and on several folds."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from torch_erm_kernels.interface import Array

from .._core._chunks import evaluated
from .._core._objective import Objective, Start
from .._core._penalties import ElasticNet, Penalty, progress_beyond
from .._core._problem import Problem, objective_of, restated
from .._core._unpenalised import is_wide_open
from .._methods._path_choice import Kind, Shortcuts, kind_for
from .._methods._path_method import MOST_STEPS, Attempts
from .._methods.smooth._batched_folds import Fold
from ..losses._base import convex_stand_in
from ._checkpoint import Checkpoints
from ._memory import memory_limit
from ._report import Reporter, shortfall
from ._run import Run
from ._settings import Settings
from ._start import start_from
from ._view import View, undoes_small_offsets

# From this epoch on, a long solve gets a tight bound to show whenever its epochs have doubled.
_FIRST_INTERIM_PROOF = 8
# Through blocks, a proof costs several iterations.
_FIRST_INTERIM_PROOF_IN_BLOCKS = 64
# A convex stand-in is fitted to this accuracy, in at most so many epochs, with this share of a row's square as its l2.
_ROUGH_TOL = 1e-3
_ROUGH_EPOCHS = 100
_SLIGHT_RIDGE = 1e-10
# A shortcut that has had to hand over so many penalties in a row is given up.
_MOST_FAILURES = 2
# Another fold's solution has seen the held-out examples, which a looser solve might not forget.
_LOOSEST_GUIDED = 1e-4


class Course:
    """``fits`` says how often the penalties will be gone through, which decides how much set-up pays."""

    def __init__(self, problem: Problem, settings: Settings, penalties: list[Penalty], fits: int = 1) -> None:
        objective = objective_of(problem)
        self.settings = settings = settings.checked(objective, penalties)
        self._problem = problem
        self._store = None
        if settings.checkpoint is not None:
            with objective.ranks.together():
                self._store = Checkpoints(settings.checkpoint, settings.checkpoint_seconds, objective)
        # What serves the hardest penalty serves all: none comes first, and a quadratic one last.
        hardest = min(
            penalties, key=lambda each: (each.is_coercive, each.as_elastic_net() is not None, each.is_quadratic)
        )
        view, self._options = settings.prepared(objective.but(penalty=hardest))
        # One of a shortcut's epochs can be many steps, which would get round a low limit.
        is_open = settings.is_automatic and self._options.fits_whole and settings.max_epochs >= MOST_STEPS
        room = memory_limit(objective, settings.max_bytes) if is_open else 0.0
        kind = kind_for(view.objective, penalties, fits, room)
        if kind is Kind.COLUMN_PATH and settings.warm_start is not None:
            # The general method gains from a start, and the other shortcuts are quicker from none.
            kind = None
        if settings.sampler is None:
            view = view.centred(
                only_if_needed=kind is not None or undoes_small_offsets(view.objective, settings.method)
            )
        self.view = view
        self._guide: list[Start] = []
        self._shortcuts = None
        if kind is not None:
            self._shortcuts = Shortcuts(kind, view.objective.but(room=None), penalties, fits, self._solve_reduced)

    def expect(self, folds: list[Fold]) -> None:
        """Announce the folds that will be followed, with those very arrays of counts."""
        if self._shortcuts is not None:
            self._shortcuts.expect(folds, self.settings.tol)

    def follow(self, penalties: list[Penalty], counts: Array | None = None) -> Iterator[Run]:
        """Solve for each penalty in turn. ``counts`` says how often each example is to count, if not once."""
        settings, objective = self.settings, self.view.objective
        penalties, start = [self.view.own_penalty(penalty) for penalty in penalties], None
        if counts is not None:
            objective = objective.with_masses(objective.host_mass * counts)
        if settings.warm_start is not None:
            with objective.ranks.together():
                start = start_from(settings.warm_start, self.view)
        whole = objective.but(room=None)
        shortcut = self._shortcuts.build(whole, penalties, counts, settings.tol) if self._shortcuts else None
        trail: list[Run] = []
        # The last fold's solutions, under much the same penalties.
        guide, self._guide = self._guide if len(self._guide) == len(penalties) else [], []
        failures = 0
        for place, penalty in enumerate(penalties):
            # Each objective is made from the last, and so inherits what that has worked out.
            if shortcut is not None and failures < _MOST_FAILURES:
                whole = whole.but(penalty=penalty)
                run = self._by_shortcut(Attempts(shortcut, place, whole, None if place else start), whole)
            else:
                objective = objective.but(penalty=penalty)
                run = self._in_general(objective, _start_after(trail, objective, guide[: place + 1]) or start)
            with contextlib.closing(Reporter(objective.ranks, settings.logger, settings.progress)) as reporter:
                _drive(run, settings.max_epochs, reporter, self._store)
            failures = 0 if run.is_on_a_shortcut else failures + 1
            trail = [*trail[-1:], run]
            if counts is not None and shortcut is None and settings.tol <= _LOOSEST_GUIDED:
                self._guide.append(run.best)
            yield run

    def complaint(self, run: Run) -> str | None:
        """Return why a finished run has stopped short, if it has."""
        return None if run.standing.converged else shortfall(run, self.settings.method, self.settings.epochs_name)

    def _by_shortcut(self, attempts: Attempts, objective: Objective) -> Run:
        return Run(self._problem, self.view.showing(objective), "auto", self._options, attempts, self.settings.tol)

    def _in_general(self, objective: Objective, start: Start | None) -> Run:
        view, settings = self.view.showing(objective), self.settings
        # Any other start would have a part outside the span of the rows.
        start = None if is_wide_open(objective) else start
        return Run(self._problem, view, settings.method, self._options, start or self._robust_start(view), settings.tol)

    def _robust_start(self, view: View) -> Start | None:
        """Fit a convex stand-in roughly, for a loss that is flat far from the data, where any point is stationary."""
        objective, loss = view.objective, convex_stand_in(self._problem.loss)
        if loss is None:
            return None
        penalty = objective.penalty
        if penalty.is_zero:
            penalty = ElasticNet(l2=_SLIGHT_RIDGE * objective.mean_squared_norm + 1e-300)
        convex = View.identity(objective.but(loss=loss, penalty=penalty))
        run = Run(self._problem, convex, "auto", self._options._replace(sampler=None), None, _ROUGH_TOL)
        run.assess(thorough=False)
        while not run.is_over and run.epoch < _ROUGH_EPOCHS:
            run.advance(thorough=False)
        return run.best

    def _solve_reduced(
        self, objective: Objective, penalties: list[Penalty], tol: float
    ) -> Iterator[tuple[Start, Array]]:
        settings = Settings(tol=tol, seed=self.settings.seed, max_epochs=self.settings.max_epochs)
        course = Course(restated(self._problem, objective), settings, penalties)
        for run in course.follow(penalties):
            result, standing = run.result(), run.standing
            duals = -standing.best.derivative if standing.bound.duals is None else standing.bound.duals
            yield Start(result.weight.numpy().T, result.bias.numpy()), duals


def _start_after(trail: list[Run], objective: Objective, guide: list[Start]) -> Start | None:
    """Return the last solution or, if that is better, that moved on: as ``guide`` has moved, or as it did itself."""
    if not (trail and objective.loss.is_convex):
        return trail[-1].best if trail else None
    far, near = trail[0], trail[-1]
    length, moves = 1.0, guide[-2:]
    if not guide:
        length = progress_beyond(far.objective.penalty, near.objective.penalty, objective.penalty)
        moves = [far.best, near.best]
    if not length:
        return near.best
    weight, bias = (own + length * (new - old) for own, old, new in zip(near.best, *moves, strict=True))
    if not objective.penalty.is_quadratic:
        weight = objective.penalty.clipped(weight * (weight * moves[1].weight > 0))
    change = objective.penalty.value(near.best.weight) - near.objective.penalty.value(near.best.weight)
    is_better = evaluated(objective, weight, bias).objective < near.standing.best.objective + change
    return Start(weight, bias) if is_better else near.best


def _drive(run: Run, max_epochs: int, reporter: Reporter, store: Checkpoints | None) -> None:
    if store is None or not store.resume(run):
        run.assess(thorough=reporter.is_logged or max_epochs == 0)
        reporter.show(run)
    while not run.is_over and run.epoch < max_epochs:
        coming = run.epoch + 1
        first = _FIRST_INTERIM_PROOF_IN_BLOCKS if run.is_in_blocks else _FIRST_INTERIM_PROOF
        is_due = coming == max_epochs or (coming >= first and coming.bit_count() == 1)
        run.advance(thorough=reporter.is_logged or is_due)
        reporter.show(run)
        if store is not None:
            store.save_if_due(run)
    if store is not None:
        store.save(run)
