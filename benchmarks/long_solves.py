"""The solves that people wait for, against the best peer; and a sweep of penalties against its hardest fit.

Probes are timed to a relative error of 1e-4 as in probes.py, and the rest to 1e-6 as in solvers.py.
"""

import argparse
import concurrent.futures
import csv
import functools
import multiprocessing
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import probes
import solvers
import torch_erm as erm
from timing import interleaved, print_machine, print_row, print_table
from workloads import Workload, data_folder, fashion_mnist, imdb, imdb_reviews, text_like, with_l2

# No setting of ours was chosen with a look at these.
SET_ASIDE = ("random features", "banking77", "imdb word pairs")
# A job counts as long if the best peer takes this many seconds.
LONG = 5


def random_features() -> tuple[np.ndarray, np.ndarray]:
    """Half of Fashion-MNIST through a random layer of 512 rectified units, in rows of unit length."""
    X, y = fashion_mnist()
    hidden = np.maximum((X[:30_000] - X.mean(0)) @ np.random.default_rng(0).standard_normal((784, 512)), 0)
    return hidden / np.linalg.norm(hidden, axis=1, keepdims=True), y[:30_000]


def banking77() -> tuple[Any, np.ndarray]:
    """The questions of Casanueva et al. (2020), as tf-idf of their runs of 2 to 5 letters."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    with open(data_folder() / "banking77.train.csv", encoding="utf-8") as file:
        texts, intents = zip(*list(csv.reader(file))[1:], strict=True)
    return TfidfVectorizer(analyzer="char", ngram_range=(2, 5)).fit_transform(texts).sorted_indices(), np.array(intents)


def word_pairs() -> tuple[Any, np.ndarray]:
    from sklearn.feature_extraction.text import TfidfVectorizer

    texts, y = imdb_reviews()
    return TfidfVectorizer(ngram_range=(1, 2)).fit_transform(texts).sorted_indices(), y


# Each with its C.
PROBES: dict[str, tuple[Callable[[], Any], float]] = {
    "sections": (probes.SETS["sections"], 100),
    "fashion": (probes.SETS["fashion"], 1),
    "aloi-1000": (probes.SETS["aloi-1000"], 1),
    "news20": (probes.SETS["news20"], 100),
    "random features": (random_features, 1000),
    "banking77": (banking77, 100),
}
# Each with its loss, and its l2 times the number of rows.
SPARSE: dict[str, tuple[Callable[[], Any], str, float]] = {
    "text-1e8": (functools.partial(text_like, 10**8), "logistic", 1),
    "imdb": (imdb, "hinge", 0.01),
    "imdb word pairs": (word_pairs, "hinge", 0.01),
}
SWEPT = ("sections", "aloi-200", "network", "random features")
GRIDS = {"0.01 to 100": np.logspace(-2, 2, 9), "0.0001 to 10,000": np.logspace(-4, 4, 9)}


def as_probe(load: Callable[[], Any]) -> tuple[Any, np.ndarray]:
    X, y = load()
    return X.astype(np.float32), np.unique(y, return_inverse=True)[1]


def against_peers(options: argparse.Namespace) -> None:
    print_row(header := ["Job", "Ours, s", "Fastest peer", "Peer, s", "Speed-up"])
    print_row(["---"] * len(header))
    rows: dict[str, list[Any]] = {}
    context, workers = multiprocessing.get_context("spawn"), solvers.Workers()
    pools = {peer: concurrent.futures.ProcessPoolExecutor(1, context) for peer in probes.PEERS}
    for name in options.only:
        if name in PROBES:
            load, cost = PROBES[name]
            (row,) = probes.compare(name, *as_probe(load), cost, pools, options, errors=[1e-4])
            rows[name] = [f"{name}, softmax, C={cost}", *row[3:]]
        else:
            load, loss, factor = SPARSE[name]
            job = Workload(f"{name}, {loss}, l2={factor}/n", functools.partial(with_l2, load, loss, factor))
            row = solvers.row_of(solvers.compare(workers, job, options.cap, 1, [""], False))
            seconds = options.cap if row[4] == "none finished" else row[5] / 1e3
            rows[name] = [job.name, row[2] / 1e3, row[4], seconds, seconds / row[2] * 1e3]
        print_row(rows[name])
    print()
    long = {name: row[-1] for name, row in rows.items() if row[-2] >= LONG}
    parts = {"all": list(long.values()), "set aside": [ratio for name, ratio in long.items() if name in SET_ASIDE]}
    summary = [[label, len(each), statistics.geometric_mean(each), min(each)] for label, each in parts.items() if each]
    print_table([f"Peer of {LONG} s or more", "Jobs", "Geometric mean", "Least"], summary)


def sweep(name: str, grid: str) -> list[Any]:
    """A fifth of the rows are held out. The weakest penalty is the hardest."""
    X, y = as_probe(probes.SETS.get(name) or PROBES[name][0])
    is_held = np.random.default_rng(0).random(len(y)) < 0.2
    training, held_out = (X[~is_held], y[~is_held]), (X[is_held], y[is_held])
    l2 = 1 / (GRIDS[grid] * len(training[1]))
    problem, settings = functools.partial(erm.Problem, *training, loss="multinomial"), {"tol": 1e-4, "seed": 0}
    tasks = {
        "single": lambda: erm.solve(problem(l2=l2[-1]), **settings),
        "sweep": lambda: erm.cross_validate(problem(), l2=l2, validation=held_out, score="accuracy", **settings),
    }
    seconds = interleaved(tasks, 1)
    return [name, grid, seconds["single"], seconds["sweep"], seconds["sweep"] / seconds["single"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[*PROBES, *SPARSE], help="the jobs to time against peers")
    parser.add_argument("--sweeps", nargs="*", default=SWEPT, help="the sets to sweep")
    parser.add_argument("--grids", nargs="*", default=list(GRIDS))
    parser.add_argument("--patience", type=float, default=20, help="a probe's peer stops at this multiple of our time")
    parser.add_argument("--cap", type=float, default=60, help="seconds after which any other peer is cut off")
    options = parser.parse_args()
    print_machine("scikit-learn", "liblinear-multicore", "cyanure", "snapml")
    warnings.simplefilter("ignore", erm.ConvergenceWarning)
    against_peers(options)
    rows = (sweep(name, grid) for name in options.sweeps for grid in options.grids)
    print_table(["Data", "C", "Hardest fit, s", "Nine and the choice, s", "Ratio"], rows)


if __name__ == "__main__":
    main()
