"""What the demo's comparisons share: timed epochs, Adam and the search for its rate, and tables."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from ..._logging import TensorBoardLogger, write_metrics

_MOST_RATES = 8


class Settings(NamedTuple):
    batch_size: int
    seed: int
    seconds: float
    folder: Path


class Run(NamedTuple):
    """The measurements at the start and after each epoch, and the processor time of the epochs alone."""

    curve: list[dict[str, float]]
    seconds: float

    @property
    def epochs(self) -> int:
        return len(self.curve) - 1


def train(
    epoch: Callable[[], None],
    measure: Callable[[int], Mapping[str, Any]],
    is_done: Callable[[Run], bool],
    settings: Settings,
    name: str | None,
) -> Run:
    """Train until ``is_done`` or the time limit. A run with a ``name`` is written for TensorBoard."""
    deadline = time.monotonic() + settings.seconds
    run = Run([], 0.0)
    bar = tqdm(desc=name or "tuning", unit=" epochs", leave=False, disable=None)
    with bar, _logger(settings.folder, name) as logger:
        while True:
            step = len(run.curve)
            metrics = measure(step)
            run.curve.append(write_metrics(logger, metrics, step) if logger else dict(metrics))
            if is_done(run) or (step and time.monotonic() >= deadline):
                return run
            start = time.process_time()
            epoch()
            run = Run(run.curve, run.seconds + time.process_time() - start)
            bar.update()


@contextlib.contextmanager
def _logger(folder: Path, name: str | None) -> Iterator[TensorBoardLogger | None]:
    if name is None:
        yield None
        return
    with SummaryWriter(str(folder / name)) as writer:
        yield TensorBoardLogger(writer)


def adam_epoch(
    model: nn.Module,
    loader: DataLoader[Any],
    loss: Callable[[Tensor, Tensor], Tensor],
    rate: float,
    epochs: int,
    l2: float = 0.0,
) -> Callable[[], None]:
    """Return a function that runs one epoch. The rate falls linearly, and is 0 after ``epochs`` of them."""
    optimizer = torch.optim.Adam(model.parameters(), rate, weight_decay=l2)
    steps = epochs * len(loader)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / steps)

    def epoch() -> None:
        for x, target in loader:
            optimizer.zero_grad()
            loss(model(x), target).backward()
            optimizer.step()
            scheduler.step()

    return epoch


def best_rate(loss_at: Callable[[float], float], start: float) -> float:
    """Double or halve the rate until both neighbours of the best one are worse."""
    losses = {start: loss_at(start)}
    while True:
        best = min(losses, key=losses.__getitem__)
        untried = [rate for rate in (2 * best, best / 2) if rate not in losses]
        if not untried or len(losses) == _MOST_RATES:
            return best
        losses[untried[0]] = loss_at(untried[0])


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """Print the first column flush left, and the others flush right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print()
    for name, *others in cells:
        print(f"   {name.ljust(widths[0])}", *map(str.rjust, others, widths[1:]), sep="  ")
    print(flush=True)
