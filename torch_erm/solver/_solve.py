"""The driver."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from torch_erm_kernels import get_backend
from torch_erm_kernels.cpu.threads import one_thread_a_core

from .. import _checks
from .._files import FilePath
from .._logging import TensorBoardLogger
from .._loss import convex_stand_in
from .._model import LinearModel
from .._objective import Start
from .._penalties import ElasticNet
from .._problem import Problem, objective_of, restated
from ..errors import ConvergenceWarning
from ..samplers._base import BaseSampler
from ._auto import suits_the_host
from ._checkpoint import Checkpoints
from ._memory import memory_limit, room_for_blocks, whole_arrays_fit
from ._methods import METHODS, Options
from ._report import Reporter, shortfall
from ._result import Result
from ._run import Run
from ._start import start_from
from ._view import View, features_that_occur

# From this epoch on, a long solve gets a tight bound to show whenever its epochs have doubled.
_FIRST_INTERIM_PROOF = 8
# Through blocks, a proof costs several iterations.
_FIRST_INTERIM_PROOF_IN_BLOCKS = 64
# A convex stand-in is fitted to this accuracy, in at most so many epochs, with this share of a row's square as its l2.
_ROUGH_TOL = 1e-3
_ROUGH_EPOCHS = 100
_SLIGHT_RIDGE = 1e-10


def solve(
    problem: Problem,
    *,
    tol: float = 1e-6,
    method: str = "auto",
    backend: str = "auto",
    seed: int | None = None,
    max_epochs: int = 2000,
    sampler: BaseSampler | None = None,
    warm_start: LinearModel | None = None,
    logger: TensorBoardLogger | None = None,
    progress: bool = False,
    checkpoint: FilePath | None = None,
    checkpoint_seconds: float = 60.0,
    max_bytes: int | None = None,
) -> Result:
    """Minimise the problem's objective until a duality gap proves a relative error of at most ``tol``.

    If it has to stop short, it warns with a ``ConvergenceWarning``, and the result's gap is still true.

    Args:
        method: ``"auto"`` chooses from the data's shape and the progress that it sees. The others are ``"sdca"``,
            ``"adasdca"``, ``"adasdca+"``, ``"dfsdca"``, ``"coordinate_descent"`` and ``"newton"``.
        backend: ``"numba"``, ``"triton"`` or ``"torch"``; by default, the one for the data's device.
        seed: ``None`` follows ``torch.manual_seed``.
        sampler: Replaces the method's own sampling.
        warm_start: An earlier result or model of the same shape to start from.
        logger: Records every epoch.
        progress: Whether to show a progress bar.
        checkpoint: A folder in which the solve is saved every ``checkpoint_seconds``. If it already holds a checkpoint,
            the solve goes on from there.
        max_bytes: The most working memory that the solve may need. The default is the machine's memory.
    """
    result, complaint = solve_quietly(
        problem,
        tol=tol,
        method=method,
        backend=backend,
        seed=seed,
        max_epochs=max_epochs,
        sampler=sampler,
        warm_start=warm_start,
        logger=logger,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
        max_bytes=max_bytes,
    )
    if complaint is not None:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
    return result


@one_thread_a_core()
def solve_quietly(
    problem: Problem,
    *,
    tol: float,
    method: str,
    seed: int | None,
    max_epochs: int,
    warm_start: LinearModel | None,
    progress: bool,
    backend: str = "auto",
    sampler: BaseSampler | None = None,
    logger: TensorBoardLogger | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_seconds: float = 0.0,
    max_bytes: int | None = None,
    epochs_name: str = "max_epochs",
) -> tuple[Result, str | None]:
    """Do the work of ``solve``. In place of a warning, return why it stopped short, in the caller's terms."""
    objective = objective_of(problem)
    with objective.ranks.together():
        tol, max_epochs = _checks.real("tol", tol), _checks.integer(epochs_name, max_epochs, 0)
        get_backend(backend, problem.device)
        _checks.choice("method", method, METHODS)
        if sampler is not None and method not in ("auto", "sdca", "dfsdca", "coordinate_descent"):
            raise ValueError(f"method={method!r} takes no sampler.")
        if objective.penalty == ElasticNet() and problem.loss.is_convex:
            raise ValueError("solve needs l2 > 0 or l1 > 0: with no penalty at all, no gap can prove its accuracy.")
        if logger is not None and not isinstance(logger, TensorBoardLogger):
            raise TypeError(f"logger must be a TensorBoardLogger, got {type(logger).__name__}.")
        options = Options(backend, _checks.seed_or_default(seed), sampler)
        limit = memory_limit(objective, max_bytes)
        store = None if checkpoint is None else Checkpoints(checkpoint, checkpoint_seconds, objective)
    given = {"checkpoint": store is not None, "warm_start": warm_start is not None, "sampler": type(sampler).__name__}
    objective.ranks.require_agreement(tol=tol, method=method, backend=backend, max_epochs=max_epochs, **given)
    if method == backend == "auto" and sampler is None and suits_the_host(objective):
        objective = objective.on_the_host()
    # A sampler has been made for the data as it stands.
    features = features_that_occur(objective) if sampler is None else None
    objective, used = objective.on(backend), problem.num_features if features is None else len(features)
    options = options._replace(fits_whole=whole_arrays_fit(objective, used, limit))
    may_use_blocks = method in ("auto", "newton") and sampler is None
    objective = objective.but(room=room_for_blocks(objective, used, limit, may_use_blocks=may_use_blocks))
    view = View.of(objective, features, method) if sampler is None else View.identity(objective)
    with objective.ranks.together():
        start = None if warm_start is None else start_from(warm_start, view)
    run = Run(problem, view, method, options, start or _robust_start(problem, view, options), tol)
    with contextlib.closing(Reporter(objective.ranks, logger, progress)) as reporter:
        _drive(run, max_epochs, reporter, store)
    result = run.result()
    return result, None if result.converged else shortfall(run, method, epochs_name)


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


def regularization_path(
    problem: Problem, *, l2: Iterable[float] | None = None, l1: Iterable[float] | None = None, **options: Any
) -> list[Result]:
    """Solve the problem for each value of ``l2``, of ``l1``, or of both in step, each time from the last solution.

    Start with the strongest penalty. ``options`` go to ``solve``.
    """
    objective = objective_of(problem)
    given = {
        name: _checks.non_negative_vector(name, list(values) if isinstance(values, Iterator) else values).tolist()
        for name, values in (("l2", l2), ("l1", l1))
        if values is not None
    }
    if len({len(values) for values in given.values()}) != 1:
        raise ValueError("give l2 or l1, or as many values of the one as of the other.")
    if options.get("checkpoint") is not None:
        raise ValueError("a checkpoint belongs to one problem, so a path cannot have one.")
    results: list[Result] = []
    for strengths in zip(*given.values(), strict=True):
        penalty = ElasticNet(**{"l1": problem.l1, "l2": problem.l2, **dict(zip(given, strengths, strict=True))})
        results.append(solve(restated(problem, objective.but(penalty=penalty)), **options))
        options["warm_start"] = results[-1]
    return results


def _robust_start(problem: Problem, view: View, options: Options) -> Start | None:
    """Fit a convex stand-in roughly, for a loss that is flat far from the data, where any point is stationary."""
    objective, loss = view.objective, convex_stand_in(problem.loss)
    if loss is None:
        return None
    penalty = objective.penalty
    if penalty == ElasticNet():
        penalty = ElasticNet(l2=_SLIGHT_RIDGE * objective.mean_squared_norm + 1e-300)
    convex = View.identity(objective.but(loss=loss, penalty=penalty))
    run = Run(problem, convex, "auto", options._replace(sampler=None), None, _ROUGH_TOL)
    run.assess(thorough=False)
    while not run.is_over and run.epoch < _ROUGH_EPOCHS:
        run.advance(thorough=False)
    return run.best
