"""What the first solve of a process costs beyond a later one: with an empty kernel cache, and with a filled one."""

import json
import os
import subprocess
import sys
import tempfile

from timing import print_machine, print_table

SCRIPT = """
import json, sys, time, numpy as np, scipy.sparse, torch_erm as erm
from numba.core import event
rng, (n, d, density, options) = np.random.default_rng(0), json.loads(sys.argv[1])
X = rng.random((n, d)) if density == 1 else scipy.sparse.random(n, d, density, "csr", random_state=rng)
y = rng.integers(3 if options["loss"] == "multinomial" else 2, size=n)
solve, Problem, seconds = erm.solve, erm.Problem, []
with event.install_recorder("numba:compile") as compilations:
    for _ in range(2):
        start = time.perf_counter()
        solve(Problem(X, y, **options), seed=0)
        seconds.append(time.perf_counter() - start)
print(json.dumps([seconds[0] - seconds[1], len(compilations.buffer) // 2]))
"""
CASES = {
    "dense, logistic": (2000, 20, 1, {"loss": "logistic"}),
    "wide sparse, logistic": (2000, 20_000, 0.002, {"loss": "logistic"}),
    "tall sparse, hinge": (20_000, 30, 0.3, {"loss": "hinge", "l2": 1e-7}),
    "dense, multinomial": (5000, 50, 1, {"loss": "multinomial"}),
    "wide sparse, lasso": (2000, 20_000, 0.002, {"loss": "squared", "l1": 2e-4}),
}


def main() -> None:
    print_machine()
    rows = []
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as cache:
            command, environment = (
                [sys.executable, "-c", SCRIPT, json.dumps(case)],
                {**os.environ, "NUMBA_CACHE_DIR": cache},
            )
            first, later = (json.loads(subprocess.check_output(command, env=environment)) for _ in range(2))
        rows.append([name, *first, *later])
    print_table(["Problem", "First process, s", "Functions compiled", "Later process, s", "Functions compiled"], rows)


if __name__ == "__main__":
    main()
