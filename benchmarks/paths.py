"""Seconds for a path of 50 L1 values down to 1% of the largest, with every point within a relative error of 1e-6.

Each package runs in a process of its own, on the layout of X that it prefers, and gets the loosest of its tolerances
that an independent evaluation finds accurate. A solver drops out once it is clearly slower than the best peer so far.
"""

import argparse
import math
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from apart import Worker
from timing import print_machine, print_row, print_table

TARGET = 1e-6
MANY = 100_000
# Penalties × features, and the intercepts.
Fitted = tuple[Any, np.ndarray]


def correlated(n: int, d: int, used: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Neighbouring columns correlate by 0.5, and the signal has 3 times the spread of the noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    for column in range(1, d):
        X[:, column] = 0.5 * X[:, column - 1] + 0.75**0.5 * X[:, column]
    signal = X[:, rng.choice(d, used, replace=False)] @ rng.standard_normal(used)
    y = 3 * signal / signal.std() + rng.standard_normal(n)
    return X, y, np.sign(y)


def covtype() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from workloads import libsvm

    rows, labels = libsvm("covtype_sample50k.bz2")
    X, y = rows.toarray(), np.where(labels == labels[0], 1.0, -1.0)
    return (X - X.mean(0)) / (X.std(0) + (X.std(0) == 0)), y, y


def leu() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from workloads import libsvm

    X, y = libsvm("leu.bz2")
    return X.toarray(), y, y


def imdb() -> tuple[Any, np.ndarray, np.ndarray]:
    import workloads

    X, y = workloads.imdb()
    return X, y, y


def news20() -> tuple[Any, np.ndarray, np.ndarray]:
    from sklearn.feature_extraction.text import TfidfTransformer

    from workloads import libsvm

    counts, labels = libsvm("news20.multiclass.bz2")
    y = np.where(labels <= 10, 1.0, -1.0)
    return TfidfTransformer().fit_transform(counts), y, y


def classes_of(name: str) -> tuple[Any, np.ndarray, np.ndarray]:
    """A sparse set whose two classes serve both losses."""
    from workloads import few_texts, indicators, libsvm

    loaders = {"indicators": indicators, "mushrooms": lambda: libsvm("mushrooms.bz2")}
    X, labels = loaders[name]() if name in loaders else few_texts(name)
    y = np.where(labels == labels.max(), 1.0, -1.0)
    return X, y, y


# Each gives X, the targets for the squared loss, and those for the logistic.
SETS: dict[str, Callable[[], tuple[Any, np.ndarray, np.ndarray]]] = {
    "tall, generated": lambda: correlated(50_000, 100, 30),
    "tall, covtype": covtype,
    "wide, generated": lambda: correlated(400, 20_000, 30),
    "wide, leu": leu,
    "text, imdb": imdb,
    "text, news20": news20,
    "text, imdb-4k": lambda: classes_of("imdb"),
    "text, news20-4k": lambda: classes_of("news20"),
    "binary, indicators": lambda: classes_of("indicators"),
    "binary, mushrooms": lambda: classes_of("mushrooms"),
}


def ours(X: Any, y: np.ndarray, loss: str, strengths: np.ndarray, tol: float) -> Fitted:
    import torch_erm as erm

    path = erm.regularization_path(erm.Problem(X, y, loss=loss, l2=0), l1=strengths, tol=tol, seed=0)
    return [result.weight.numpy()[0] for result in path], np.array([float(result.bias) for result in path])


def adelie(X: Any, y: np.ndarray, loss: str, strengths: np.ndarray, tol: float, method: str = "naive") -> Fitted:
    import adelie as ad

    options = {"lmda_path": strengths, "tol": tol, "progress_bar": False}
    if method == "covariance":
        means = X.mean(0)
        gram = np.asfortranarray(X.T @ X / len(y) - np.outer(means, means))
        state = ad.gaussian_cov(gram, (y - y.mean()) @ X / len(y), early_exit=False, **options)
        return state.betas, y.mean() - state.betas @ means
    model = ad.glm.gaussian(y) if loss == "squared" else ad.glm.binomial((y > 0).astype(float))
    matrix = ad.matrix.sparse(X) if scipy.sparse.issparse(X) else X
    state = ad.grpnet(matrix, model, irls_tol=max(tol, 1e-12), early_exit=False, **options)
    return state.betas, state.intercepts


def lasso_path(X: Any, y: np.ndarray, loss: str, strengths: np.ndarray, tol: float, package: str = "sklearn") -> Fitted:
    """These fit no intercept, so a dense X is centred, and a sparse one gives its means."""
    means, is_sparse = np.asarray(X.mean(0)).ravel(), scipy.sparse.issparse(X)
    options = {"X_offset": means, "X_scale": np.ones(len(means))} if is_sparse else {}
    arguments = X if is_sparse else X - means, y - y.mean()
    if package == "sklearn":
        from sklearn.linear_model import lasso_path as path

        weights = path(*arguments, alphas=strengths, tol=tol, max_iter=MANY, copy_X=False, **options)[1]
    else:
        from celer import celer_path

        weights = celer_path(*arguments, "lasso", alphas=strengths, tol=tol, max_iter=1000, prune=True, **options)[1]
    return weights.T, y.mean() - means @ weights


def skglm(X: Any, y: np.ndarray, loss: str, strengths: np.ndarray, tol: float) -> Fitted:
    from skglm import Lasso, SparseLogisticRegression

    if loss == "squared":
        weights = Lasso(tol=tol, max_iter=1000).path(X, y, strengths)[1]
        return weights[:-1].T, weights[-1]
    model = SparseLogisticRegression(tol=tol, max_iter=1000, warm_start=True)
    fits = [(model.set_params(alpha=each).fit(X, y).coef_.ravel().copy(), model.intercept_) for each in strengths]
    return [weight for weight, _ in fits], np.ravel([bias for _, bias in fits])


def glum(X: Any, y: np.ndarray, loss: str, strengths: np.ndarray, tol: float) -> Fitted:
    from glum import GeneralizedLinearRegressor

    family, targets = ("normal", y) if loss == "squared" else ("binomial", (y > 0).astype(float))
    settings = {"alpha": list(strengths), "alpha_search": True, "l1_ratio": 1, "gradient_tol": tol, "max_iter": 1000}
    model = GeneralizedLinearRegressor(family=family, **settings).fit(X, targets)
    return model.coef_path_, np.asarray(model.intercept_path_)


def saga(X: Any, y: np.ndarray, loss: str, strengths: np.ndarray, tol: float) -> Fitted:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(l1_ratio=1, solver="saga", tol=tol, max_iter=MANY, warm_start=True, random_state=0)
    fits = [
        (model.set_params(C=1 / each / len(y)).fit(X, y).coef_[0].copy(), model.intercept_[0]) for each in strengths
    ]
    return [weight for weight, _ in fits], np.array([bias for _, bias in fits])


# Each with its function's keywords, and the first tolerance to try. A name's first word is its package.
SOLVERS: dict[str, tuple[Callable[..., Fitted], dict[str, str], float]] = {
    "ours": (ours, {}, 1e-2),
    "adelie covariance": (adelie, {"method": "covariance"}, 1e-6),
    "adelie": (adelie, {}, 1e-6),
    "sklearn lasso_path": (lasso_path, {}, 1e-3),
    "celer": (lasso_path, {"package": "celer"}, 1e-3),
    "skglm": (skglm, {}, 1e-4),
    "glum": (glum, {}, 1e-3),
    "sklearn saga": (saga, {}, 1e-3),
}


def peers_for(shape: tuple[int, int], loss: str) -> list[str]:
    """celer's logistic regression has no intercept. glum and adelie's covariance form hold a d × d matrix."""
    only_squared, only_narrow = {"adelie covariance", "sklearn lasso_path", "celer"}, {"adelie covariance", "glum"}
    left_out = {"ours"} | ({"sklearn saga"} if loss == "squared" else only_squared)
    return [name for name in SOLVERS if name not in left_out | (only_narrow if shape[1] > 10_000 else set())]


def objectives(X: Any, y: np.ndarray, loss: str, strengths: np.ndarray, fitted: Fitted) -> np.ndarray:
    weights = fitted[0].toarray() if scipy.sparse.issparse(fitted[0]) else np.array(fitted[0])
    z = X @ weights.T + fitted[1]
    losses = (z - y[:, None]) ** 2 / 2 if loss == "squared" else np.logaddexp(0, -y[:, None] * z)
    return losses.mean(0) + strengths * np.abs(weights).sum(1)


def timed(data: Any, name: str, tol: float, started: Callable[[], None]) -> tuple[float, np.ndarray]:
    (X, y, loss, strengths), (function, keywords, _) = data, SOLVERS[name]
    by_rows = name in ("ours", "sklearn saga")
    own = X if by_rows else X.tocsc() if scipy.sparse.issparse(X) else np.asfortranarray(X)
    # Imports and compilation happen here, off the clock.
    function(own, y, loss, strengths[:3], 1e-4 if name == "skglm" else 0.1, **keywords)
    started()
    times: list[float] = []
    while sum(times) < 0.3 and len(times) < 5:
        start = time.perf_counter()
        fitted = function(own, y, loss, strengths, tol, **keywords)
        times.append(time.perf_counter() - start)
    return statistics.median_low(times), objectives(X, y, loss, strengths, fitted)


def loosest(worker: Worker, name: str, optima: np.ndarray, cap: float) -> tuple[float, float]:
    """Return the seconds and the tolerance, or infinite seconds."""
    for tol in SOLVERS[name][2] * 0.1 ** np.arange(8):
        outcome = worker.run(timed, (name, tol), cap + 0.5)
        if isinstance(outcome, str) or outcome[0] > cap:
            print(f"  {name} at {tol:.0e}: {outcome if isinstance(outcome, str) else 'slower'}"[:150], file=sys.stderr)
            break
        if (outcome[1] / optima - 1).min() < -1e-8:
            raise RuntimeError(f"{name} is below the optimum.")
        if (outcome[1] / optima - 1).max() <= TARGET:
            return outcome[0], tol
    return math.inf, math.nan


def compare(workers: dict[str, Worker], data: Any, options: argparse.Namespace) -> list[Any]:
    def worker(name: str) -> Worker:
        return workers.setdefault(name.split()[0], Worker()).holding(data)

    optima = worker("ours").run(timed, ("ours", 1e-8), math.inf)[1]
    mine, own_tol = loosest(worker("ours"), "ours", optima, math.inf)
    best, limit, best_tol = None, max(options.patience * mine, 2), math.nan
    for name in peers_for(data[0].shape, data[2]):
        if any(part in name for part in options.peers):
            seconds, tol = loosest(worker(name), name, optima, limit)
            best, limit, best_tol = (name, seconds, tol) if seconds < limit else (best, limit, best_tol)
    finalists = [("ours", own_tol), ("ours", TARGET), *[(best, best_tol)] * (best is not None)]
    rounds = [[worker(each[0]).run(timed, each, math.inf)[0] for each in finalists] for _ in range(options.repeats)]
    mine, certified, *theirs = 1e3 * np.median(rounds, 0)
    if best is None:
        return [mine, certified, "none finished", f"> {1e3 * limit:,.0f}", f"> {1e3 * limit / mine:.3g}"]
    return [mine, certified, best, theirs[0], theirs[0] / mine]


def main() -> None:
    from workloads import SET_ASIDE

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="run the sets whose names contain one of these")
    parser.add_argument("--peers", nargs="*", default=[""], help="the same for the peers")
    parser.add_argument("--patience", type=float, default=10, help="a peer is cut off at this multiple of our time")
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    print_machine("adelie", "celer", "skglm", "glum", "scikit-learn")
    header = ["Data", "Loss", "Ours, ms", "Certified, ms", "Fastest peer", "Peer, ms", "Speed-up"]
    print_row(header)
    print_row(["---"] * len(header))
    workers: dict[str, Worker] = {}
    ratios: dict[str, list[float]] = {"all": [], "set aside": []}
    for name in (name for name in SETS if any(part in name for part in options.only)):
        X, *targets = SETS[name]()
        for loss, y in zip(("squared", "logistic"), targets, strict=True):
            largest = np.abs((y - y.mean()) @ X).max() / len(y) / (1 if loss == "squared" else 2)
            row = compare(workers, (X, y, loss, largest * np.geomspace(1, 0.01, 50)), options)
            print_row([f"{name}, {X.shape[0]:,} × {X.shape[1]:,}", loss, *row])
            for part in ["all", *["set aside"] * name.endswith(SET_ASIDE)]:
                ratios[part].append(float(str(row[-1]).lstrip("> ")))
    print()
    summary = [[part, len(each), statistics.geometric_mean(each), min(each)] for part, each in ratios.items() if each]
    print_table(["Sets", "Paths", "Geometric mean", "Least"], summary)


if __name__ == "__main__":
    main()
