"""Problems beyond the plain elastic net. Their names all begin with "model"."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from workloads import Workload, libsvm

Case = tuple[Any, np.ndarray, dict[str, Any]]


def _dense(name: str) -> tuple[np.ndarray, np.ndarray]:
    X, y = libsvm(name)
    return X.toarray(), y


def _signs(y: np.ndarray) -> np.ndarray:
    return np.where(y > np.median(np.unique(y)), 1.0, -1.0)


def _strength(X: Any, y: np.ndarray, share: float, groups: np.ndarray | None = None) -> float:
    """Return a share of the l1 at which the first weight moves."""
    squares = ((X.T @ (y - y.mean(0)) / len(y)) ** 2).reshape(X.shape[1], -1).sum(1)
    return share * float((squares if groups is None else np.bincount(groups, squares)).max()) ** 0.5


def _unpenalised(name: str, loss: str, dense: bool) -> Case:
    X, y = (_dense if dense else libsvm)(name)
    return X, _signs(y) if loss == "logistic" else y, {"loss": loss}


def _weighted_lasso() -> Case:
    X, y = libsvm("dorothea.bz2")
    factors = np.random.default_rng(0).uniform(0.5, 2, X.shape[1])
    factors[np.argsort(X.getnnz(0))[-5:]] = 0
    return X, y, {"loss": "squared", "l1": _strength(X, y, 0.05), "penalty_weight": factors}


def _positive(name: str, share: float, dense: bool) -> Case:
    X, y = (_dense if dense else libsvm)(name)
    return X, _signs(y), {"loss": "squared", "l1": _strength(X, _signs(y), share), "box": (0, None)}


def _boxed() -> Case:
    X, y = libsvm("a9a.bz2")
    return X, _signs(y), {"loss": "logistic", "l2": 1 / len(y), "box": (-0.5, 0.5)}


def _grouped(name: str, size: int, share: float) -> Case:
    X, y = _dense(name)
    groups = np.arange(X.shape[1]) // size
    return X, _signs(y), {"loss": "squared", "l1": _strength(X, _signs(y), share, groups), "groups": groups}


def _multitask() -> Case:
    X, y = _dense("protein.bz2")
    Y = np.eye(3)[np.unique(y, return_inverse=True)[1]]
    return X, Y, {"loss": "squared", "l1": _strength(X, Y, 0.05), "groups": np.arange(X.shape[1])}


def _counts(name: str, dense: bool) -> Case:
    """The commonest column's count, out of its row's total, from the other columns' shares."""
    X = libsvm(name)[0]
    column, totals = X.getnnz(0).argmax(), np.asarray(X.sum(1)).ravel() + 1
    shares = X[:, np.arange(X.shape[1]) != column].multiply(1 / totals[:, None]).tocsr().sqrt()
    options = {"loss": "poisson", "l2": 1 / len(totals), "offset": np.log(totals)}
    return shares.toarray() if dense else shares, X[:, column].toarray().ravel(), options


def _quantile() -> Case:
    X, y = _dense("cpusmall.bz2")
    return (X - X.mean(0)) / X.std(0), y, {"loss": "quantile", "l1": 1e-3}


def _labels(name: str, count: int) -> Case:
    """Whether each of some common columns occurs, from the others."""
    X = libsvm(name)[0].sign()
    is_label = np.isin(np.arange(X.shape[1]), np.argsort(X.getnnz(0))[-count:])
    rows = X[:, ~is_label]
    rows = rows / np.sqrt(rows.nnz / X.shape[0])
    return rows.tocsr(), X[:, is_label].toarray().astype(int), {"loss": "logistic", "l2": 1 / X.shape[0]}


def _completed(load: Callable[[], Case]) -> Case:
    X, y, options = load()
    return X, y, {"l2": 0.0, "l1": 0.0, "fit_intercept": True} | options


def model_workloads() -> Iterator[Workload]:
    cases: dict[str, Callable[[], Case]] = {
        "no penalty, squared, a9a": lambda: _unpenalised("a9a.bz2", "squared", False),
        "no penalty, squared, protein": lambda: _unpenalised("protein.bz2", "squared", True),
        "no penalty, logistic, ijcnn1": lambda: _unpenalised("ijcnn1.tr.bz2", "logistic", True),
        "weighted lasso, dorothea": _weighted_lasso,
        "positive lasso, news20": lambda: _positive("news20.multiclass.bz2", 0.01, False),
        "positive, no penalty, protein": lambda: _positive("protein.bz2", 0.0, True),
        "box, logistic, a9a": _boxed,
        "groups of 3, dna": lambda: _grouped("dna.scale.bz2", 3, 0.02),
        "groups of 10, leu": lambda: _grouped("leu.bz2", 10, 0.02),
        "groups over 3 targets, protein": _multitask,
        "poisson with an offset, aloi": lambda: _counts("aloi.bz2", True),
        "poisson with an offset, news20": lambda: _counts("news20.multiclass.bz2", False),
        "quantile, cpusmall": _quantile,
        "30 labels, dna": lambda: _labels("dna.scale.bz2", 30),
        "10 labels, news20": lambda: _labels("news20.multiclass.bz2", 10),
    }
    for name, load in cases.items():
        yield Workload(f"model: {name}", functools.partial(_completed, load))
