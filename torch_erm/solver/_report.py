"""What a solve shows of itself: curves, a progress bar, and why it stopped short."""

from __future__ import annotations

import torch
from tqdm import tqdm

from .._logging import TensorBoardLogger
from .._problem import Problem
from ._run import Run


class Reporter:
    """Only rank 0 shows anything. A bar that is off costs nothing, not even tqdm's locks."""

    def __init__(self, problem: Problem, logger: TensorBoardLogger | None, progress: bool) -> None:
        # Every rank must take the same branches, whether or not it is the one that logs.
        self.is_logged = bool(problem._sum_over_ranks(torch.tensor(float(logger is not None))))
        self._logger = logger if problem._rank == 0 else None
        self._bar = tqdm(desc="solve", unit=" epochs", leave=False) if progress and problem._rank == 0 else None

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, run: Run) -> None:
        record = run.history[-1]
        if self.is_logged:
            best = {"objective": record.objective, "dual": record.dual, "gap": record.gap}
            metrics = {**run.optimizer.metrics(), **best, "effective_passes": record.passes}
            if self._logger is not None:
                self._logger._write(metrics, record.epoch)
        if self._bar is not None:
            # Until a bound has been worked out, the gap is just the objective.
            gap = f", gap {record.gap:.1e}" if record.dual > 0 else ""
            self._bar.set_postfix_str(f"{run.method}, objective {record.objective:.8g}{gap}", refresh=False)
            self._bar.update(record.epoch - self._bar.n)


def shortfall(run: Run, method: str) -> str:
    if not run.problem.loss.is_convex:
        return f"stopped after {run.epoch} epochs at a stationarity of {run.stationarity:.1e}. Raise max_epochs or l2."
    relative = run.gap / run.objective
    reached = f"stopped after {run.epoch} epochs with a relative gap of {relative:.1e} (tol={run.tol:g})."
    if run.limit is not None:
        precision = run.limit.removeprefix("torch.")
        remedy = "raise it" if precision == "float64" else "raise it, or use float64"
        return f"{reached} That tol is out of {precision}'s reach: {remedy}."
    other = "" if method == "auto" else ", or use method='auto'"
    return f"{reached} Raise max_epochs or l2, or scale the features alike{other}."
