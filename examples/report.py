"""What the experiments share: their arguments and data, and a table, a plot and TensorBoard runs as output."""

import argparse
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

import torch_erm as erm


def parser_for(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="a folder of data files (default: generated data)")
    parser.add_argument("--out", type=Path, default=Path("runs", name), help="the folder for the results")
    parser.add_argument("--quick", action="store_true", help="a tiny version, to see that it runs")
    return parser


def datasets(options: argparse.Namespace, *names: str) -> Iterator[tuple[str, Any, np.ndarray]]:
    """Yield the LIBSVM files whose names start so, with their classes split in two halves, or else generated data."""
    if options.data is None:
        yield "generated", *erm.make_uneven_rows(*((150, 15) if options.quick else (5000, 200)), density=0.2, seed=0)
        return
    for name in names:
        paths = sorted(options.data.glob(f"{name}*"))
        if not paths:
            print(f"{options.data} has no file {name}*, so it is left out.")
            continue
        X, y = erm.load_libsvm(paths[0])
        classes = np.unique(y)
        yield name, X, np.where(y >= classes[len(classes) // 2], 1.0, -1.0)


def zero_weight(problem: erm.Problem) -> list[torch.Tensor]:
    return [torch.zeros(1, problem.num_features, dtype=torch.float64)]


def crossing(xs: Sequence[float], errors: Sequence[float], target: float) -> float:
    """Return the x at which the error, taken to fall geometrically between points, first reaches the target."""
    for place, error in enumerate(errors):
        if error <= target:
            if place == 0 or error <= 0:
                return xs[place]
            overshoot = math.log(target / error) / math.log(errors[place - 1] / error)
            return xs[place] - overshoot * (xs[place] - xs[place - 1])
    return math.inf


class Report:
    """Collects curves in panels, and rows in tables."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self._text = folder, ""
        self._panels: dict[tuple[str, str, str, bool], list[tuple[str, Any, Any]]] = {}

    def curve(self, title: str, label: str, xs: Any, ys: Any, x_name: str, y_name: str, log: bool = True) -> None:
        self._panels.setdefault((title, x_name, y_name, log), []).append((label, xs, ys))
        with SummaryWriter(self.folder / "tensorboard" / re.sub(r"[^\w.=+]+", "_", label)) as writer:
            # TensorBoard's steps are integers.
            unit = "" if all(float(x).is_integer() for x in xs) else " × 1000"
            for x, y in zip(xs, ys, strict=True):
                writer.add_scalar(f"{title}/{y_name} by {x_name}{unit}", y, round(x * (1000 if unit else 1)))

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        def text(cell: Any) -> str:
            if not isinstance(cell, float):
                return str(cell)
            return "not reached" if cell == math.inf else f"{cell:,.0f}" if 1000 <= cell < 1e6 else f"{cell:.3g}"

        lines = ["| " + " | ".join(map(text, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
        block = "\n".join([title, "", *lines, "", ""])
        print(block, end="", flush=True)
        self._text += block
        (self.folder / "table.md").write_text(self._text, encoding="utf-8")

    def plot(self, columns: int = 3) -> None:
        columns = min(columns, len(self._panels)) or 1
        rows = -(-len(self._panels) // columns) or 1
        figure = Figure((4.6 * columns, 4 * rows), layout="constrained")
        for place, ((title, x_name, y_name, log), curves) in enumerate(self._panels.items(), 1):
            axes = figure.add_subplot(rows, columns, place, title=title, xlabel=x_name, ylabel=y_name)
            for number, (label, xs, ys) in enumerate(curves):
                shown = np.where(np.array(ys) > 0, ys, np.nan) if log else ys
                axes.plot(xs, shown, label=label, linestyle="-" if number < 10 else "--", linewidth=1.3)
            axes.set_yscale("log" if log else "linear")
            if len(curves) <= 5:
                axes.legend(fontsize=7)
            else:
                axes.legend(fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, frameon=False)
        figure.savefig(self.folder / "plot.png", dpi=90)
        print(f"Wrote table.md, plot.png and tensorboard/ in {self.folder}")
