"""The peers for problems beyond the plain elastic net, all of which have an intercept."""

import functools
from typing import Any

import numpy as np

from contenders import CORES, MANY, NARROW, Fit, estimator

_LINEAR = "sklearn.linear_model"


def is_a_model(y: np.ndarray, loss: str, l2: float, l1: float, fit_intercept: bool, **extras: Any) -> bool:
    return bool(extras) or not (l1 or l2) or loss == "quantile" or (loss == "logistic" and y.ndim == 2)


def model_contenders(X: Any, y: np.ndarray, loss: str, l2: float, l1: float, **extras: Any) -> dict[str, Fit]:
    (n, d), is_dense = X.shape, isinstance(X, np.ndarray)
    shared = {"fit_intercept": True, "max_iter": MANY}
    found = {"glum": functools.partial(_glum, loss=loss, l2=l2, l1=l1, **extras)} if d <= NARROW else {}
    if loss == "quantile":
        model = functools.partial(estimator, f"{_LINEAR}.QuantileRegressor", alpha=l1, fit_intercept=True)
        return {f"sklearn {solver}": _without_tol(model, solver=solver) for solver in ("highs-ipm", "highs-ds")}
    solvers = [*["newton-cholesky"] * (d <= 1000), "lbfgs"]
    if loss == "poisson":
        return found | {
            f"sklearn {each}": functools.partial(_poisson, solver=each, l2=l2, **extras) for each in solvers
        }
    if loss == "logistic" and y.ndim == 2:
        variants = [(solver, jobs) for solver in (*solvers, "newton-cg") for jobs in (1, CORES)]
        return {
            f"sklearn {each[0]}, {each[1]} jobs": functools.partial(_by_label, *each, 1 / (n * l2)) for each in variants
        }
    if "groups" in extras:
        return _grouped(y, l1, extras["groups"])
    if "penalty_weight" in extras:
        # celer takes no weight of 0.
        weights = extras["penalty_weight"]
        return found | {"skglm WeightedLasso": estimator("skglm.WeightedLasso", alpha=l1, weights=weights, **shared)}
    if "box" in extras and l1:
        paths = {package: f"{package}.Lasso" for package in ("celer", "skglm")} | {"sklearn": f"{_LINEAR}.Lasso"}
        return found | {
            f"{name} Lasso": estimator(path, alpha=l1, positive=True, **shared) for name, path in paths.items()
        }
    if "box" in extras and loss == "squared":
        nnls = estimator(f"{_LINEAR}.LinearRegression", positive=True, fit_intercept=True)
        sweeps = estimator(f"{_LINEAR}.Lasso", alpha=1e-12, positive=True, precompute=is_dense, **shared)
        return found | {"sklearn LinearRegression": nnls, "sklearn Lasso": sweeps}
    if "box" in extras:
        return found
    packages = {"intelex": "sklearnex.linear_model", "sklearn": _LINEAR}
    if loss == "squared":
        paths = {f"{name} LinearRegression": f"{path}.LinearRegression" for name, path in packages.items()}
        return {name: estimator(path, fit_intercept=True) for name, path in paths.items()} | found
    for name, solver in [("intelex", "newton-cg"), ("intelex", "lbfgs"), *(("sklearn", each) for each in solvers)]:
        found[f"{name} {solver}"] = estimator(f"{packages[name]}.LogisticRegression", C=np.inf, solver=solver, **shared)
    return found


def _without_tol(model: Any, **settings: Any) -> Fit:
    return lambda X, y, tol: model(**settings)(X, y, None)


def _grouped(y: np.ndarray, l1: float, groups: np.ndarray) -> dict[str, Fit]:
    shared = {"alpha": l1, "fit_intercept": True, "max_iter": 1000}
    if y.ndim == 2:
        paths = {"sklearn": _LINEAR, "celer": "celer", "skglm": "skglm"}
        return {f"{name} MultiTaskLasso": estimator(f"{path}.MultiTaskLasso", **shared) for name, path in paths.items()}
    sizes = np.bincount(groups).tolist()
    return {
        f"{name} GroupLasso": estimator(f"{name}.GroupLasso", groups=sizes, **shared) for name in ("celer", "skglm")
    }


def _glum(X: Any, y: np.ndarray, tol: float, *, loss: str, l2: float, l1: float, **extras: Any) -> tuple[Any, Any]:
    from glum import GeneralizedLinearRegressor

    family = {"squared": "normal", "logistic": "binomial"}.get(loss, loss)
    limits = zip(("lower_bounds", "upper_bounds"), extras.get("box", ()), strict=False)
    settings = {name: np.full(X.shape[1], float(limit)) for name, limit in limits if limit is not None}
    settings |= {"alpha": l1 + l2, "l1_ratio": l1 / (l1 + l2 or 1), "gradient_tol": tol, "max_iter": 1000}
    model = GeneralizedLinearRegressor(family=family, **settings)
    model.fit(X, (y > 0).astype(float) if loss == "logistic" else y, offset=extras.get("offset"))
    return model.coef_[None], model.intercept_


def _poisson(
    X: Any, y: np.ndarray, tol: float, *, solver: str, l2: float, offset: np.ndarray, **_: Any
) -> tuple[Any, Any]:
    """Rates that are weighted by their exposures state the same problem."""
    from sklearn.linear_model import PoissonRegressor

    exposure = np.exp(offset)
    model = PoissonRegressor(alpha=l2 / exposure.mean(), solver=solver, tol=tol, max_iter=MANY)
    model.fit(X, y / exposure, sample_weight=exposure)
    return model.coef_[None], model.intercept_


def _by_label(solver: str, jobs: int, cost: float, X: Any, y: np.ndarray, tol: float) -> tuple[Any, Any]:
    from sklearn.linear_model import LogisticRegression
    from sklearn.multiclass import OneVsRestClassifier

    model = LogisticRegression(C=cost, solver=solver, tol=tol, max_iter=MANY)
    models = OneVsRestClassifier(model, n_jobs=jobs).fit(X, y).estimators_
    return np.vstack([each.coef_ for each in models]), np.concatenate([each.intercept_ for each in models])
