"""Untuned DFSDCA against tuned Adam in a real DataLoader loop: 20 epochs at l2 = 1/n, on data as it comes.

The rival decays its rate linearly, and gets the best of six rates, a factor of √10 apart, which follow its errors
downhill from 0.01. On sparse data Adagrad gets six too. Both sides run on one thread, from torch's default start.
We take sparse gradients where the manual says to. torch's optimizers refuse them together with weight decay.
"""

import argparse
import json
import math
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

import torch_erm as erm
from timing import print_machine, print_row, print_table
from workloads import fashion_mnist, imdb, libsvm, sections

EPOCHS = 20
FLOOR = 1e-7
MANY_WEIGHTS = 10**6
PLOTTED = {"sections": "Sentence embeddings", "covtype": "Forest cover, raw columns", "imdb": "IMDb word counts"}
LOSSES = {
    "multinomial": F.cross_entropy,
    "logistic": lambda output, target: F.binary_cross_entropy_with_logits(output.squeeze(1), target),
    "squared": lambda output, target: F.mse_loss(output.squeeze(1), target) / 2,
}


SETS: dict[str, Callable[[], tuple[Any, np.ndarray]]] = {
    "dna": lambda: libsvm("dna.scale.bz2"),
    "cpusmall": lambda: libsvm("cpusmall.bz2"),
    "a9a": lambda: libsvm("a9a.bz2"),
    "w8a": lambda: libsvm("w8a.bz2"),
    "covtype": lambda: libsvm("covtype_sample50k.bz2"),
    "protein": lambda: libsvm("protein.bz2"),
    "sections": sections,
    "fashion": fashion_mnist,
    "imdb": lambda: imdb(counts=True),
    "news20": lambda: libsvm("news20.multiclass.bz2"),
}


class Task(NamedTuple):
    X: Any
    y: torch.Tensor
    loss: str

    @classmethod
    def named(cls, name: str) -> "Task":
        X, y = SETS[name]()
        X = (X.toarray() if scipy.sparse.issparse(X) and X.shape[1] < 1000 else X).astype(np.float32)
        if name == "cpusmall":
            return cls(X, torch.tensor(y, dtype=torch.float32), "squared")
        labels = torch.tensor(np.unique(y, return_inverse=True)[1])
        return cls(X, labels.float(), "logistic") if labels.max() == 1 else cls(X, labels, "multinomial")

    def problem(self) -> erm.Problem:
        return erm.Problem(self.X, self.y, loss=self.loss)

    def model(self, seed: int, sparse_for: float = math.inf) -> torch.nn.Linear:
        """With a batch size, gradients are sparse if the weights are many, and a batch has few of the columns."""
        torch.manual_seed(seed)
        shape = self.X.shape[1], int(self.y.max()) + 1 if self.loss == "multinomial" else 1
        if not scipy.sparse.issparse(self.X):
            return torch.nn.Linear(*shape)
        entries = sparse_for * self.X.nnz / len(self.y)
        return erm.SparseLinear(*shape, sparse=math.prod(shape) > MANY_WEIGHTS and entries < shape[0] / 2)


def curve(
    task: Task, model: torch.nn.Linear, epoch: Callable[[], None], seconds: float, epochs: int = EPOCHS
) -> list[list[float]]:
    """Return the seconds so far and the objective after each epoch, which is worked out off the clock."""
    problem, points = task.problem(), []
    for _ in range(epochs):
        start = time.perf_counter()
        epoch()
        seconds += time.perf_counter() - start
        value = problem.objective(model.weight, model.bias)
        points.append([seconds, value if math.isfinite(value) else math.inf])
    return points


def rival(task: Task, size: int, name: str, lr: float, epochs: int = EPOCHS) -> list[list[float]]:
    model = task.model(0)
    groups = [{"params": [model.weight], "weight_decay": 1 / len(task.y)}, {"params": [model.bias]}]
    optimizer = getattr(torch.optim, name)(groups, lr=lr, fused=True)
    loader = DataLoader(erm.MatrixDataset(task.X, task.y), size, shuffle=True)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / (EPOCHS * len(loader)))

    def epoch() -> None:
        for x, target in loader:
            optimizer.zero_grad()
            LOSSES[task.loss](model(x), target).backward()
            optimizer.step()
            scheduler.step()

    return curve(task, model, epoch, 0.0, epochs)


def ours(task: Task, size: int, seed: int, epochs: int = EPOCHS) -> list[list[float]]:
    model, dataset = task.model(seed, size), erm.Indexed(erm.MatrixDataset(task.X, task.y))
    start = time.perf_counter()
    optimizer = erm.DFSDCA.for_problem(
        model.parameters(), task.problem(), batch_size=size, precondition=True, seed=seed
    )
    loader = DataLoader(dataset, batch_sampler=optimizer.sampler)

    def epoch() -> None:
        for draw, (x, target) in loader:
            optimizer.zero_grad()
            LOSSES[task.loss](optimizer.track(model(x), draw), target).backward()
            optimizer.step()

    return curve(task, model, epoch, time.perf_counter() - start, epochs)


def tuned(task: Task, size: int) -> tuple[float, str, float]:
    """Return the rival's best final objective, its name and its rate."""
    found = []
    for name in ["Adam", "Adagrad"] if scipy.sparse.issparse(task.X) else ["Adam"]:
        finals, step = {}, -4
        while len(finals) < 6:
            finals[step] = rival(task, size, name, 10 ** (step / 2))[-1][1]
            best = min(finals, key=finals.__getitem__)
            step = max(finals) + 1 if max(finals) - best <= best - min(finals) else min(finals) - 1
        found.append((finals[best], name, 10 ** (best / 2)))
    return min(found)


def optimum(task: Task) -> float:
    """Return a proved lower bound, within a tenth of the least error that is reported."""
    problem = erm.Problem(task.X.astype(np.float64), task.y, loss=task.loss)
    result = erm.solve(problem, tol=1e-4 if scipy.sparse.issparse(task.X) else FLOOR / 10, seed=0)
    return result.objective - result.gap


def remembered(path: Path, key: str, work: Callable[[], Any]) -> Any:
    file = path / f"{key}.json"
    if not file.exists():
        path.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(work()))
    return json.loads(file.read_text())


def compare(name: str, task: Task, size: int, options: argparse.Namespace) -> tuple[list[Any], dict[str, np.ndarray]]:
    """Return the table's row, and each side's seconds and errors."""
    best = remembered(options.cache, name, lambda: optimum(task))
    final, kind, lr = remembered(options.cache, f"{name}-{size}", lambda: tuned(task, size))
    theirs = max(final / best - 1, FLOOR)
    # Each side's code is compiled and loaded off the clock.
    ours(task, size, 0, epochs=1)
    rival(task, size, kind, lr, epochs=1)
    runs = [ours(task, size, seed) for seed in range(options.seeds)]
    errors = [max(run[-1][1] / best - 1, FLOOR) for run in runs]
    row = [
        name,
        size,
        f"{kind} {lr:.1g}",
        theirs,
        statistics.median(errors),
        max(errors),
        theirs / statistics.median(errors),
    ]
    reached = [next((seconds for seconds, value in run if value / best - 1 <= theirs), math.inf) for run in runs]
    their_run = rival(task, size, kind, lr)
    their_seconds = their_run[-1][0]
    curves = {"Adam, tuned, with decay": their_run, "DFSDCA, untuned": runs[0]}
    row += [their_seconds, statistics.median(reached), their_seconds / statistics.median(reached)]
    return row, {label: np.array(run) / [1, best] - [0, 1] for label, run in curves.items()}


def plot(curves: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((3.3 * len(curves), 3.3), layout="constrained")
    panels = figure.subplots(1, len(curves), sharey=True, squeeze=False)[0]
    for axes, (title, sides) in zip(panels, curves.items(), strict=True):
        for (label, points), colour in zip(sides.items(), ("tab:orange", "tab:blue"), strict=True):
            axes.semilogy(points[:, 0], points[:, 1].clip(FLOOR), ".-", color=colour, label=label, linewidth=2)
        axes.set(title=title, xlabel="seconds", xlim=0)
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("training objective's relative error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=list(SETS))
    parser.add_argument("--sizes", nargs="*", type=int, default=[128, 1024])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--cache", type=Path, default=Path("runs/against_adam"), help="keeps optima and the rival's tuning"
    )
    parser.add_argument("--plot", type=Path, help="also draw error against time for some sets, at the first size")
    options = parser.parse_args()
    print_machine()
    torch.set_num_threads(1)
    # Weight decay drives the weights of rare words into denormal numbers, which would slow the rival several times.
    torch.set_flush_denormal(True)
    warnings.filterwarnings("error", module="torch_erm")
    header = [
        "Data",
        "Batch",
        "Rival",
        "Its error",
        "Ours",
        "Worst seed",
        "Times below",
        "Its seconds",
        "Ours to there",
        "Times sooner",
    ]
    print_row(header)
    print_row(["---"] * len(header))
    rows, curves = [], {}
    for name in options.only:
        task = Task.named(name)
        for size in options.sizes:
            row, sides = compare(name, task, size, options)
            rows.append(row)
            print_row(row)
            if name in PLOTTED:
                curves.setdefault(PLOTTED[name], sides)
    print()
    if options.plot:
        plot(curves, options.plot)
    columns = {header[place]: [max(row[place], 1e-9) for row in rows] for place in (6, 9)}
    print_table(
        ["", "Geometric mean", "Least"],
        [[key, statistics.geometric_mean(each), min(each)] for key, each in columns.items()],
    )


if __name__ == "__main__":
    main()
