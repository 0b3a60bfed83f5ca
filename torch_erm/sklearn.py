"""scikit-learn estimators over ``solve``. They need the extra ``torch-erm[sklearn]``."""

from __future__ import annotations

import dataclasses
import numbers
import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torch_erm_kernels.interface import Array

from . import _checks, errors, losses
from ._loss_names import gives_probabilities, l2_from_cost, resolve
from ._model import LinearModel, log_probabilities
from ._problem import Problem
from .data._frames import frame_as_scipy, is_sparse_frame
from .data._matrix import as_matrix, as_scipy, in_full_precision
from .solver._absent import constant_classifier, only_present, with_absent_classes
from .solver._result import Result
from .solver._solve import solve_quietly

try:
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data
except ImportError as error:
    raise ImportError("torch_erm.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn") from error

__all__ = ["ERMClassifier", "ERMRegressor"]

PICKLE_VERSION = 1
_VERSION_KEY = "_torch_erm_version"
# Problem checks that values are finite, and says where they are not.
_ACCEPTED = {"accept_sparse": True, "dtype": [np.float64, np.float32], "ensure_all_finite": False}
# A weight that keeps a class in the problem, and changes no sum.
_NEXT_TO_NOTHING = 1e-100


class _ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """Caught by filters for ours and for scikit-learn's."""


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

    @property
    def penalty(self) -> str:
        """``"l1"``, ``"l2"`` or ``"elasticnet"``. It follows from ``l1`` and ``l2``; ``SelectFromModel`` reads it."""
        if not self.l1:
            return "l2"
        return "elasticnet" if self.l2 or getattr(self, "C", None) else "l1"

    def _problem(self, X: Any, y: Array, loss: losses.Loss, weights: Array | None, l2: float | None) -> Problem:
        if l2 is None and not self.l1:
            # The same strength for a weight of 2 as for two copies.
            l2 = 1 / (len(y) if weights is None else float(weights.sum()) or 1.0)
        return Problem(X, y, loss=loss, l2=l2, l1=self.l1, fit_intercept=self.fit_intercept, sample_weight=weights)

    def _last_model(self) -> LinearModel | None:
        return self._model() if self.warm_start and hasattr(self, "model_") else None

    def _solve(self, problem: Problem, start: LinearModel | None) -> Result:
        if start is not None and start.weight.shape != (problem.num_outputs, problem.num_features):
            raise ValueError("warm_start=True needs as many features and classes or targets as in the last fit.")
        seed = self.random_state
        result, complaint = solve_quietly(
            problem,
            tol=self.tol,
            method=self.method,
            seed=int(seed if isinstance(seed, numbers.Integral) else check_random_state(seed).randint(2**31)),
            max_epochs=self.max_iter,
            warm_start=start,
            progress=bool(self.verbose),
            epochs_name="max_iter",
        )
        if complaint is not None:
            warnings.warn(complaint, _ConvergenceWarning, stacklevel=3)
        # On the host, a fitted estimator can be unpickled anywhere.
        return dataclasses.replace(result, weight=result.weight.cpu(), bias=result.bias.cpu())

    def _keep(self, result: Result) -> None:
        self.model_ = result
        self.coef_ = result.weight.numpy()
        self.intercept_ = result.bias.numpy()
        self.gap_ = result.gap
        self.objective_ = result.objective
        self.n_iter_ = result.history[-1].epoch

    def _validated(self, X: Any, y: Any = "no_validation", **options: Any) -> Any:
        if isinstance(X, torch.Tensor) and not X.is_cpu:
            return self._validated_on_device(X, y, **options)
        if not is_sparse_frame(X):
            return validate_data(self, _on_host(X), _on_host(y), **_ACCEPTED, **options)
        # scikit-learn makes a frame dense if only some of its columns are sparse, and takes any fill value for 0.
        validate_data(
            self, X, skip_check_array=True, reset=options.pop("reset", True), **({} if isinstance(y, str) else {"y": y})
        )
        rows = frame_as_scipy(X)
        return (
            check_array(rows, **_ACCEPTED)
            if isinstance(y, str)
            else check_X_y(rows, _on_host(y), **_ACCEPTED, **options)
        )

    def _validated_on_device(self, X: torch.Tensor, y: Any, reset: bool = True, **options: Any) -> Any:
        """Leave X where it is, for ``Problem`` or the model to check."""
        if X.ndim != 2:
            raise ValueError(f"X must be a matrix of examples × features, but its shape is {tuple(X.shape)}.")
        validate_data(self, np.empty((0, X.shape[1])), skip_check_array=True, reset=reset)
        return X if isinstance(y, str) else (X, check_X_y(np.zeros((X.shape[0], 1)), _on_host(y), **options)[1])

    def _model(self) -> LinearModel:
        """Return the model with the present ``coef_`` and ``intercept_``, which users may have set."""
        check_is_fitted(self, "model_")
        weight, bias = (
            torch.tensor(part, device="cpu") for part in (np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_))
        )
        return dataclasses.replace(self.model_, weight=weight, bias=bias)

    def _features(self, X: Any) -> Any:
        return self._validated(X, reset=False)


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
        X, y = self._validated(X, y)
        check_classification_targets(y)
        classes, firsts, places = np.unique(y, return_index=True, return_inverse=True)
        weights = self._class_weighted(_weights(sample_weight, len(y)), y, classes, places)
        automatic = losses.Logistic() if len(classes) <= 2 else losses.Multinomial()
        loss = resolve(automatic if self.loss == "auto" else self.loss)
        if not loss.is_classification:
            raise ValueError(f"loss={loss.name!r} is for regression; use ERMRegressor.")
        if self.C is not None and self.l2 is not None:
            raise ValueError("give either C or l2, not both.")
        total = len(y) if weights is None else float(weights.sum()) or 1.0
        l2 = self.l2 if self.C is None else l2_from_cost(loss, self.C, total)
        present = np.bincount(places, weights) > 0
        if weights is None or present.all() or not present.any():
            self._keep(self._solve(self._problem(X, y, loss, weights, l2), self._last_model()))
        elif not self.fit_intercept:
            # Without an intercept to rule such a class out, its weights are fitted like any other's.
            weights = weights.copy()
            weights[firsts[~present]] = _NEXT_TO_NOTHING * weights.max()
            self._keep(self._solve(self._problem(X, y, loss, weights, l2), self._last_model()))
        elif present.sum() == 1:
            self._keep(constant_classifier(self._problem(X, y, loss, None, l2), present))
        else:
            result = self._solve(self._problem(X, y, loss, weights, l2), only_present(self._last_model(), present))
            self._keep(with_absent_classes(result, classes, present))
        self.classes_ = self.model_.classes
        return self

    def _class_weighted(self, weights: Array | None, y: Array, classes: Array, places: Array) -> Array | None:
        if self.class_weight is None:
            return weights
        weights = np.ones(len(y)) if weights is None else weights
        if self.class_weight == "balanced":
            totals = np.bincount(places, weights)
            factors = np.divide(
                totals.sum(), np.count_nonzero(totals) * totals, np.zeros(len(totals)), where=totals > 0
            )
        else:
            # A class that the sample weights rule out need not be named.
            counted = weights > 0
            named = np.bincount(places, counted) > 0
            factors = np.zeros(len(classes))
            if named.any():
                factors[named] = compute_class_weight(self.class_weight, classes=classes[named], y=y[counted])
        return weights * _checks.non_negative_vector("class_weight", factors)[places]

    def decision_function(self, X: Any) -> Array:
        outputs: Array = self._model().decision_function(self._features(X)).cpu().numpy()
        if outputs.shape[1] == 2:
            outputs = np.diff(outputs)
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs

    def predict(self, X: Any) -> Array:
        return self._model().predict(self._features(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy."""
        return float(super().score(X, _on_host(y), _on_host(sample_weight)))

    def _has_probabilities(self) -> bool:
        return self.loss == "auto" or gives_probabilities(self.loss)

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Array:
        return self._model().predict_proba(self._features(X))

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any) -> Array:
        return log_probabilities(self._model(), self._features(X)).numpy()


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
        X, y = self._validated(X, y, multi_output=True, y_numeric=True)
        loss = resolve(self.loss)
        if loss.is_classification:
            raise ValueError(f"loss={loss.name!r} is for classification; use ERMClassifier.")
        problem = self._problem(X, y, loss, _weights(sample_weight, len(y)), self.l2)
        self._keep(self._solve(problem, self._last_model()))
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> Array:
        outputs = self._model().decision_function(self._features(X)).cpu().numpy()
        return outputs[:, 0] if self.coef_.ndim == 1 else outputs

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R²."""
        return float(super().score(X, _on_host(y), _on_host(sample_weight)))


def _weights(sample_weight: Any, count: int) -> Array | None:
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, sample_weight)
    return None if sample_weight is None else _checks.non_negative_vector("sample_weight", sample_weight, count)


def _on_host(data: Any) -> Any:
    """Turn tensors into arrays, and check a sparse matrix before any conversion by SciPy, which would trust it."""
    is_tensor = isinstance(data, torch.Tensor)
    if (is_tensor and data.layout != torch.strided) or (scipy.sparse.issparse(data) and data.dtype.kind != "f"):
        return as_scipy(in_full_precision(as_matrix(data)[0].to("cpu")))
    return _checks.as_array("X", data) if is_tensor else data
