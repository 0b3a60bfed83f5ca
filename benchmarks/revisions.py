"""This checkout against another commit, side by side: on the problems of solvers.py, on paths, or on probes."""

import argparse
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from jobs import path_jobs, probe_jobs
from timing import print_machine, print_row, print_table
from workloads import workloads

SETS = {"solves": workloads, "paths": path_jobs, "probes": probe_jobs}
ROOT = Path(__file__).parent.parent
# Reads a problem's path from each line, and answers with the least of a few times, and the epochs.
WORKER = """
import pickle, sys, time, torch_erm as erm
loaded = None
for line in sys.stdin:
    path, seed = line.split()
    if path != loaded:
        loaded, (X, y, options) = path, pickle.load(open(path, "rb"))
        name, keywords = options.pop("call", ("solve", {}))
        run = lambda **more: getattr(erm, name)(erm.Problem(X, y, **options), **keywords | more)
        run(seed=0, **{"tol": 1e-2} if X.size > 1e7 else {})
    times = []
    while sum(times) < 0.15:
        start = time.perf_counter()
        result = run(seed=int(seed))
        times.append(time.perf_counter() - start)
    results = result if isinstance(result, list) else [getattr(result, "result", result)]
    print(min(times), sum(each.history[-1].epoch for each in results), flush=True)
"""


def worker(root: Path) -> subprocess.Popen:
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(root), str(root / "kernels")])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=root, env=environment, text=True, **pipes)


def ask(process: subprocess.Popen, path: Path, seed: int) -> list[float]:
    # The other one's idle threads spin for a while.
    time.sleep(0.03)
    print(path, seed, file=process.stdin, flush=True)
    return [float(word) for word in process.stdout.readline().split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--set", choices=SETS, default="solves")
    parser.add_argument("--only", nargs="*", default=[""], help="run the problems whose names contain one of these")
    parser.add_argument("--skip", nargs="*", default=[], help="leave out those whose names contain one of these")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    print_machine()
    print_row(header := ["Problem", "Then, ms", "Epochs", "Now, ms", "Epochs", "Now / then"])
    print_row(["---"] * len(header))
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with worker(Path(folder)) as then, worker(ROOT) as now:
            for place, workload in enumerate(SETS[options.set]()):
                is_named = [any(part in workload.name for part in parts) for parts in (options.only, options.skip)]
                if is_named != [True, False]:
                    continue
                path = Path(folder, f"{place}.pickle")
                path.write_bytes(pickle.dumps(workload.load(), protocol=5))
                runs = [[*ask(then, path, seed), *ask(now, path, seed)] for seed in range(options.repeats)]
                path.unlink()
                old, old_epochs, new, new_epochs = map(statistics.median, zip(*runs, strict=True))
                ratios.append(statistics.median(run[2] / run[0] for run in runs))
                print_row([workload.name, 1e3 * old, int(old_epochs), 1e3 * new, int(new_epochs), ratios[-1]])
    print()
    print_table(["Problems", "Geometric mean", "Most"], [[len(ratios), statistics.geometric_mean(ratios), max(ratios)]])


if __name__ == "__main__":
    main()
