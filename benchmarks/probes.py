"""Seconds from float32 arrays in memory to a relative error of 1e-4 and 1e-6, for a softmax with an intercept.

The tighter error is tried where a peer has reached the looser one. Each peer runs in a process of its own, and is
credited with the first moment at which its iterate was accurate, so it never pays for a stopping rule. It is cut off
once it is slower than the best peer so far, or than ``--patience`` times our time. Ours is a whole ``solve`` that stops
at its first accurate iteration, as a loose tolerance would, and then proves a gap.
"""

import argparse
import concurrent.futures
import contextlib
import functools
import math
import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F

import torch_erm as erm
from contenders import CORES
from timing import print_machine, print_row, print_table
from workloads import aloi, fashion_mnist, libsvm, sections

ERRORS = (1e-4, 1e-6)
# A solve of more seconds is not repeated: its own record is read, and a set-up and a proof are added.
LONG = 10
# No setting of ours was chosen with a look at these.
SET_ASIDE = ("network", "aloi-1000")


def network_features() -> tuple[np.ndarray, np.ndarray]:
    """The last hidden layer of a 784-256-128-10 network, after one epoch on a sixth of Fashion-MNIST."""
    X, y = fashion_mnist()
    images, labels = torch.from_numpy(X), torch.from_numpy(y).long()
    torch.manual_seed(0)
    body = torch.nn.Sequential(torch.nn.Linear(784, 256), torch.nn.ReLU(), torch.nn.Linear(256, 128), torch.nn.ReLU())
    model = torch.nn.Sequential(body, torch.nn.Linear(128, 10))
    optimizer = torch.optim.Adam(model.parameters())
    for batch in torch.arange(10_000).split(50):
        optimizer.zero_grad()
        F.cross_entropy(model(images[batch]), labels[batch]).backward()
        optimizer.step()
    return body(images).detach().numpy(), y


def news20() -> tuple[Any, np.ndarray]:
    from sklearn.feature_extraction.text import TfidfTransformer

    counts, y = libsvm("news20.multiclass.bz2")
    return TfidfTransformer().fit_transform(counts), y


SETS: dict[str, Callable[[], tuple[Any, np.ndarray]]] = {
    "sections": sections,
    "aloi-200": functools.partial(aloi, 200),
    "news20": news20,
    "fashion": fashion_mnist,
    "network": network_features,
    "aloi-1000": functools.partial(aloi, 1000),
}


def objective(X: Any, y: np.ndarray, l2: float, weight: Any, bias: Any) -> float:
    """In float64, and with none of the package's code."""
    weight, total = np.asarray(weight, np.float64), 0.0
    for start in range(0, len(y), 4096):
        rows = slice(start, start + 4096)
        logits = torch.from_numpy(X[rows].astype(np.float64) @ weight.T + np.asarray(bias, np.float64))
        total += float(F.cross_entropy(logits, torch.from_numpy(y[rows]), reduction="sum"))
    return total / len(y) + l2 / 2 * float((weight**2).sum())


class OverError(Exception):
    """Ends a peer's run."""


class Watch:
    """Notes when a peer reaches the goal. Its own value says when to look, and the looking is off the clock."""

    def __init__(self, judge: Callable[[Any, Any], float], goal: float, limit: float) -> None:
        self.judge, self.goal, self.limit = judge, goal, limit
        self.seconds = math.inf
        self.began = time.perf_counter()

    def see(self, value: float, weight: Any, bias: Any) -> None:
        now = time.perf_counter()
        if now - self.began > self.limit:
            raise OverError
        if value < self.goal * (1 + 3e-7):
            if self.judge(weight, bias) <= self.goal:
                self.seconds = now - self.began
                raise OverError
            self.began += time.perf_counter() - now


def scikit_learn(solver: str, X: Any, y: np.ndarray, l2: float, watch: Watch) -> None:
    from sklearn.linear_model import LogisticRegression
    from sklearn.linear_model._linear_loss import LinearModelLoss

    plain = LinearModelLoss.loss_gradient, LinearModelLoss.loss

    def watched(function: Any, loss: Any, coef: np.ndarray, *arguments: Any, **keywords: Any) -> Any:
        result = function(loss, coef, *arguments, **keywords)
        watch.see(float(result[0] if isinstance(result, tuple) else result), *loss.weight_intercept(coef))
        return result

    model = LogisticRegression(C=1 / (l2 * len(y)), solver=solver, tol=0, max_iter=10**6)
    patches = {function.__name__: functools.partialmethod(functools.partial(watched, function)) for function in plain}
    with mock.patch.multiple(LinearModelLoss, **patches):
        watch.began = time.perf_counter()
        model.fit(X, y)


def torch_lbfgs(X: Any, y: np.ndarray, l2: float, watch: Watch) -> None:
    """With the gradient written out and denormal numbers flushed, which is quicker than autograd as it comes."""
    torch.set_flush_denormal(True)
    labels, n = torch.from_numpy(y), len(y)
    weight, bias = torch.zeros(X.shape[1], int(y.max()) + 1), torch.zeros(int(y.max()) + 1)
    settings = {"max_iter": 10**6, "tolerance_grad": 0, "tolerance_change": 0, "history_size": 20}
    optimizer = torch.optim.LBFGS([weight, bias], line_search_fn="strong_wolfe", **settings)
    watch.began = time.perf_counter()
    if scipy.sparse.issparse(X):
        rows, columns = (torch.sparse_csr_tensor(m.indptr, m.indices, m.data, m.shape) for m in (X, X.T.tocsr()))
    else:
        rows, columns = torch.from_numpy(X), torch.from_numpy(X).T

    @torch.no_grad()
    def closure() -> float:
        logs = (rows @ weight).add_(bias).log_softmax(1)
        value = -float(logs[torch.arange(n), labels].double().mean()) + l2 / 2 * float(weight.double().square().sum())
        watch.see(value, weight.T, bias)
        slopes = logs.clamp_(min=-46).exp_()
        slopes[torch.arange(n), labels] -= 1
        weight.grad, bias.grad = (columns @ slopes).div_(n).add_(weight, alpha=l2), slopes.mean(0)
        return value

    optimizer.step(closure)


def cyanure(X: Any, y: np.ndarray, l2: float, watch: Watch) -> None:
    """It has no callback, so it gets more epochs until they take two thirds of the time allowed,
    and its own record of values and times is read."""
    from cyanure.estimators import Classifier

    def record(epochs: int) -> np.ndarray:
        settings = {"tol": 1e-12, "verbose": False, "n_threads": CORES, "duality_gap_interval": min(epochs, 5)}
        model = Classifier(loss="multiclass-logistic", lambda_1=l2, fit_intercept=True, max_iter=epochs, **settings)
        info = np.asarray(model.fit(X, y).optimization_info_)[0]
        return info[:, info[0] > 0]

    epochs = 1
    while True:
        info = record(epochs)
        watch.seconds = float(info[5, info[1] <= watch.goal].min(initial=math.inf))
        affordable = int(epochs * watch.limit / info[5, -1])
        if watch.seconds < math.inf or affordable < 1.5 * epochs or info[0, -1] < epochs:
            return
        epochs = min(affordable, 4 * epochs)


PEERS: dict[str, Callable[..., None]] = {
    "torch LBFGS": torch_lbfgs,
    "sklearn newton-cg": functools.partial(scikit_learn, "newton-cg"),
    "sklearn lbfgs": functools.partial(scikit_learn, "lbfgs"),
    "cyanure": cyanure,
}


def run_peer(name: str, X: Any, y: np.ndarray, l2: float, goal: float, limit: float) -> float:
    warnings.simplefilter("ignore")
    watch = Watch(functools.partial(objective, X, y, l2), goal, limit)
    with contextlib.suppress(OverError):
        PEERS[name](X, y, l2, watch)
    return watch.seconds


def ours(X: Any, y: np.ndarray, l2: float, **options: Any) -> tuple[float, erm.Result]:
    start = time.perf_counter()
    result = erm.solve(erm.Problem(X, y, loss="multinomial", l2=l2), seed=0, **options)
    return time.perf_counter() - start, result


def our_seconds(X: Any, y: np.ndarray, l2: float, tight: erm.Result, error: float) -> float:
    """Stop at the first iteration of the tight solve that was accurate, as a loose tolerance would, and prove a gap."""
    optimum = tight.objective - tight.gap
    first = next(record.epoch for record in tight.history if record.objective / optimum - 1 <= error)
    if (seconds := tight.history[first].seconds) > LONG:
        return seconds + ours(X, y, l2, warm_start=tight, max_epochs=0)[0]
    for epochs in range(first, len(tight.history)):
        seconds, result = ours(X, y, l2, tol=error / 100, max_epochs=epochs)
        if objective(X, y, l2, result.weight, result.bias) / optimum - 1 <= error:
            return seconds if seconds > 2 else min(seconds, ours(X, y, l2, tol=error / 100, max_epochs=epochs)[0])
    return math.inf


def compare(
    name: str, X: Any, y: np.ndarray, cost: float, pools: Any, options: argparse.Namespace, errors: Any = ERRORS
) -> list[list[Any]]:
    l2 = 1 / (cost * len(y))
    rows, able = [], list(pools)
    for error in errors:
        tight = ours(X, y, l2, tol=error / 10)[1]
        mine, optimum = our_seconds(X, y, l2, tight, error), tight.objective - tight.gap
        best, limit = "none finished", max(options.patience * mine, min(6 * mine, 8))
        for peer in able:
            if (seconds := pools[peer].submit(run_peer, peer, X, y, l2, optimum * (1 + error), limit).result()) < limit:
                best, limit = peer, seconds
        rows.append([name, cost, error, mine, best, limit, limit / mine])
        if best not in PEERS:
            break
        able.sort(key=lambda peer: peer != best)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=list(SETS))
    parser.add_argument("--costs", nargs="*", type=float, default=[1, 100])
    parser.add_argument("--peers", nargs="*", default=list(PEERS))
    parser.add_argument("--patience", type=float, default=4)
    options = parser.parse_args()
    print_machine("scikit-learn", "cyanure")
    warnings.simplefilter("ignore", erm.ConvergenceWarning)
    context = multiprocessing.get_context("spawn")
    pools = {peer: concurrent.futures.ProcessPoolExecutor(1, context) for peer in options.peers}
    header = ["Data", "C", "Error", "Ours, s", "Fastest peer", "Peer, s", "Speed-up"]
    print_row(header)
    print_row(["---"] * len(header))
    rows = []
    for name in options.only:
        X, y = SETS[name]()
        X, y = X.astype(np.float32), np.unique(y, return_inverse=True)[1]
        for cost in options.costs:
            for row in compare(name, X, y, cost, pools, options):
                rows.append(row)
                print_row([*row[:5], *(cell if row[4] in PEERS else f"> {cell:.3g}" for cell in row[5:])])
    print()
    parts = {"tuned on": [], "set aside": [], "all": [row[-1] for row in rows]}
    for row in rows:
        parts["set aside" if row[0] in SET_ASIDE else "tuned on"].append(row[-1])
    summary = [[label, statistics.geometric_mean(each), min(each)] for label, each in parts.items() if each]
    print_table(["Sets", "Geometric mean", "Least"], summary)


if __name__ == "__main__":
    main()
