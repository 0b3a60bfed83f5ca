"""``demo``: the same training loop with uniform and with importance minibatches."""

from __future__ import annotations

import argparse
import math
import shlex
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from .. import _checks
from .._logging import TensorBoardLogger
from .._problem import Problem
from ..data._synthetic import make_uneven_rows
from ..optim._dfsdca import DFSDCA
from ..samplers._base import BaseSampler
from ..samplers._bucket import BucketSampler
from ..samplers._datasets import Indexed, MatrixDataset
from ..samplers._uniform import UniformSampler
from ..theory._steps import step_size
from ._commands import read_data

_TARGET_GAP = 1e-9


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
    gaps = {name: _train(problem, dataset, sampler, folder / name, seconds) for name, sampler in samplers.items()}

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
    beside_python = shutil.which("tensorboard", path=Path(sys.executable).parent)
    program = "tensorboard" if shutil.which("tensorboard") or not beside_python else beside_python
    print(f"See the curves with:\n  {shlex.join([program, '--logdir', str(folder)])}")
    return 0


def _train(problem: Problem, dataset: Indexed, sampler: BaseSampler, folder: Path, seconds: float) -> list[float]:
    """Return the gap at the start and after each epoch."""
    model = torch.nn.Linear(problem.num_features, 1, bias=False, dtype=torch.float64)
    torch.nn.init.zeros_(model.weight)
    optimizer = DFSDCA.for_problem(model.parameters(), problem, sampler)
    loader = DataLoader(dataset, batch_sampler=sampler)
    with SummaryWriter(str(folder)) as writer, tqdm(desc=folder.name, unit=" epochs", leave=False, disable=None) as bar:
        logger = TensorBoardLogger(writer)
        gaps = [logger.log(optimizer, 0)["gap"]]
        deadline = time.monotonic() + seconds
        while gaps[-1] > _TARGET_GAP and time.monotonic() < deadline:
            for draw, (x, target) in loader:
                optimizer.zero_grad()
                output = optimizer.track(model(x), draw)
                torch.nn.functional.binary_cross_entropy_with_logits(output.squeeze(1), target).backward()
                optimizer.step()
            gaps.append(logger.log(optimizer, len(gaps))["gap"])
            bar.set_postfix_str(f"gap {gaps[-1]:.1e}", refresh=False)
            bar.update()
    return gaps


def _epochs_to_reach(gaps: list[float], target: float) -> float:
    epoch = next(epoch for epoch, gap in enumerate(gaps) if gap <= target)
    if epoch == 0:
        return 0.0
    return epoch - math.log(target / gaps[epoch]) / math.log(gaps[epoch - 1] / gaps[epoch])
