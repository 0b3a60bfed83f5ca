"""The estimators with a given penalty."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from torch_erm_kernels.interface import Array

from .. import losses
from .._core._model import log_probabilities
from .._core._problem import objective_of
from .._support import _checks
from ..data._targets import as_labels
from ..losses._names import gives_probabilities, l2_from_cost, needs_counts, resolve
from ..solver._result import Result
from ..solver._solve import solve_quietly
from ._absent_classes import constant_classifier, only_present, with_absent_classes
from ._base import Estimator, Solver, as_weights, on_host

# A weight that keeps a class in the problem, and changes no sum.
_NEXT_TO_NOTHING = 1e-100


class ERMClassifier(ClassifierMixin, Estimator):  # type: ignore[misc]
    """A linear classifier, fitted to a proved accuracy. The defaults give the model of ``LogisticRegression()``.

    Args:
        loss: A classification loss of ``Problem``. ``"auto"`` is logistic for two classes and multinomial for more.
        l2: As in ``Problem``. ``None`` means 1 over the sum of the weights, or 0 where ``l1 > 0``.
        C: The ``C`` of ``LogisticRegression`` and ``LinearSVC``, in place of ``l2``. It may be infinite.
        class_weight: A weight for each label, or ``"balanced"``.
        tol, method: As in ``solve``.
        max_iter, random_state, verbose: ``solve``'s ``max_epochs``, ``seed`` and ``progress``.
        warm_start: Whether a fit starts from the last one.
        positive: Whether the weights must be at least 0.
        l1, fit_intercept, box, penalty_weight, groups: As in ``Problem``.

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
        positive: bool = False,
        box: Any = None,
        penalty_weight: Any = None,
        groups: Any = None,
    ) -> None:
        self.positive = positive
        self.box = box
        self.penalty_weight = penalty_weight
        self.groups = groups
        self.loss = loss
        self.l2 = l2
        self.l1 = l1
        self.C = C
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.method = method
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> ERMClassifier:
        X, y = self._validated_with_labels(X, y)
        self._fit(X, y, sample_weight, offset, solve_quietly)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _strengths(self, loss: losses.Loss, total: float) -> tuple[float, float | None]:
        if self.C is not None and self.l2 is not None:
            raise ValueError("give either C or l2, not both.")
        return self.l1, self.l2 if self.C is None else l2_from_cost(loss, self.C, total)

    def _keep(self, result: Result) -> None:
        super()._keep(result)
        self.classes_ = result.classes

    def _fit(self, X: Any, y: Array, sample_weight: Any, offset: Any, solver: Solver) -> None:
        check_classification_targets(y)
        if y.ndim == 2:
            if self.class_weight is not None:
                raise ValueError("class_weight is for one class for each example, not for a table of labels.")
            problem = self._problem(X, y, self._loss(losses.Logistic()), as_weights(sample_weight, len(y)), offset)
            self._keep(self._solved(solver, problem, self._last_model()))
            return
        classes, firsts, places = np.unique(y, return_index=True, return_inverse=True)
        weights = self._class_weighted(as_weights(sample_weight, len(y)), y, classes, places)
        loss = self._loss(losses.Logistic() if len(classes) <= 2 else losses.Multinomial())
        present = np.bincount(places, weights) > 0
        is_shaped = self.positive or any(each is not None for each in (self.box, self.groups, offset))
        if weights is None or present.all() or not present.any():
            self._keep(self._solved(solver, self._problem(X, y, loss, weights, offset), self._last_model()))
        elif not self.fit_intercept or (is_shaped and not loss.couples_outputs):
            # No intercept rules such a class out, or two others would not mirror each other. So it is fitted too.
            weights = weights.copy()
            weights[firsts[~present]] = _NEXT_TO_NOTHING * weights.max()
            self._keep(self._solved(solver, self._problem(X, y, loss, weights, offset), self._last_model()))
        elif self.box is not None and not objective_of(self._problem(X, y, loss, None, offset)).penalty.allows_zero:
            raise ValueError(f"the class {classes[~present][0]!r} has no weight, which needs a box that holds 0.")
        elif present.sum() == 1:
            self._keep(constant_classifier(self._problem(X, y, loss, None, offset), present))
        else:
            result = self._solved(
                solver, self._problem(X, y, loss, weights, offset), only_present(self._last_model(), present)
            )
            self._keep(with_absent_classes(result, classes, present))

    def _loss(self, automatic: losses.Loss) -> losses.Loss:
        loss = resolve(automatic if self.loss == "auto" else self.loss)
        if not loss.is_classification:
            raise ValueError(f"loss={loss.name!r} is for regression; use ERMRegressor.")
        return loss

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

    def decision_function(self, X: Any, offset: Any = None) -> Array:
        outputs: Array = self._model().decision_function(self._features(X), offset).cpu().numpy()
        if outputs.shape[1] == 2 and not self.model_.is_multilabel:
            outputs = np.diff(outputs)
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs

    def predict(self, X: Any, offset: Any = None) -> Array:
        return self._model().predict(self._features(X), offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return the accuracy."""
        predicted = self._predicted(X, offset)
        labels = as_labels(y, len(predicted)) if predicted.ndim == 2 else on_host(y)
        return float(accuracy_score(labels, predicted, sample_weight=on_host(sample_weight)))

    def _has_probabilities(self) -> bool:
        return self.loss == "auto" or gives_probabilities(self.loss)

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any, offset: Any = None) -> Array:
        return self._model().predict_proba(self._features(X), offset)

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any, offset: Any = None) -> Array:
        return log_probabilities(self._model(), self._features(X), offset).numpy()


class ERMRegressor(RegressorMixin, Estimator):  # type: ignore[misc]
    """A linear regressor, fitted to a proved accuracy. The defaults give the model of ``Ridge()``.

    ``loss`` is ``"squared"``, ``"huber"``, ``"quantile"``, ``"poisson"``, ``"cauchy"``, ``"tukey"`` or a loss object,
    and ``l1=alpha`` gives ``Lasso(alpha)``. The other arguments and the attributes are those of ``ERMClassifier``.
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
        positive: bool = False,
        box: Any = None,
        penalty_weight: Any = None,
        groups: Any = None,
    ) -> None:
        self.positive = positive
        self.box = box
        self.penalty_weight = penalty_weight
        self.groups = groups
        self.loss = loss
        self.l2 = l2
        self.l1 = l1
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.method = method
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = needs_counts(self.loss)
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> ERMRegressor:
        X, y = self._validated(X, y, multi_output=True, y_numeric=True)
        self._fit(X, y, sample_weight, offset, solve_quietly)
        return self

    def _fit(self, X: Any, y: Array, sample_weight: Any, offset: Any, solver: Solver) -> None:
        loss = resolve(self.loss)
        if loss.is_classification:
            raise ValueError(f"loss={loss.name!r} is for classification; use ERMClassifier.")
        problem = self._problem(X, y, loss, as_weights(sample_weight, len(y)), offset)
        self._keep(self._solved(solver, problem, self._last_model()))
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]

    def predict(self, X: Any, offset: Any = None) -> Array:
        outputs = self._model().predict(self._features(X), offset)
        return outputs if self.coef_.ndim == 1 else outputs.reshape(len(outputs), -1)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return R²."""
        return float(r2_score(on_host(y), self._predicted(X, offset), sample_weight=on_host(sample_weight)))
