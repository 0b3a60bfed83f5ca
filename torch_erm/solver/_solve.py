"""The driver."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from torch_erm_kernels import get_backend

from .. import _checks, losses
from .._files import FilePath
from .._logging import TensorBoardLogger
from .._model import LinearModel
from .._problem import Problem, require_problem
from ..errors import ConvergenceWarning
from ..samplers._base import BaseSampler
from ._checkpoint import Checkpoints
from ._methods import METHODS, Options
from ._report import Reporter, shortfall
from ._result import Result
from ._run import Run
from ._start import Start, start_from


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
    require_problem(problem)
    with problem._on_every_rank():
        tol, max_epochs = _checks.real("tol", tol), _checks.integer("max_epochs", max_epochs, 0)
        get_backend(backend, problem.device)
        _checks.choice("method", method, METHODS)
        if sampler is not None and method not in ("auto", "sdca", "dfsdca", "coordinate_descent"):
            raise ValueError(f"method={method!r} takes no sampler.")
        if problem.l1 == problem.l2 == 0 and problem.loss.is_convex:
            raise ValueError("solve needs l2 > 0 or l1 > 0: with no penalty at all, no gap can prove its accuracy.")
        if logger is not None and not isinstance(logger, TensorBoardLogger):
            raise TypeError(f"logger must be a TensorBoardLogger, got {type(logger).__name__}.")
        _require_memory(problem, max_bytes)
        options = Options(backend, _checks.seed_or_default(seed), sampler)
        start = None if warm_start is None else start_from(warm_start, problem)
        store = None if checkpoint is None else Checkpoints(checkpoint, checkpoint_seconds, problem)
    given = {"checkpoint": store is not None, "warm_start": start is not None, "sampler": type(sampler).__name__}
    problem._require_agreement(tol=tol, method=method, backend=backend, max_epochs=max_epochs, **given)
    if start is None and problem.loss.name in ("cauchy", "tukey"):
        start = _robust_start(problem, options)
    run = Run(problem, method, options, start, tol)
    with contextlib.closing(Reporter(problem, logger, progress)) as reporter:
        if store is None or not store.resume(run):
            run.assess(thorough=reporter.is_logged or max_epochs == 0)
            reporter.show(run)
        while not run.converged and run.limit is None and run.epoch < max_epochs:
            coming = run.epoch + 1
            # Now and then, so that a long solve has a tight bound to show.
            is_due = coming == max_epochs or (coming >= 8 and coming.bit_count() == 1)
            run.advance(thorough=reporter.is_logged or is_due)
            reporter.show(run)
            if store is not None:
                store.save_if_due(run)
    if store is not None:
        store.save(run)
    result = run.result()
    if not result.converged:
        warnings.warn(shortfall(run, method), ConvergenceWarning, stacklevel=2)
    return result


def regularization_path(
    problem: Problem, *, l2: Iterable[float] | None = None, l1: Iterable[float] | None = None, **options: Any
) -> list[Result]:
    """Solve the problem for each value of ``l2``, of ``l1``, or of both in step, each time from the last solution.

    Start with the strongest penalty. ``options`` go to ``solve``.
    """
    require_problem(problem)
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
        results.append(solve(problem._variant(**dict(zip(given, strengths, strict=True))), **options))
        options["warm_start"] = results[-1]
    return results


def _robust_start(problem: Problem, options: Options) -> Start:
    """Fit a Huber loss roughly. Far from the data these losses are flat, and any point there is stationary."""
    l2 = problem.l2 or (0.0 if problem.l1 else 1e-10 * problem._mean_squared_norm + 1e-300)
    convex = problem._variant(loss=losses.Huber(problem.loss._spec.parameter / 4), l2=l2)
    run = Run(convex, "auto", options._replace(sampler=None), None, 1e-3)
    run.assess(thorough=False)
    while not run.converged and run.epoch < 100:
        run.advance(thorough=False)
    return run.best


def _require_memory(problem: Problem, max_bytes: int | None) -> None:
    n, d, k = problem.num_examples, problem.num_features, problem.num_outputs
    needed = 8 * k * 16 * (n + d)
    machine = _checks.physical_memory() if problem.device.type == "cpu" else math.inf
    limit = machine if max_bytes is None else _checks.integer("max_bytes", max_bytes)
    if needed > limit:
        raise MemoryError(
            f"{n} examples, {d} features and {k} outputs need about {needed:,} bytes, above the limit of {limit:,.0f}. "
            "Renumber the features if their indices have gaps, or raise max_bytes."
        )
