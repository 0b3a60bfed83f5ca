"""The paths, cross-validations and probes of the other benchmarks, as jobs that any revision can be given."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import cross_validation
import paths
import probes
from workloads import Workload

# Where a job is more than a solve, its options have this entry: the function of torch_erm, and that one's keywords.
CALL = "call"


def path_jobs() -> Iterator[Workload]:
    for name, load in paths.SETS.items():
        for loss in ("squared", "logistic"):
            yield Workload(f"path, {name}, {loss}", functools.partial(_path, load, loss))
    for name, (loss, load) in cross_validation.CASES.items():
        yield Workload(f"folds, {name}", functools.partial(_folds, load, loss))


def probe_jobs() -> Iterator[Workload]:
    for name, load in probes.SETS.items():
        for cost in (1, 100):
            yield Workload(f"probe, {name}, C={cost}", functools.partial(_probe, load, cost))


def _lasso_grid(X: Any, y: np.ndarray, loss: str) -> np.ndarray:
    largest = np.abs((y - y.mean()) @ X).max() / len(y) / (1 if loss == "squared" else 2)
    return largest * np.geomspace(1, 0.01, 50)


def _path(load: Callable[[], Any], loss: str) -> tuple[Any, np.ndarray, dict[str, Any]]:
    X, *targets = load()
    y = targets[loss == "logistic"]
    return X, y, {"loss": loss, "l2": 0.0, CALL: ("regularization_path", {"l1": _lasso_grid(X, y, loss)})}


def _folds(load: Callable[[], Any], loss: str) -> tuple[Any, np.ndarray, dict[str, Any]]:
    X, y = load()
    grid = {"l1": _lasso_grid(X, y, loss)} if loss == "squared" else {"l2": 1 / (cross_validation.COSTS * len(y))}
    return X, y, {"loss": loss, "l2": 0.0, CALL: ("cross_validate", {**grid, "tol": 1e-4})}


def _probe(load: Callable[[], Any], cost: float) -> tuple[Any, np.ndarray, dict[str, Any]]:
    X, y = load()
    return X.astype(np.float32), y, {"loss": "multinomial", "l2": 1 / (cost * len(y)), CALL: ("solve", {"tol": 1e-4})}
