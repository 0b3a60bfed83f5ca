"""Solves with more threads than cores, against the same with one thread for each core. Linux only."""

import os
import statistics
import subprocess
import sys

from timing import print_machine, print_table

# The process is pinned after torch has started, as when another package does it. OpenMP's workers then spin longest.
SCRIPT = """
import os, sys, time, numpy as np, torch, torch_erm as erm
from workloads import text_like
cores, threads = map(int, sys.argv[1:])
rng = np.random.default_rng(0)
X = rng.standard_normal((20_000, 60))
scores = X @ rng.standard_normal((60, 10)) + 4 * rng.standard_normal((20_000, 10))
path = np.geomspace(0.1, 1e-3, 8)
text = text_like(3 * 10**6)
jobs = {
    "L1 path": lambda: erm.regularization_path(erm.Problem(X, scores[:, 0] > 0, loss="logistic", l2=0), l1=path),
    "softmax": lambda: erm.solve(erm.Problem(X, scores.argmax(1), loss="multinomial"), seed=0),
    "sparse text": lambda: erm.solve(erm.Problem(*text, loss="logistic"), seed=0),
}
torch.set_num_threads(threads)
torch.ones(10**6).exp()
for task in os.listdir("/proc/self/task"):
    os.sched_setaffinity(int(task), sorted(os.sched_getaffinity(0))[:cores])
for name, job in jobs.items():
    job()
    start = time.perf_counter()
    job()
    print(name, time.perf_counter() - start, sep=",")
"""
REPEATS = 3


def seconds(cores: int, threads: int) -> dict[str, float]:
    command = [sys.executable, "-c", SCRIPT, str(cores), str(threads)]
    lines = subprocess.check_output(command, cwd=os.path.dirname(__file__), text=True).splitlines()
    return {name: float(value) for name, value in (line.split(",") for line in lines)}


def main() -> None:
    print_machine()
    rows = []
    for cores, threads in ((1, 2), (2, 8)):
        runs = [(seconds(cores, cores), seconds(cores, threads)) for _ in range(REPEATS)]
        for name in runs[0][0]:
            even, crowded = (statistics.median(run[side][name] for run in runs) for side in (0, 1))
            rows.append([f"{threads} on {cores}", name, 1e3 * even, 1e3 * crowded, crowded / even])
    print_table(["Threads on cores", "Job", "One for each core, ms", "Crowded, ms", "Ratio"], rows)


if __name__ == "__main__":
    main()
