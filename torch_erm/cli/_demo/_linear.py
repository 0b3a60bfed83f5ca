"""Logistic regression in a DataLoader loop: ``DFSDCA`` against Adam, and the thesis's two samplings."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader

from ..._core._problem import Problem
from ...data._synthetic import make_uneven_rows
from ...errors import ConvergenceWarning
from ...optim._dfsdca import DFSDCA
from ...samplers._bucket import BucketSampler
from ...samplers._datasets import Indexed, MatrixDataset
from ...samplers._uniform import UniformSampler
from ...theory._steps import step_size
from ._runs import Run, Settings, adam_epoch, best_rate, print_table, train

_TARGET_GAP = 1e-9
_ADAM_EPOCHS = 20
_FIRST_RATE = 0.02
_CHART = "3_linear_model/log10_error_bound"


def generated_table(seed: int) -> tuple[Any, Any, str]:
    """Return rows, labels, and words that say what they are."""
    X, y = make_uneven_rows(4000, 50, density=0.8, norms="chisq1", seed=seed)
    return X.toarray(), y, "generated rows of very uneven norms, which suit importance sampling"


def compare_optimizers(X: Any, y: Any, source: str, settings: Settings, number: str = "") -> None:
    # Any labels will do for a demo: split them in two at the median class.
    classes = np.unique(y)
    y = (y >= classes[len(classes) // 2]).astype(np.float64)
    problem = Problem(X, y, loss="logistic", fit_intercept=False)
    dataset = MatrixDataset(X, y)
    settings = settings._replace(batch_size=min(settings.batch_size, len(y)))
    print(f"\n{number}Logistic regression: DFSDCA, which has no rate to tune, against Adam")
    print(f"   Data: {source}; {len(y):,} x {problem.num_features:,}, l2 = {problem.l2:.2g}.")
    with warnings.catch_warnings():
        # A step that is too short shows in the results.
        warnings.simplefilter("ignore", ConvergenceWarning)
        _against_adam(problem, dataset, settings)
        _uniform_against_importance(problem, dataset, settings)


def _against_adam(problem: Problem, dataset: MatrixDataset, settings: Settings) -> None:
    def adam(rate: float, name: str | None = None) -> Run:
        torch.manual_seed(settings.seed)
        model = _model_for(problem)
        loader = DataLoader(dataset, settings.batch_size, shuffle=True)
        epoch = adam_epoch(model, loader, _loss, rate, _ADAM_EPOCHS, problem.l2)
        # It takes no step, and is only asked for the gap.
        judge = DFSDCA.for_problem(model.parameters(), problem)
        return _train_to_the_gap(judge, epoch, settings, name, _ADAM_EPOCHS)

    def preconditioned(name: str | None, epochs: float) -> Run:
        model, start = _model_for(problem), time.process_time()
        optimizer = DFSDCA.for_problem(
            model.parameters(), problem, batch_size=settings.batch_size, precondition=True, seed=settings.seed
        )
        set_up = time.process_time() - start
        run = _train_to_the_gap(optimizer, _tracked_epoch(model, optimizer, dataset), settings, name, epochs)
        return Run(run.curve, set_up + run.seconds)

    # Compile the kernels off the clock.
    preconditioned(None, 2)
    ours = preconditioned("preconditioned", math.inf)
    rate = best_rate(lambda rate: adam(rate).curve[-1]["objective"], _FIRST_RATE)
    theirs = adam(rate, "adam")
    lower_bound = max(point["dual"] for point in ours.curve + theirs.curve)

    def cells(run: Run) -> list[object]:
        return [run.epochs, f"{run.seconds:.2f}", f"{max(0, run.curve[-1]['objective'] - lower_bound):.1e}"]

    headings = ["", "rate", "epochs", "seconds", "error"]
    print_table([headings, ["Adam", f"{rate:g}", *cells(theirs)], ["DFSDCA, preconditioned", "", *cells(ours)]])
    print("   Error: the training objective, minus the best lower bound on its optimum that either run has proved.")


def _uniform_against_importance(problem: Problem, dataset: MatrixDataset, settings: Settings) -> None:
    samplers = {
        "uniform": UniformSampler.for_problem(problem, settings.batch_size, seed=settings.seed),
        "importance": BucketSampler.for_problem(problem, settings.batch_size, seed=settings.seed),
    }
    gaps = {}
    for name, sampler in samplers.items():
        model = _model_for(problem)
        optimizer = DFSDCA.for_problem(model.parameters(), problem, sampler)
        run = _train_to_the_gap(optimizer, _tracked_epoch(model, optimizer, dataset), settings, name)
        gaps[name] = [point["gap"] for point in run.curve]

    common = max(_TARGET_GAP, *(min(curve) for curve in gaps.values()))
    uniform, importance = (_epochs_to_reach(curve, common) for curve in gaps.values())
    predicted = step_size(problem, samplers["importance"]) / step_size(problem, samplers["uniform"])
    print(f"   Without preconditioning, DFSDCA proves an error of {common:.1e} in {uniform:.1f} epochs of uniform")
    print(f"   batches, or in {importance:.1f} of importance batches.")
    print(f"     Predicted gain: {predicted:.1f} times fewer epochs (from worst-case bounds)")
    if importance:
        print(f"     Measured gain:  {uniform / importance:.1f} times fewer epochs")
    else:
        print("     Measured gain:  none to measure, as a run did not lower its gap. Raise --seconds.")


def _model_for(problem: Problem) -> torch.nn.Linear:
    model = torch.nn.Linear(problem.num_features, 1, bias=False, dtype=torch.float64)
    torch.nn.init.zeros_(model.weight)
    return model


def _loss(output: Tensor, target: Tensor) -> Tensor:
    return binary_cross_entropy_with_logits(output.squeeze(1), target)


def _tracked_epoch(model: torch.nn.Linear, optimizer: DFSDCA, dataset: MatrixDataset) -> Callable[[], None]:
    loader = DataLoader(Indexed(dataset), batch_sampler=optimizer.sampler)

    def epoch() -> None:
        for draw, (x, target) in loader:
            optimizer.zero_grad()
            _loss(optimizer.track(model(x), draw), target).backward()
            optimizer.step()

    return epoch


def _train_to_the_gap(
    judge: DFSDCA, epoch: Callable[[], None], settings: Settings, name: str | None, epochs: float = math.inf
) -> Run:
    def measure(step: int) -> dict[str, Any]:
        metrics = judge.metrics()
        if not judge.iterations:
            # The others would describe steps that it has not taken.
            metrics = {tag: metrics[tag] for tag in ("objective", "dual", "gap")}
        return metrics | ({_CHART: math.log10(metrics["gap"])} if metrics["gap"] > 0 else {})

    return train(
        epoch, measure, lambda run: run.curve[-1]["gap"] <= _TARGET_GAP or run.epochs >= epochs, settings, name
    )


def _epochs_to_reach(gaps: list[float], target: float) -> float:
    """Interpolate between two epochs, in the logarithm of the gap."""
    epoch = next(epoch for epoch, gap in enumerate(gaps) if gap <= target)
    if epoch == 0:
        return 0.0
    return epoch - math.log(target / gaps[epoch]) / math.log(gaps[epoch - 1] / gaps[epoch])
