"""Every solver in the comparison, each set to exactly our objective, or left out where it cannot state it.

A contender takes ``(X, y, tol)`` and returns the weight (outputs × features) and the bias. LIBLINEAR and Snap ML
penalise the intercept, so they enter only problems without one.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np

Fit = Callable[[Any, np.ndarray, float], tuple[Any, Any]]
CORES = os.cpu_count() or 1
MANY = 100_000
# The most features for a peer that holds a d × d matrix.
NARROW = 10_000


def contenders(shape: tuple[int, int], loss: str, l2: float, l1: float, fit_intercept: bool) -> dict[str, Fit]:
    """Return the peers, roughly the faster first. A name's first word is its package."""
    n, d = shape
    options = {"loss": loss, "l2": l2, "l1": l1, "fit_intercept": fit_intercept}
    found = {} if fit_intercept else _liblinear(n, loss, l2, l1)
    for package in (_intelex, _sklearn, _sparse_specialists, _glum, _cyanure, _snapml):
        found |= package(n, d, **options)
    return found


def ours(variant: str, **options: Any) -> Fit:
    """``"auto"`` is the default solve. ``"residues"`` and ``"shuffled"`` differ in sampling alone, on one thread."""

    def fit(X: Any, y: np.ndarray, tol: float) -> tuple[Any, Any]:
        import torch

        import torch_erm as erm

        torch.set_num_threads(CORES if variant == "auto" else 1)
        problem = erm.Problem(X, y, **options)
        sampler = erm.UniformSampler.for_problem(problem, 1, shuffle=True, seed=0) if variant == "shuffled" else None
        result = erm.solve(problem, tol=tol, seed=0, sampler=sampler)
        return result.weight.numpy(), result.bias.numpy()

    return fit


def estimator(path: str, **settings: Any) -> Fit:
    def fit(X: Any, y: np.ndarray, tol: float | None) -> tuple[Any, Any]:
        module, name = path.rsplit(".", 1)
        model = getattr(__import__(module, fromlist=[name]), name)(**settings, **({} if tol is None else {"tol": tol}))
        model.fit(X, y)
        weight = np.asarray(model.coef_)
        if module.startswith("cyanure") and weight.ndim == 2 and weight.shape[0] == X.shape[1]:
            weight = weight.T
        return weight.reshape(-1, X.shape[1]), np.ravel(model.intercept_) if settings.get("fit_intercept") else 0.0

    return fit


def _liblinear(n: int, loss: str, l2: float, l1: float) -> dict[str, Fit]:
    def fit(X: Any, y: np.ndarray, tol: float, solver: int) -> tuple[Any, Any]:
        import scipy.sparse
        from liblinear import liblinearutil

        cost = 1 / (n * (l1 or l2) * (2 if loss.startswith("squared") else 1))
        threads = f"-m {CORES}" if solver in (0, 1, 2, 3, 5, 6, 11) else ""
        model = liblinearutil.train(
            y, scipy.sparse.csr_matrix(X), f"-s {solver} -c {cost!r} -e {tol!r} -p 0 -q {threads}"
        )
        weight = np.ctypeslib.as_array(model.w, (model.nr_feature,)).copy()
        sign = 1 if loss == "squared" else model.label[0]
        return sign * np.pad(weight, (0, X.shape[1] - len(weight)))[None], 0.0

    with_l2 = {"logistic": [0, 7], "squared_hinge": [2, 1], "hinge": [3], "squared": [11, 12]}
    solvers = (
        [] if l1 and l2 else {"logistic": [6], "squared_hinge": [5]}.get(loss, []) if l1 else with_l2.get(loss, [])
    )
    return {f"liblinear -s {solver}": functools.partial(fit, solver=solver) for solver in solvers}


def _sklearn(n: int, d: int, loss: str, l2: float, l1: float, fit_intercept: bool) -> dict[str, Fit]:
    shared = {"fit_intercept": fit_intercept, "max_iter": MANY}
    if loss in ("logistic", "multinomial"):
        solvers = ["saga"] if l1 else [*["newton-cholesky"] * (d <= 1000), "newton-cg", "lbfgs", "saga"]
        model = functools.partial(estimator, "sklearn.linear_model.LogisticRegression", C=1 / (n * (l1 + l2)))
        model = functools.partial(model, l1_ratio=l1 / (l1 + l2), random_state=0, **shared)
        found = {f"sklearn {solver}": model(solver=solver) for solver in solvers}
        if loss == "logistic" and not fit_intercept and not (l1 and l2):
            found["sklearn liblinear"] = model(solver="liblinear")
            found |= {} if l1 else {"sklearn liblinear dual": model(solver="liblinear", dual=True)}
        return found
    if loss == "squared" and l1:
        strength = {"alpha": l1 + l2, "l1_ratio": l1 / (l1 + l2)}
        return {"sklearn ElasticNet": estimator("sklearn.linear_model.ElasticNet", **strength, **shared)}
    if loss == "squared":
        model = functools.partial(estimator, "sklearn.linear_model.Ridge", alpha=n * l2, **shared)
        return {f"sklearn Ridge {solver}": model(solver=solver) for solver in ("cholesky", "sparse_cg", "lsqr")}
    if loss in ("hinge", "squared_hinge") and not fit_intercept and not l1:
        cost = 1 / (n * l2 * (1 if loss == "hinge" else 2))
        model = functools.partial(estimator, "sklearn.svm.LinearSVC", C=cost, loss=loss, random_state=0, **shared)
        return {"sklearn LinearSVC dual": model(dual=True)} | (
            {} if loss == "hinge" else {"sklearn LinearSVC": model(dual=False)}
        )
    return {}


def _intelex(n: int, d: int, loss: str, l2: float, l1: float, fit_intercept: bool) -> dict[str, Fit]:
    """Where it has no code of its own, it falls back on scikit-learn's."""
    shared = {"fit_intercept": fit_intercept, "max_iter": MANY}
    if loss in ("logistic", "multinomial") and not l1:
        model = functools.partial(estimator, "sklearnex.linear_model.LogisticRegression", C=1 / (n * l2), **shared)
        return {f"intelex {solver}": model(solver=solver) for solver in ("newton-cg", "lbfgs")}
    if loss == "squared" and l1:
        strength = {"alpha": l1 + l2, "l1_ratio": l1 / (l1 + l2)}
        return {"intelex ElasticNet": estimator("sklearnex.linear_model.ElasticNet", **strength, **shared)}
    # It always forms the d × d matrix.
    is_ridge = loss == "squared" and d <= NARROW
    return {"intelex Ridge": estimator("sklearnex.linear_model.Ridge", alpha=n * l2, **shared)} if is_ridge else {}


def _glum(n: int, d: int, loss: str, l2: float, l1: float, fit_intercept: bool) -> dict[str, Fit]:
    def fit(X: Any, y: np.ndarray, tol: float) -> tuple[Any, Any]:
        from glum import GeneralizedLinearRegressor

        family, targets = ("normal", y) if loss == "squared" else ("binomial", (y > 0).astype(float))
        strength = {"alpha": l1 + l2, "l1_ratio": l1 / (l1 + l2), "fit_intercept": fit_intercept}
        model = GeneralizedLinearRegressor(family=family, gradient_tol=tol, max_iter=1000, **strength).fit(X, targets)
        return model.coef_[None], model.intercept_

    return {"glum": fit} if loss in ("squared", "logistic") and d <= NARROW else {}


def _sparse_specialists(n: int, d: int, loss: str, l2: float, l1: float, fit_intercept: bool) -> dict[str, Fit]:
    shared = {"fit_intercept": fit_intercept, "max_iter": 1000}
    if loss == "squared" and l1:
        name, mix = ("ElasticNet", {"l1_ratio": l1 / (l1 + l2)}) if l2 else ("Lasso", {})
        return {
            f"{package} {name}": estimator(f"{package}.{name}", alpha=l1 + l2, **mix, **shared)
            for package in ("celer", "skglm")
        }
    if loss == "logistic" and l1 and not l2:
        found = {"skglm SparseLogisticRegression": estimator("skglm.SparseLogisticRegression", alpha=l1, **shared)}
        celer = estimator("celer.LogisticRegression", C=1 / (n * l1), **shared)
        return found if fit_intercept else {"celer LogisticRegression": celer, **found}
    if loss == "hinge" and not fit_intercept and not l1:
        return {"skglm LinearSVC": estimator("skglm.LinearSVC", C=1 / (n * l2), **shared)}
    return {}


def _cyanure(n: int, d: int, loss: str, l2: float, l1: float, fit_intercept: bool) -> dict[str, Fit]:
    names = {
        "logistic": "logistic",
        "squared_hinge": "sqhinge",
        "squared": "square",
        "multinomial": "multiclass-logistic",
    }
    if loss not in names:
        return {}
    penalty = {
        "penalty": "elasticnet" if l1 and l2 else "l1" if l1 else "l2",
        "lambda_1": l1 or l2,
        "lambda_2": l2 * bool(l1),
    }
    path = f"cyanure.estimators.{'Regression' if loss == 'squared' else 'Classifier'}"
    shared = {
        "fit_intercept": fit_intercept,
        "max_iter": 5000,
        "verbose": False,
        "n_threads": CORES,
        "duality_gap_interval": 5,
    }
    return {"cyanure": estimator(path, **({} if loss == "squared" else {"loss": names[loss]}), **penalty, **shared)}


def _snapml(n: int, d: int, loss: str, l2: float, l1: float, fit_intercept: bool) -> dict[str, Fit]:
    if fit_intercept or (l1 and l2):
        return {}
    shared = {"fit_intercept": False, "max_iter": MANY, "n_jobs": CORES, "regularizer": n * (l1 or l2)}
    if loss in ("hinge", "squared_hinge") and not l1:
        return {"snapml": estimator("snapml.SupportVectorMachine", loss=loss, **shared)}
    if loss in ("logistic", "squared"):
        path = f"snapml.{'Logistic' if loss == 'logistic' else 'Linear'}Regression"
        return {"snapml": estimator(path, penalty="l1" if l1 else "l2", dual=not l1, **shared)}
    return {}
