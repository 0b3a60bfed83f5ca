"""Seconds for five-fold cross-validation and the final fit, against LassoCV and LogisticRegressionCV.

Both sides have the same grid and folds. Each starts at tol=1e-4, or LassoCV at 1e-3, and is tightened until its final
model is within a relative error of 1e-6.

scikit-learn runs with each solver that suits, and with its folds in turn and side by side.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from apart import Worker
from paths import SETS, TARGET
from solvers import objective
from timing import print_machine, print_row, print_table

COSTS = np.logspace(-3, 2, 10)


def sparse_rows(name: str) -> tuple[Any, np.ndarray]:
    from workloads import libsvm

    return libsvm(name)


def targets(name: str, place: int) -> tuple[Any, np.ndarray]:
    X, *both = SETS[name]()
    return X, both[place]


CASES: dict[str, tuple[str, Callable[[], tuple[Any, np.ndarray]]]] = {
    "lasso, tall, covtype": ("squared", lambda: targets("tall, covtype", 0)),
    "lasso, wide, leu": ("squared", lambda: targets("wide, leu", 0)),
    "lasso, text, news20": ("squared", lambda: targets("text, news20", 0)),
    "logistic, tall, covtype": ("logistic", lambda: targets("tall, covtype", 1)),
    "logistic, sparse, a9a": ("logistic", lambda: sparse_rows("a9a.bz2")),
    "logistic, text, news20": ("logistic", lambda: targets("text, news20", 1)),
}


def estimator(name: str, loss: str, grid: np.ndarray, folds: list[Any], tol: float) -> Any:
    if name == "ours":
        from torch_erm.sklearn import ERMClassifierCV, ERMRegressorCV

        options = {"cv": folds, "tol": tol, "random_state": 0}
        return ERMRegressorCV(l1=grid, **options) if loss == "squared" else ERMClassifierCV(Cs=grid, **options)
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    options = {"cv": folds, "tol": tol, "max_iter": 100_000, "n_jobs": -1 if name.endswith("n_jobs") else None}
    if loss == "squared":
        return LassoCV(alphas=grid, **options)
    return LogisticRegressionCV(Cs=grid, scoring="accuracy", solver=name.split()[0].rstrip(","), **options)


def timed(data: Any, name: str, tol: float, started: Callable[[], None]) -> tuple[float, float, float]:
    """Return the seconds, the chosen strength, and the final model's objective."""
    X, y, loss, grid, folds = data
    estimator(name, loss, grid[:3], folds[:2], 0.1).fit(X, y)
    started()
    start = time.perf_counter()
    model = estimator(name, loss, grid, folds, tol).fit(X, y)
    seconds = time.perf_counter() - start
    chosen = float(np.ravel(next(getattr(model, each) for each in ("alpha_", "C_", "l1_") if hasattr(model, each)))[0])
    penalty = {"l1": chosen, "l2": 0.0} if loss == "squared" else {"l1": 0.0, "l2": 1 / (chosen * len(y))}
    return seconds, chosen, objective(X, y, np.atleast_2d(model.coef_), model.intercept_, {"loss": loss, **penalty})


def optimum(data: Any, chosen: float) -> float:
    import torch_erm as erm

    X, y, loss, *_ = data
    penalty = {"l1": chosen} if loss == "squared" else {"l2": 1 / (chosen * len(y))}
    result = erm.solve(erm.Problem(X, y, loss=loss, **penalty), tol=1e-9, seed=0)
    return result.objective - result.gap


def loosest(worker: Worker, data: Any, name: str, first: float, cap: float) -> tuple[float, float, float]:
    """Return the seconds, the chosen strength and the tolerance."""
    for tol in first * 0.1 ** np.arange(6):
        outcome = worker.holding(data).run(timed, (name, tol), cap)
        if isinstance(outcome, str):
            break
        if outcome[2] <= optimum(data, outcome[1]) * (1 + TARGET):
            return outcome[0], outcome[1], tol
    return math.inf, math.nan, first


def compare(ours: Worker, theirs: Worker, X: Any, y: np.ndarray, loss: str, patience: float) -> list[Any]:
    from sklearn.model_selection import KFold

    largest = np.abs((y - y.mean()) @ X).max() / len(y)
    grid = largest * np.geomspace(1, 0.01, 50) if loss == "squared" else COSTS
    data = X, y, loss, grid, list(KFold(5, shuffle=True, random_state=0).split(y))
    mine, own_choice, _ = loosest(ours, data, "ours", 1e-4, math.inf)
    solvers = ["LassoCV"] if loss == "squared" else ["newton-cholesky"] * (X.shape[1] <= 1000) + ["newton-cg", "lbfgs"]
    best, limit, choice, tol = None, patience * mine + 1, math.nan, 1e-4
    for name in solvers:
        if (outcome := loosest(theirs, data, name, 1e-3 if loss == "squared" else 1e-4, limit))[0] < limit:
            best, (limit, choice, tol) = name, outcome
    name = f"{best or solvers[0]}, n_jobs"
    if (outcome := loosest(theirs, data, name, tol, limit))[0] < limit:
        best, (limit, choice, _) = name, outcome
    if best is None:
        return [mine, "none finished", f"> {limit:.3g}", f"> {limit / mine:.3g}", ""]
    return [mine, best, limit, limit / mine, "yes" if math.isclose(choice, own_choice) else "no"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="run the cases whose names contain one of these")
    parser.add_argument("--patience", type=float, default=15, help="a peer is cut off at this multiple of our time")
    options = parser.parse_args()
    print_machine("scikit-learn")
    header = ["Case", "Ours, s", "Fastest of scikit-learn", "Its seconds", "Speed-up", "Same penalty"]
    print_row(header)
    print_row(["---"] * len(header))
    workers, ratios = (Worker(), Worker()), []
    for name, (loss, load) in CASES.items():
        if any(part in name for part in options.only):
            row = compare(*workers, *load(), loss, options.patience)
            print_row([name, *row])
            ratios.append(float(str(row[3]).lstrip("> ")))
    print()
    print_table(["Cases", "Geometric mean", "Least"], [[len(ratios), statistics.geometric_mean(ratios), min(ratios)]])


if __name__ == "__main__":
    main()
