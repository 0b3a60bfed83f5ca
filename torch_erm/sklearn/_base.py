"""What the estimators share: input, settings, and the fitted model."""

from __future__ import annotations

import dataclasses
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from torch_erm_kernels.interface import Array

from .. import errors, losses
from .._core._model import LinearModel
from .._core._problem import Problem
from .._support import _checks
from ..data._frames import frame_as_scipy, is_sparse_frame
from ..data._matrix import as_matrix, as_scipy, in_full_precision
from ..data._targets import as_labels
from ..solver._result import Result
from ..solver._settings import Settings

PICKLE_VERSION = 2
_VERSION_KEY = "_torch_erm_version"
# Problem checks that values are finite, and says where they are not.
_ACCEPTED = {"accept_sparse": True, "dtype": [np.float64, np.float32], "ensure_all_finite": False}

# Returns the result, and why it has stopped short.
Solver = Callable[[Problem, Settings], tuple[Result, str | None]]


class SharedWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """Caught by filters for ours and for scikit-learn's."""


class Estimator(BaseEstimator):  # type: ignore[misc]
    coef_: Array
    intercept_: Any
    # A pickle of version 1 lacks these, and so may a subclass's constructor.
    positive: bool = False
    box: Any = None
    penalty_weight: Any = None
    groups: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _VERSION_KEY: PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.pop(_VERSION_KEY, None)) not in range(1, PICKLE_VERSION + 1):
            raise ValueError(f"the pickled estimator has version {version}; this release reads up to {PICKLE_VERSION}.")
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
        return "elasticnet" if self.l2 or getattr(self, "C", None) not in (None, np.inf) else "l1"

    def _problem(self, X: Any, y: Array, loss: losses.Loss, weights: Array | None, offset: Any) -> Problem:
        total = len(y) if weights is None else float(weights.sum()) or 1.0
        l1, l2 = self._strengths(loss, total)
        if l2 is None and not l1:
            # The same strength for a weight of 2 as for two copies.
            l2 = 1 / total
        if not isinstance(self.positive, bool | np.bool_):
            raise TypeError(f"positive must be True or False, got {self.positive!r}.")
        if self.positive and self.box is not None:
            raise ValueError("give either positive=True or box, not both.")
        return Problem(
            X,
            y,
            loss=loss,
            l2=l2,
            l1=l1,
            fit_intercept=self.fit_intercept,
            sample_weight=weights,
            penalty_weight=self.penalty_weight,
            box=(0, None) if self.positive else self.box,
            groups=self.groups,
            offset=offset,
        )

    def _strengths(self, loss: losses.Loss, total: float) -> tuple[float, float | None]:
        """Return l1 and l2 for examples of this total weight."""
        return self.l1, self.l2

    def _last_model(self) -> LinearModel | None:
        return self._model() if getattr(self, "warm_start", False) and hasattr(self, "model_") else None

    def _settings(self, start: LinearModel | None) -> Settings:
        seed = self.random_state
        return Settings(
            tol=self.tol,
            method=self.method,
            seed=int(seed if isinstance(seed, numbers.Integral) else check_random_state(seed).randint(2**31)),
            max_epochs=self.max_iter,
            warm_start=start,
            progress=bool(self.verbose),
            epochs_name="max_iter",
        )

    def _solved(self, solver: Solver, problem: Problem, start: LinearModel | None) -> Result:
        if start is not None and start.weight.shape != (problem.num_outputs, problem.num_features):
            raise ValueError("warm_start=True needs as many features and classes or targets as in the last fit.")
        result, complaint = solver(problem, self._settings(start))
        if complaint is not None:
            warnings.warn(complaint, SharedWarning, stacklevel=4)
        # On the host, a fitted estimator can be unpickled anywhere.
        return dataclasses.replace(result, weight=result.weight.cpu(), bias=result.bias.cpu())

    def _keep(self, result: Result) -> None:
        if hasattr(self, "feature_names_in_"):
            result = dataclasses.replace(result, feature_names=tuple(self.feature_names_in_))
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
            return validate_data(self, on_host(X), on_host(y), **_ACCEPTED, **options)
        # scikit-learn makes a frame dense if only some of its columns are sparse, and takes any fill value for 0.
        validate_data(
            self, X, skip_check_array=True, reset=options.pop("reset", True), **({} if isinstance(y, str) else {"y": y})
        )
        rows = frame_as_scipy(X)
        return (
            check_array(rows, **_ACCEPTED)
            if isinstance(y, str)
            else check_X_y(rows, on_host(y), **_ACCEPTED, **options)
        )

    def _validated_on_device(self, X: torch.Tensor, y: Any, reset: bool = True, **options: Any) -> Any:
        """Leave X where it is, for ``Problem`` or the model to check."""
        if X.ndim != 2:
            raise ValueError(f"X must be a matrix of examples × features, but its shape is {tuple(X.shape)}.")
        validate_data(self, np.empty((0, X.shape[1])), skip_check_array=True, reset=reset)
        return X if isinstance(y, str) else (X, check_X_y(np.zeros((X.shape[0], 1)), on_host(y), **options)[1])

    def _validated_with_labels(self, X: Any, y: Any) -> tuple[Any, Array]:
        """A ``y`` of several columns, which may be sparse, has one for each label."""
        if y is None or len(shape := y.shape if hasattr(y, "shape") else np.asarray(y).shape) != 2 or shape[1] == 1:
            return self._validated(X, y)  # type: ignore[no-any-return]
        return self._validated(X, as_labels(y, shape[0]), multi_output=True)  # type: ignore[no-any-return]

    def _model(self) -> LinearModel:
        """Return the model with the present ``coef_`` and ``intercept_``, which users may have set."""
        check_is_fitted(self, "model_")
        weight, bias = (
            torch.tensor(part, device="cpu") for part in (np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_))
        )
        return dataclasses.replace(self.model_, weight=weight, bias=bias)

    def _predicted(self, X: Any, offset: Any) -> Any:
        """A subclass's own ``predict`` may take no offset."""
        return self.predict(X) if offset is None else self.predict(X, offset)

    def _features(self, X: Any) -> Any:
        return self._validated(X, reset=False)


def as_weights(sample_weight: Any, count: int) -> Array | None:
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, sample_weight)
    return None if sample_weight is None else _checks.non_negative_vector("sample_weight", sample_weight, count)


def on_host(data: Any) -> Any:
    """Turn tensors into arrays, and check a sparse matrix before any conversion by SciPy, which would trust it."""
    is_tensor = isinstance(data, torch.Tensor)
    if (is_tensor and data.layout != torch.strided) or (scipy.sparse.issparse(data) and data.dtype.kind != "f"):
        return as_scipy(in_full_precision(as_matrix(data)[0].to("cpu")))
    return _checks.as_array("X", data) if is_tensor else data
