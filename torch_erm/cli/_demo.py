"""``demo``: one training loop with uniform and importance minibatches, with a fitted metric, and with Adam."""

from __future__ import annotations

import argparse
import contextlib
import math
import shlex
import shutil
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from .._core._problem import Problem
from .._logging import TensorBoardLogger, write_metrics
from .._support import _checks
from ..data._synthetic import make_uneven_rows
from ..errors import ConvergenceWarning
from ..optim._dfsdca import DFSDCA
from ..samplers._bucket import BucketSampler
from ..samplers._datasets import Indexed, MatrixDataset
from ..samplers._uniform import UniformSampler
from ..theory._steps import step_size
from ._input import read_data

_TARGET_GAP = 1e-9
_ADAM_EPOCHS = 20
_ADAM_RATES = (0.01, 0.03, 0.1)


def demo(options: argparse.Namespace) -> int:
    seconds = _checks.real("--seconds", options.seconds, positive=True)
    if options.data is None:
        X, y = make_uneven_rows(4000, 50, density=0.8, norms="chisq1", seed=options.seed)
        X = X.toarray()
    else:
        X, y, _ = read_data(options)
    # Any labels will do for a demo: split them in two at the median class.
    classes = np.unique(y)
    y = (y >= classes[len(classes) // 2]).astype(np.float64)
    problem = Problem(X, y, loss="logistic", fit_intercept=False)
    print(f"Logistic regression on {len(y)} examples and {problem.num_features} features, l2 = {problem.l2:.2g}.")

    size = min(options.batch_size, len(y))
    samplers = {
        "uniform": UniformSampler.for_problem(problem, size, seed=options.seed),
        "importance": BucketSampler.for_problem(problem, size, seed=options.seed),
    }
    folder = Path(options.logdir) / time.strftime("%Y%m%d-%H%M%S")
    dataset = Indexed(MatrixDataset(X, y))
    gaps = {}
    for name, sampler in samplers.items():
        model = _model_for(problem)
        optimizer = DFSDCA.for_problem(model.parameters(), problem, sampler)
        gaps[name] = _curve(optimizer, _tracked_epoch(model, optimizer, dataset), folder / name, seconds)

    common = max(_TARGET_GAP, *(min(curve) for curve in gaps.values()))
    epochs = {name: _epochs_to_reach(curve, common) for name, curve in gaps.items()}
    steps = {name: step_size(problem, sampler) for name, sampler in samplers.items()}
    for name in samplers:
        print(
            f"{name:>10} batches of {size}: step {steps[name]:.2e}, {epochs[name]:.1f} epochs to a gap of {common:.1e}"
        )
    print(f"Predicted gain: {steps['importance'] / steps['uniform']:.1f} times fewer epochs (from worst-case bounds)")
    if epochs["importance"]:
        print(f"Measured gain:  {epochs['uniform'] / epochs['importance']:.1f} times fewer epochs")
    else:
        print("Measured gain:  none to measure, as a run did not lower its gap. Raise --seconds.")
    _compare_with_adam(problem, dataset, size, options.seed, folder, seconds)
    beside_python = shutil.which("tensorboard", path=Path(sys.executable).parent)
    program = "tensorboard" if shutil.which("tensorboard") or not beside_python else beside_python
    print(f"See the curves with:\n  {shlex.join([program, '--logdir', str(folder)])}")
    return 0


def _compare_with_adam(problem: Problem, dataset: Indexed, size: int, seed: int, folder: Path, seconds: float) -> None:
    model = _model_for(problem)
    optimizer = DFSDCA.for_problem(model.parameters(), problem, batch_size=size, precondition=True, seed=seed)
    ours = _curve(optimizer, _tracked_epoch(model, optimizer, dataset), folder / "preconditioned", seconds)
    print(f"DFSDCA with precondition=True: {len(ours) - 1} epochs to a gap of {ours[-1]:.1e}")

    def adam(lr: float, folder: Path | None) -> list[float]:
        torch.manual_seed(seed)
        model = _model_for(problem)
        # It takes no step, and is only asked for the gap.
        judge = DFSDCA.for_problem(model.parameters(), problem)
        return _curve(judge, _adam_epoch(model, dataset, size, lr, problem.l2), folder, seconds, _ADAM_EPOCHS)

    best = min(_ADAM_RATES, key=lambda lr: adam(lr, None)[-1])
    theirs = adam(best, folder / "adam")
    print(f"Adam, at the best of {len(_ADAM_RATES)} rates: {len(theirs) - 1} epochs to a gap of {theirs[-1]:.1e}")


def _model_for(problem: Problem) -> torch.nn.Linear:
    model = torch.nn.Linear(problem.num_features, 1, bias=False, dtype=torch.float64)
    torch.nn.init.zeros_(model.weight)
    return model


def _tracked_epoch(model: torch.nn.Linear, optimizer: DFSDCA, dataset: Indexed) -> Callable[[], None]:
    loader = DataLoader(dataset, batch_sampler=optimizer.sampler)

    def epoch() -> None:
        for draw, (x, target) in loader:
            optimizer.zero_grad()
            binary_cross_entropy_with_logits(optimizer.track(model(x), draw).squeeze(1), target).backward()
            optimizer.step()

    return epoch


def _adam_epoch(model: torch.nn.Linear, dataset: Indexed, size: int, lr: float, l2: float) -> Callable[[], None]:
    loader = DataLoader(dataset.dataset, size, shuffle=True)
    optimizer = torch.optim.Adam(model.parameters(), lr, weight_decay=l2)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / (_ADAM_EPOCHS * len(loader)))

    def epoch() -> None:
        for x, target in loader:
            optimizer.zero_grad()
            binary_cross_entropy_with_logits(model(x).squeeze(1), target).backward()
            optimizer.step()
            scheduler.step()

    return epoch


def _curve(
    judge: DFSDCA, epoch: Callable[[], None], folder: Path | None, seconds: float, most: float = math.inf
) -> list[float]:
    """Return the gap at the start and after each epoch. Without a folder, nothing is written."""
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(
            tqdm(desc=folder.name if folder else "tuning", unit=" epochs", leave=False, disable=None)
        )
        logger = TensorBoardLogger(stack.enter_context(SummaryWriter(str(folder)))) if folder else None
        # A step that is too short shows in the results.
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", ConvergenceWarning)
        gaps: list[float] = []
        deadline = time.monotonic() + seconds
        while True:
            gaps.append(_logged_gap(judge, logger, len(gaps)))
            if gaps[-1] <= _TARGET_GAP or len(gaps) > most or time.monotonic() >= deadline:
                return gaps
            bar.set_postfix_str(f"gap {gaps[-1]:.1e}", refresh=False)
            bar.update()
            epoch()


def _logged_gap(judge: DFSDCA, logger: TensorBoardLogger | None, epoch: int) -> float:
    if logger is None:
        return judge.gap()
    metrics = judge.metrics()
    if not judge.iterations:
        # The others would describe steps that it has not taken.
        metrics = {name: metrics[name] for name in ("objective", "dual", "gap")}
    return write_metrics(logger, metrics, epoch)["gap"]


def _epochs_to_reach(gaps: list[float], target: float) -> float:
    epoch = next(epoch for epoch, gap in enumerate(gaps) if gap <= target)
    if epoch == 0:
        return 0.0
    return epoch - math.log(target / gaps[epoch]) / math.log(gaps[epoch - 1] / gaps[epoch])
