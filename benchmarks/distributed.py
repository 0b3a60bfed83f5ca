"""A sharded solve on one rank and on two, of one thread each, on text-like data."""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist
import torch.multiprocessing

import torch_erm as erm
from timing import peak_growth, print_machine, print_table
from workloads import text_like


def solve_on_rank(rank: int, world_size: int, entries: int, folder: str) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", Path(folder, "store").as_uri(), rank=rank, world_size=world_size)
    X, y = text_like(entries, part=rank, parts=world_size)
    erm.solve(erm.ShardedProblem(X[:2000], y[:2000], loss="logistic", fit_intercept=False))
    results, times = [], []

    def solve() -> None:
        dist.barrier()
        start = time.perf_counter()
        results.append(erm.solve(erm.ShardedProblem(X, y, loss="logistic", fit_intercept=False), seed=0))
        times.append(time.perf_counter() - start)

    working, held = peak_growth(solve), X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    message, start = torch.zeros(X.shape[1], dtype=torch.float64), time.perf_counter()
    for _ in range(20):
        dist.all_reduce(message)
    exchange = (time.perf_counter() - start) / 20
    if rank == 0:
        row = [times[0], results[0].history[-1].epoch, held / 1e6, (held + working) / 1e6, 1e3 * exchange]
        torch.save(row, Path(folder, "row"))
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=32_000_000)
    entries, runs = parser.parse_args().entries, {1: [], 2: []}
    print_machine()
    for _ in range(3):
        for world_size, rows in runs.items():
            with tempfile.TemporaryDirectory() as folder:
                torch.multiprocessing.spawn(solve_on_rank, (world_size, entries, folder), world_size)
                rows.append(torch.load(Path(folder, "row")))
    medians = {size: list(map(statistics.median, zip(*rows, strict=True))) for size, rows in runs.items()}
    header = [
        "Ranks",
        "Speed-up",
        "Seconds",
        "Rounds",
        "Data on a rank, MB",
        "Peak with the solve, MB",
        "All-reduce, ms",
    ]
    print_table(header, [[size, medians[1][0] / row[0], *row] for size, row in medians.items()])


if __name__ == "__main__":
    main()
