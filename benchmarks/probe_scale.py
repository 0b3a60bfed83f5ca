"""What a large probe costs: all of aloi in gradient passes, and a memory map that is larger than ``max_bytes``."""

import argparse
import ctypes
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_erm as erm
from timing import interleaved, memory_status, print_machine, print_table
from workloads import aloi


def measured(task: Callable[[], erm.Result]) -> tuple[erm.Result, float, int]:
    """Return the seconds too, and the peak growth of the memory that no file backs, which leaves a memory map out."""
    # Memory that the allocator has kept would hide the growth.
    ctypes.CDLL(None).malloc_trim(0)
    before = peak = memory_status("RssAnon")
    is_done = threading.Event()

    def watch() -> None:
        nonlocal peak
        while not is_done.wait(0.01):
            peak = max(peak, memory_status("RssAnon"))

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        return task(), time.perf_counter() - start, peak - before
    finally:
        is_done.set()
        watcher.join()


def solved(X: Any, y: np.ndarray, cost: float, **options: Any) -> erm.Result:
    return erm.solve(erm.Problem(X, y, loss="multinomial", l2=1 / (cost * len(y))), tol=1e-4, seed=0, **options)


def all_of_aloi() -> None:
    X, y = aloi(1000)
    rows, labels, weight = torch.from_numpy(X), torch.from_numpy(y), torch.randn(1000, X.shape[1], requires_grad=True)
    square = torch.randn(2048, 2048)
    solved(X[:5000], y[:5000], 1)
    tasks = {
        "pass": lambda: torch.nn.functional.cross_entropy(rows @ weight.T, labels).backward(),
        "product": lambda: square @ square,
    }
    result, seconds, peak = measured(lambda: solved(X, y, 100))
    plain = interleaved(tasks, 3)
    # The two products of each iteration, and those of the proof at twice the price. The pairs' work is left out.
    share = (len(result.history) + 2) * 2 * X.size * 1000 / seconds / (len(square) ** 3 / plain["product"])
    print_table(
        ["Relative gap", "Iterations", "Seconds", "A plain pass, s", "In passes", "Peak, MB", "Share of the rate"],
        [
            [
                result.gap / result.objective,
                len(result.history),
                seconds,
                plain["pass"],
                seconds / plain["pass"],
                peak / 1e6,
                share,
            ]
        ],
    )
    print(f"Matrix products run at {2 * len(square) ** 3 / plain['product'] / 1e9:.0f} GFLOP/s.\n")


def memory_map(gigabytes: float, classes: int, width: int = 768) -> None:
    """Unit rows around overlapping class means, with a spectrum that falls off as an embedding's does."""
    n, generator = int(gigabytes * 1e9 / 2 / width), torch.Generator().manual_seed(0)
    spectrum = torch.arange(1, width + 1) ** -0.5
    means = 0.2 * torch.randn(classes, width, generator=generator)
    y, noise = torch.randint(classes, (n,), generator=generator), torch.randn(2**16, width, generator=generator)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "features")
        with path.open("wb") as file:
            for labels in y.split(4096):
                first, second = torch.randint(len(noise), (2, len(labels)), generator=generator)
                rows = (noise[first] + noise[second].roll(1, 1)).mul_(0.5**0.5).add_(means[labels]).mul_(spectrum)
                file.write(torch.nn.functional.normalize(rows).half().numpy().data)
        X = np.memmap(path, np.float16, "r", shape=(n, width))
        solved(X[:20_000], y[:20_000].numpy(), 1)
        result, seconds, peak = measured(lambda: solved(X, y.numpy(), 1, max_bytes=10**9))
    print_table(
        ["Rows", "Classes", "File, GB", "Relative gap", "Iterations", "Seconds", "Peak, MB"],
        [[f"{n:,}", classes, gigabytes, result.gap / result.objective, len(result.history), seconds, peak / 1e6]],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=["aloi", "map"])
    parser.add_argument("--gigabytes", type=float, default=4.0)
    parser.add_argument("--classes", type=int, default=20)
    options = parser.parse_args()
    print_machine()
    if "aloi" in options.only:
        all_of_aloi()
    if "map" in options.only:
        memory_map(options.gigabytes, options.classes)
