"""scikit-learn estimators over ``solve``. They need the extra ``torch-erm[sklearn]``."""

from __future__ import annotations

import dataclasses
import numbers
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torch_erm_kernels.interface import Array

from . import _checks, losses
from ._model import LinearModel
from ._problem import Problem
from .data._matrix import as_matrix, as_scipy
from .solver._solve import solve

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("torch_erm.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn") from error

__all__ = ["ERMClassifier", "ERMRegressor"]

PICKLE_VERSION = 1
_VERSION_KEY = "_torch_erm_version"
# Problem checks that values are finite, and says where they are not.
_ACCEPTED = {"accept_sparse": True, "dtype": [np.float64, np.float32], "ensure_all_finite": False}


class _Estimator(BaseEstimator):  # type: ignore[misc]
    coef_: Array
    intercept_: Any

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _VERSION_KEY: PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.pop(_VERSION_KEY, None)) != PICKLE_VERSION:
            raise ValueError(f"the pickled estimator has version {version}; this release reads {PICKLE_VERSION}.")
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _solve(self, X: Any, y: Array, loss: losses.Loss, weights: Array | None, l2: float | None) -> None:
        if l2 is None and not self.l1:
            # The same strength for a weight of 2 as for two copies.
            l2 = 1 / (len(y) if weights is None else float(weights.sum()) or 1.0)
        problem = Problem(X, y, loss=loss, l2=l2, l1=self.l1, fit_intercept=self.fit_intercept, sample_weight=weights)
        start = self._model() if self.warm_start and hasattr(self, "model_") else None
        if start is not None and start.weight.shape != (problem.num_outputs, problem.num_features):
            raise ValueError("warm_start=True needs as many features and classes or targets as in the last fit.")
        seed = self.random_state
        seed = seed if isinstance(seed, numbers.Integral) else check_random_state(seed).randint(2**31)
        options = {"tol": self.tol, "method": self.method, "max_epochs": self.max_iter, "progress": bool(self.verbose)}
        self.model_ = result = solve(problem, seed=int(seed), warm_start=start, **options)
        self.coef_, self.intercept_ = result.weight.numpy(), result.bias.numpy()
        self.gap_, self.objective_, self.n_iter_ = result.gap, result.objective, result.history[-1].epoch

    def _model(self) -> LinearModel:
        """Return the model with the present ``coef_`` and ``intercept_``, which users may have set."""
        check_is_fitted(self, "model_")
        weight, bias = (torch.tensor(part) for part in (np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)))
        return dataclasses.replace(self.model_, weight=weight, bias=bias)

    def _features(self, X: Any) -> Any:
        return validate_data(self, _on_host(X), reset=False, **_ACCEPTED)


class ERMClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """A linear classifier, fitted to a proved accuracy. The defaults give the model of ``LogisticRegression()``.

    Args:
        loss: A classification loss of ``Problem``. ``"auto"`` is logistic for two classes and multinomial for more.
        l2: As in ``Problem``. ``None`` means 1 over the sum of the weights, or 0 where ``l1 > 0``.
        C: The ``C`` of ``LogisticRegression`` and ``LinearSVC``, in place of ``l2``.
        class_weight: A weight for each label, or ``"balanced"``.
        max_iter: ``solve``'s ``max_epochs``.

    Attributes:
        gap_: An upper bound on ``objective_`` minus the optimum.
        model_: The result of ``solve``, which can be saved or made an ``nn.Linear``.
    """

    def __init__(
        self,
        loss: str | losses.Loss = "auto",
        *,
        l2: float | None = None,
        l1: float = 0.0,
        C: float | None = None,
        fit_intercept: bool = True,
        class_weight: Any = None,
        tol: float = 1e-6,
        max_iter: int = 2000,
        method: str = "auto",
        warm_start: bool = False,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.loss, self.l2, self.l1, self.C, self.fit_intercept = loss, l2, l1, C, fit_intercept
        self.class_weight, self.tol, self.max_iter, self.method = class_weight, tol, max_iter, method
        self.warm_start, self.random_state, self.verbose = warm_start, random_state, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> ERMClassifier:
        X, y = validate_data(self, _on_host(X), _on_host(y), **_ACCEPTED)
        check_classification_targets(y)
        weights = _weights(sample_weight, len(y))
        classes = np.unique(y if weights is None else y[weights > 0])
        if self.class_weight is not None and len(classes):
            counted, weights = np.isin(y, classes), np.ones(len(y)) if weights is None else weights.copy()
            places = classes.searchsorted(y[counted])
            if self.class_weight == "balanced":
                factors = weights.sum() / (len(classes) * np.bincount(places, weights[counted]))
            else:
                factors = compute_class_weight(self.class_weight, classes=classes, y=y[counted])
            weights[counted] *= _checks.non_negative_vector("class_weight", factors)[places]
        automatic = "logistic" if len(classes) <= 2 else "multinomial"
        loss = losses._resolve(automatic if self.loss == "auto" else self.loss)
        if not loss.is_classification:
            raise ValueError(f"loss={loss.name!r} is for regression; use ERMRegressor.")
        if self.C is not None and self.l2 is not None:
            raise ValueError("give either C or l2, not both.")
        total = len(y) if weights is None else float(weights.sum()) or 1.0
        self._solve(X, y, loss, weights, self.l2 if self.C is None else losses._l2_from_cost(loss, self.C, total))
        self.classes_ = self.model_.classes
        return self

    def decision_function(self, X: Any) -> Array:
        outputs: Array = self._model().decision_function(self._features(X)).numpy()
        if outputs.shape[1] == 2:
            outputs = np.diff(outputs)
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs

    def predict(self, X: Any) -> Array:
        return self._model().predict(self._features(X))

    def _has_probabilities(self) -> bool:
        return getattr(self.loss, "name", self.loss) in ("auto", "logistic", "multinomial")

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Array:
        return self._model().predict_proba(self._features(X))

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any) -> Array:
        return self._model()._log_probabilities(self._features(X)).numpy()


class ERMRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """A linear regressor, fitted to a proved accuracy. The defaults give the model of ``Ridge()``.

    ``loss`` is ``"squared"``, ``"huber"``, ``"cauchy"``, ``"tukey"`` or a loss object, and ``l1=alpha`` gives
    ``Lasso(alpha)``. The other arguments and the attributes are those of ``ERMClassifier``.
    """

    def __init__(
        self,
        loss: str | losses.Loss = "squared",
        *,
        l2: float | None = None,
        l1: float = 0.0,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 2000,
        method: str = "auto",
        warm_start: bool = False,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.loss, self.l2, self.l1, self.fit_intercept = loss, l2, l1, fit_intercept
        self.tol, self.max_iter, self.method = tol, max_iter, method
        self.warm_start, self.random_state, self.verbose = warm_start, random_state, verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> ERMRegressor:
        X, y = validate_data(self, _on_host(X), _on_host(y), multi_output=True, y_numeric=True, **_ACCEPTED)
        loss = losses._resolve(self.loss)
        if loss.is_classification:
            raise ValueError(f"loss={loss.name!r} is for classification; use ERMClassifier.")
        self._solve(X, y, loss, _weights(sample_weight, len(y)), self.l2)
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> Array:
        outputs = self._model().decision_function(self._features(X)).numpy()
        return outputs[:, 0] if self.coef_.ndim == 1 else outputs


def _weights(sample_weight: Any, count: int) -> Array | None:
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, sample_weight)
    return None if sample_weight is None else _checks.non_negative_vector("sample_weight", sample_weight, count)


def _on_host(data: Any) -> Any:
    """Turn tensors into arrays, and check a sparse matrix before any conversion by SciPy, which would trust it."""
    is_tensor = isinstance(data, torch.Tensor)
    if (is_tensor and data.layout != torch.strided) or (scipy.sparse.issparse(data) and data.dtype.kind != "f"):
        return as_scipy(as_matrix(data)[0].to("cpu"))
    return _checks.as_array("X", data) if is_tensor else data
