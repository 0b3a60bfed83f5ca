"""What a solve shows of itself: curves, a progress bar, and why it stopped short."""

from __future__ import annotations

from tqdm import tqdm

from .._core._objective import Objective
from .._logging import TensorBoardLogger, write_metrics
from ..data._ranks import Ranks
from ._driver import Driver


class Reporter:
    """Only rank 0 shows anything. A bar that is off costs nothing, not even tqdm's locks."""

    def __init__(self, ranks: Ranks, logger: TensorBoardLogger | None, progress: bool) -> None:
        # Every rank must take the same branches, whether or not it is the one that logs.
        self.is_logged = ranks.any(logger is not None)
        self._logger = logger if ranks.rank == 0 else None
        self._bar = tqdm(desc="solve", unit=" epochs", leave=False) if progress and ranks.rank == 0 else None

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, driver: Driver) -> None:
        record = driver.history[-1]
        if self.is_logged:
            best = {"objective": record.objective, "dual": record.dual, "gap": record.gap}
            metrics = {**driver.method.metrics(), **best, "effective_passes": record.passes}
            if not driver.incumbent.is_certifiable:
                metrics["stationarity"] = driver.incumbent.stationarity
            if self._logger is not None:
                write_metrics(self._logger, metrics, record.epoch)
        if self._bar is not None:
            # Until a bound has been worked out, the gap is just the objective.
            gap = f", gap {record.gap:.1e}" if record.dual > driver.objective.floor else ""
            self._bar.set_postfix_str(f"{driver.stage.name}, objective {record.objective:.8g}{gap}", refresh=False)
            self._bar.update(record.epoch - self._bar.n)


def shortfall(driver: Driver) -> str | None:
    """Return why a finished driver has stopped short, if it has."""
    incumbent, stopped = driver.incumbent, f"stopped after {driver.epoch} epochs"
    method, epochs_name = driver.settings.method, driver.settings.epochs_name
    if incumbent.converged:
        return None
    other = "" if method == "auto" else ", or use method='auto'"
    if incumbent.has_no_optimum:
        return f"{stopped}: {_why_no_optimum(driver.objective)}, so unpenalised weights grow without limit. Set l2 > 0."
    if incumbent.is_within_tol:
        return (
            f"{stopped} within tol, but the objective depends so little on the weights that this does not settle the "
            f"predictions. Raise {epochs_name}, or weaken the penalty{other}."
        )
    if not incumbent.is_certifiable:
        return f"{stopped} at a stationarity of {incumbent.stationarity:.1e}. Raise {epochs_name} or l2."
    relative = incumbent.gap / (abs(incumbent.best.objective) or incumbent.gap)
    reached = f"{stopped} with a relative gap of {relative:.1e} (tol={driver.settings.tol:g})."
    if driver.limit is not None:
        precision = str(driver.limit).removeprefix("torch.")
        remedy = "raise it" if precision == "float64" else "raise it, or use float64"
        if driver.has_stalled:
            remedy += ", strengthen the penalty, or drop columns that nearly repeat others or the constant"
            reached += " Rounding hides any further progress."
        return f"{reached} That tol is out of {precision}'s reach: {remedy}."
    return f"{reached} Raise {epochs_name} or l2, or scale the features alike{other}."


def _why_no_optimum(objective: Objective) -> str:
    if objective.loss.is_classification:
        return "the classes are separable, wholly or on some of the examples"
    return "some examples with a count of 0 are separable from the rest"
