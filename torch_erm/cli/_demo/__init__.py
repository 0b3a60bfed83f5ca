"""``demo``: our loader and our optimizer in ordinary training loops, each beside a tuned rival."""

from __future__ import annotations

import argparse
import shlex
import shutil
import sys
import time
from pathlib import Path

import torch

from ..._support import _checks
from .._input import read_data
from ._linear import compare_optimizers, generated_table
from ._networks import compare_loaders
from ._runs import Settings


def demo(options: argparse.Namespace) -> int:
    settings = Settings(
        batch_size=_checks.integer("--batch-size", options.batch_size),
        seed=_checks.integer("--seed", options.seed, minimum=0),
        seconds=_checks.real("--seconds", options.seconds, positive=True),
        folder=Path(options.logdir) / time.strftime("%Y%m%d-%H%M%S"),
    )
    X, y, source = generated_table(settings.seed) if options.data is None else (*read_data(options)[:2], options.data)
    settings.folder.mkdir(parents=True, exist_ok=True)
    threads = torch.get_num_threads()
    # Steps this small gain nothing from more threads, and one makes processor time a fair clock.
    torch.set_num_threads(1)
    try:
        print("Adam gets its best rate in every row, decayed to 0. Seconds are of training, on one thread.")
        if options.data is None:
            compare_loaders(settings)
        compare_optimizers(X, y, source, settings, number="3. " if options.data is None else "")
    finally:
        torch.set_num_threads(threads)
    print(f"\nSee the curves with:\n  {shlex.join([_tensorboard(), '--logdir', str(settings.folder)])}")
    print("Its steps are epochs. With so few, turn smoothing off: http://localhost:6006/?smoothing=0")
    return 0


def _tensorboard() -> str:
    """Return the command's name, or its path if it is only in a virtual environment that is not active."""
    beside_python = shutil.which("tensorboard", path=Path(sys.executable).parent)
    return "tensorboard" if shutil.which("tensorboard") or not beside_python else beside_python
