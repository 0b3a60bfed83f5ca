"""scikit-learn's bundled sets as they come, unscaled: every convex loss, L2 and L1, three strengths, both precisions.

A peer counts if an independent evaluation finds it within 1e-6 of our proved optimum, at its loosest such tolerance.
Peers that penalise the intercept state another problem, and are left out. It runs on one thread, as the sets are tiny.
"""

import argparse
import itertools
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.special
import torch
from sklearn import datasets
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

import torch_erm as erm
from solvers import LOSSES
from timing import print_machine, print_row, print_table

CLASSIFIERS = ["logistic", "multinomial", "hinge", "squared_hinge", "smoothed_hinge"]
SETS = dict.fromkeys(("wine", "iris", "digits", "breast_cancer"), CLASSIFIERS) | {"diabetes": ["squared", "huber"]}
FORMULAS = {**LOSSES, "huber": lambda z, y: scipy.special.huber(1, z - y)}
# A fit takes X, targets, a tolerance and the most iterations.
Fit = Callable[[np.ndarray, np.ndarray, float, int], tuple[np.ndarray, np.ndarray]]


def load(name: str) -> tuple[np.ndarray, np.ndarray]:
    return getattr(datasets, f"load_{name}")(return_X_y=True, **({"scaled": False} if name == "diabetes" else {}))


def signs_of(y: np.ndarray) -> np.ndarray:
    classes = np.unique(y)
    return np.where(y[:, None] == classes[len(classes) == 2 :], 1.0, -1.0)


def objective(X: np.ndarray, y: np.ndarray, weight: Any, bias: Any, loss: str, l2: float, l1: float) -> float:
    weight = np.asarray(weight, dtype=np.float64).reshape(-1, X.shape[1])
    z = X.astype(np.float64) @ weight.T + np.asarray(bias, dtype=np.float64)
    if loss == "multinomial":
        losses = -scipy.special.log_softmax(z, 1)[np.arange(len(y)), y]
    else:
        losses = FORMULAS[loss](z, signs_of(y) if loss in CLASSIFIERS else y[:, None]).sum(1)
    return float(losses.mean() + l2 / 2 * (weight**2).sum() + l1 * np.abs(weight).sum())


def peers(loss: str, is_l1: bool, cost: float, classes: int) -> Iterator[tuple[str, Fit]]:
    def fit_of(build: Callable[[int, float, int], Any], each_class: bool = False) -> Fit:
        def fit(X: np.ndarray, y: np.ndarray, tol: float, most: int) -> tuple[np.ndarray, np.ndarray]:
            models = [build(len(y), tol, most).fit(X, each) for each in (signs_of(y).T if each_class else [y])]
            return np.vstack([model.coef_ for model in models]), np.hstack([model.intercept_ for model in models])

        return fit

    if loss == "logistic" or (loss == "multinomial" and classes > 2):
        for solver in ["saga"] if is_l1 else ["newton-cholesky", "newton-cg", "lbfgs"]:
            options = {"C": cost, "l1_ratio": float(is_l1), "solver": solver}
            yield (
                solver,
                fit_of(
                    lambda _, tol, most, o=options: LogisticRegression(tol=tol, max_iter=most, **o), loss == "logistic"
                ),
            )
    elif loss == "hinge" and not is_l1:
        yield "SVC", fit_of(lambda _, tol, most: SVC(C=cost, kernel="linear", tol=tol, max_iter=100 * most), True)
    elif loss == "squared" and is_l1:
        yield "Lasso", fit_of(lambda n, tol, most: Lasso(1 / (cost * n), tol=tol, max_iter=100 * most))
    elif loss == "squared":
        yield "Ridge", fit_of(lambda n, tol, most: Ridge(1 / cost))


def timed(task: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times: list[float] = []
    while len(times) < repeats and sum(times) < 0.3:
        start = time.perf_counter()
        outcome = task()
        times.append(time.perf_counter() - start)
    return statistics.median_low(times), outcome


def best_peer(
    X: np.ndarray, y: np.ndarray, options: dict[str, Any], cost: float, optimum: float, ours: float
) -> tuple[str, float]:
    """Return the fastest peer that is accurate. One that takes longer than we do is not followed further."""
    best = ("none in time", np.inf)
    for name, fit in peers(options["loss"], options["l1"] > 0, cost, len(np.unique(y))):
        # Enough iterations to take several times as long as we do.
        most = int(200 + 3e8 * ours / X.size)
        for tol in (1e-3, 1e-5, 1e-7, 1e-9):
            seconds, model = timed(lambda fit=fit, tol=tol, most=most: fit(X, y, tol, most), 1)
            if objective(X, y, *model, **options) <= optimum * (1 + 1e-6):
                seconds = min(seconds, timed(lambda fit=fit, tol=tol, most=most: fit(X, y, tol, most), 3)[0])
                best = min(best, (name, seconds), key=lambda pair: pair[1])
                break
            if seconds > min(ours, best[1]):
                break
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[], help="run the cases whose names contain all of these")
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    print_machine("scikit-learn")
    torch.set_num_threads(1)
    print_row(
        header := ["Case", "Method", "Epochs", "Ours, ms", "Fastest peer", "Peer, ms", "Share of the limit", "Warning"]
    )
    print_row(["---"] * len(header))
    rows = []
    cases = [(name, loss) for name, losses in SETS.items() for loss in losses]
    for (name, loss), penalty, cost, dtype in itertools.product(
        cases, ("l2", "l1"), (0.01, 1, 1e4), ("float64", "float32")
    ):
        case = f"{name} {loss} {penalty} C={cost:g} {dtype}"
        if not all(part in f" {case} " for part in arguments.only):
            continue
        X, y = load(name)
        X, options = X.astype(dtype), {"loss": loss, "l2": 0.0, "l1": 0.0, penalty: 1 / (cost * len(y))}
        with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", erm.ConvergenceWarning)

            def solve(X: np.ndarray = X, y: np.ndarray = y, options: Any = options, **more: Any) -> erm.Result:
                return erm.solve(erm.Problem(X, y, **options), seed=0, **more)

            # The first run compiles whatever is new.
            seconds, result = timed(solve, 1)
            seconds = min(seconds, timed(solve, 5)[0])
            found = objective(X, y, result.weight, result.bias, **options)
            assert abs(found - result.objective) <= 1e-9 * found, case
            peer = ("", np.inf) if arguments.no_peers else best_peer(X, y, options, cost, found - result.gap, seconds)
        warning = str(caught[0].message).split("(tol=1e-06). ")[-1] if caught else ""
        share = seconds / min(5, 3 * peer[1] + 0.01)
        rows.append(
            [
                case,
                result.method,
                result.history[-1].epoch,
                1e3 * seconds,
                peer[0],
                1e3 * peer[1] if peer[1] < np.inf else "",
                share,
                warning,
            ]
        )
        print_row(rows[-1])
    print()
    summary = (
        len(rows),
        sum(bool(row[-1]) for row in rows),
        max(row[3] for row in rows),
        sum(row[6] > 1 for row in rows),
        max(row[6] for row in rows),
    )
    print_table(["Cases", "Warnings", "Slowest, ms", "Over the limit", "Largest share of it"], [summary])


if __name__ == "__main__":
    main()
