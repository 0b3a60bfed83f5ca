import importlib
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from cases import small_data
from torch_erm.sklearn import ERMClassifier, ERMClassifierCV, ERMRegressor, ERMRegressorCV


@pytest.mark.filterwarnings("ignore:Can't check dok sparse matrix")
@parametrize_with_checks(
    [
        ERMClassifier(),
        ERMRegressor(),
        ERMRegressor("poisson"),
        ERMClassifierCV(l2=[1, 0.01], cv=2),
        ERMRegressorCV(cv=3),
    ],
    expected_failed_checks=lambda estimator: (
        {"check_regressor_multioutput": "its targets are negative, whatever the tags say"}
        if estimator.loss == "poisson"
        else {}
    ),
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("ours", "theirs", "data"),
    [
        (ERMClassifier(), LogisticRegression(), small_data()),
        (ERMClassifier(C=5), LogisticRegression(C=5), small_data(classes=4)),
        (ERMClassifier(class_weight="balanced"), LogisticRegression(class_weight="balanced"), small_data(classes=3)),
        (ERMClassifier(class_weight={0: 3}), LogisticRegression(class_weight={0: 3}), small_data(sparse=True)),
        (
            ERMClassifier("squared_hinge", C=2, fit_intercept=False),
            LinearSVC(C=2, fit_intercept=False),
            small_data(classes=3),
        ),
        (ERMRegressor(), Ridge(), small_data("squared")),
        (ERMRegressor(l1=0.1), Lasso(0.1), small_data("squared")),
    ],
)
def test_one_line_switches_to_the_same_model(ours, theirs, data):
    if getattr(ours, "class_weight", None) == "balanced":
        pytest.importorskip("sklearn", "1.7", reason="earlier ones balance the classes without the sample weights")
    for estimator in (ours, theirs):
        estimator.set_params(tol=1e-12).fit(*data, sample_weight=np.arange(60) % 3 + 1)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
    assert 0 < ours.gap_ <= 1e-12 * ours.objective_
    assert hasattr(ours, "predict_proba") == hasattr(theirs, "predict_proba")
    if hasattr(theirs, "predict_proba"):
        np.testing.assert_allclose(ours.predict_proba(data[0]), theirs.predict_proba(data[0]), atol=1e-5)


@pytest.mark.slow
def test_a_parallel_search_on_a_frame_with_string_labels():
    X, y = small_data(classes=3, n=200)
    frame, labels = pd.DataFrame(X, columns=list("abcdefg")), pd.Series(np.array(["ant", "bee", "cat"])[y])
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), ERMClassifier())
    search = GridSearchCV(pipeline, {"ermclassifier__l2": [100, 0.01]}, cv=3, n_jobs=2).fit(frame, labels)
    restored = pickle.loads(pickle.dumps(search.best_estimator_))
    assert search.best_params_ == {"ermclassifier__l2": 0.01}
    assert restored[-1].feature_names_in_.tolist() == list("abcdefg")
    assert np.mean(restored.predict(frame) == labels) == search.score(frame, labels) > 0.6


def test_warm_start_tensors_and_edited_coefficients():
    X, y = small_data()
    estimator = ERMClassifier(warm_start=True).fit(torch.tensor(X, requires_grad=True), torch.tensor(y))
    assert estimator.n_iter_ > estimator.fit(X, y).n_iter_ == 0
    estimator.intercept_ = np.array([1e6])
    assert estimator.predict(torch.tensor(X).to_sparse()).all()


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (ERMClassifier("squared"), "ERMRegressor"),
        (ERMRegressor("hinge"), "ERMClassifier"),
        (ERMClassifier(C=1, l2=1), "not both"),
    ],
)
def test_settings_that_do_not_fit_are_refused(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(*small_data())


def test_without_scikit_learn_the_import_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "torch_erm.sklearn")
    with pytest.raises(ImportError, match="pip install -U scikit-learn"):
        importlib.import_module("torch_erm.sklearn")
