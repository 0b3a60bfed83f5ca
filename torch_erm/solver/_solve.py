"""The driver."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from tqdm import tqdm

from torch_erm_kernels import get_backend

from .. import _checks, losses
from .._files import FilePath
from .._logging import TensorBoardLogger
from .._model import LinearModel
from .._problem import Problem
from ..errors import ConvergenceWarning
from ..samplers._base import BaseSampler
from ._checkpoint import Checkpoints
from ._methods import Options, Start
from ._result import Result
from ._run import Run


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
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torch_erm.Problem, got {type(problem).__name__}.")
    with problem._on_every_rank():
        tol, max_epochs = _checks.real("tol", tol), _checks.integer("max_epochs", max_epochs, 0)
        get_backend(backend, problem.device)
        if problem.l1 == problem.l2 == 0 and problem.loss.is_convex:
            raise ValueError("solve needs l2 > 0 or l1 > 0: with no penalty at all, no gap can prove its accuracy.")
        if logger is not None and not isinstance(logger, TensorBoardLogger):
            raise TypeError(f"logger must be a TensorBoardLogger, got {type(logger).__name__}.")
        _require_memory(problem, max_bytes)
        options = Options(backend, _checks.seed_or_default(seed), sampler)
        start = None if warm_start is None else _start_from(warm_start, problem)
        store = None if checkpoint is None else Checkpoints(checkpoint, checkpoint_seconds, problem)
    given = {"checkpoint": store is not None, "warm_start": start is not None, "sampler": type(sampler).__name__}
    problem._require_agreement(tol=tol, method=method, backend=backend, max_epochs=max_epochs, **given)
    if start is None and problem.loss.name in ("cauchy", "tukey"):
        start = _robust_start(problem, options)
    run = Run(problem, method, options, start, tol)
    # Every rank must take the same branches, whether or not it is the one that logs.
    is_logged = bool(problem._sum_over_ranks(torch.tensor(float(logger is not None))))
    if store is None or not store.resume(run):
        run.assess(thorough=is_logged or max_epochs == 0)
        _log(run, logger, is_logged)
    with _Bar(progress and problem._rank == 0) as bar:
        while not run.converged and run.limit is None and run.epoch < max_epochs:
            coming = run.epoch + 1
            run.advance(thorough=is_logged or coming == max_epochs or (coming >= 8 and coming & (coming - 1) == 0))
            _log(run, logger, is_logged)
            bar.show(run)
            if store is not None:
                store.save_if_due(run)
    if store is not None:
        store.save(run)
    result = run.result()
    if not result.converged:
        warnings.warn(_shortfall(run, method), ConvergenceWarning, stacklevel=2)
    return result


def regularization_path(
    problem: Problem, *, l2: Iterable[float] | None = None, l1: Iterable[float] | None = None, **options: Any
) -> list[Result]:
    """Solve the problem for each value of ``l2``, of ``l1``, or of both in step, each time from the last solution.

    Start with the strongest penalty. ``options`` go to ``solve``.
    """
    given = {
        name: [_checks.real(name, each) for each in values]
        for name, values in (("l2", l2), ("l1", l1))
        if values is not None
    }
    if len({len(values) for values in given.values()}) != 1:
        raise ValueError("give l2 or l1, or as many values of the one as of the other.")
    if options.get("checkpoint") is not None:
        raise ValueError("a checkpoint belongs to one problem, so a path cannot have one.")
    results: list[Result] = []
    for strengths in zip(*given.values(), strict=True):
        stage = copy.copy(problem)
        vars(stage).update(zip(given, strengths, strict=True))
        results.append(solve(stage, **{**options, **({"warm_start": results[-1]} if results else {})}))
    return results


def _start_from(model: LinearModel, problem: Problem) -> Start:
    if not isinstance(model, LinearModel):
        raise TypeError(f"warm_start must be a result or a LinearModel, got {type(model).__name__}.")
    k, d = problem.num_outputs, problem.num_features
    weight = problem._like_parameters("warm_start.weight", model.weight, [(k, d)]).T.contiguous()
    bias = problem._like_parameters("warm_start.bias", model.bias, [(k,)]) * problem.fit_intercept
    if not (weight.isfinite().all() and bias.isfinite().all()):
        raise ValueError("warm_start has weights that are not finite.")
    if problem.loss.name == "multinomial" and problem.l1 == 0:
        # A shift that all classes share only adds to the penalty.
        weight -= weight.mean(1, keepdim=True)
    return Start(weight, bias)


def _robust_start(problem: Problem, options: Options) -> Start:
    """Fit a Huber loss roughly. Far from the data these losses are flat, and any point there is stationary."""
    convex = copy.copy(problem)
    convex.loss = losses.Huber(problem.loss._spec.parameter / 4)
    convex._examples = problem._examples._replace(loss=convex.loss._spec)
    convex.l2 = problem.l2 or (0.0 if problem.l1 else 1e-10 * problem._mean_squared_norm + 1e-300)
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


def _log(run: Run, logger: TensorBoardLogger | None, is_logged: bool) -> None:
    if is_logged:
        record = run.history[-1]
        best = {
            "objective": record.objective,
            "dual": record.dual,
            "gap": record.gap,
            "effective_passes": record.passes,
        }
        metrics = {**run.optimizer.metrics(), **best}
        if logger is not None and run.problem._rank == 0:
            logger._write(metrics, run.epoch)


def _shortfall(run: Run, method: str) -> str:
    if not run.problem.loss.is_convex:
        return f"stopped after {run.epoch} epochs at a stationarity of {run.stationarity:.1e}. Raise max_epochs or l2."
    reached = (
        f"stopped after {run.epoch} epochs with a relative gap of {run.gap / run.objective:.1e} (tol={run.tol:g})."
    )
    if run.limit is not None:
        precision = run.limit.removeprefix("torch.")
        remedy = "raise it" if precision == "float64" else "raise it, or use float64"
        return f"{reached} That tol is out of {precision}'s reach: {remedy}."
    other = "" if method == "auto" else ", or use method='auto'"
    return f"{reached} Raise max_epochs or l2, or scale the features alike{other}."


class _Bar:
    """Counts epochs, and shows the gap. A bar that is off costs nothing, not even tqdm's locks."""

    def __init__(self, shown: bool) -> None:
        self._bar = tqdm(desc="solve", unit=" epochs", leave=False) if shown else None

    def __enter__(self) -> _Bar:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, run: Run) -> None:
        if self._bar is not None:
            # Until a bound has been worked out, the gap is just the objective.
            gap = f", gap {run.gap:.1e}" if run.dual > 0 else ""
            self._bar.set_postfix_str(f"{run.method}, objective {run.objective:.8g}{gap}", refresh=False)
            self._bar.update()
