"""The estimators beside scikit-learn's, skglm's and glum's, on real data with sample weights."""

import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_digits
from sklearn.preprocessing import scale

import torch_erm as erm
from plain_models import QUANTILE, Plain
from torch_erm.sklearn import ERMClassifier, ERMClassifierCV, ERMRegressor, ERMRegressorCV

ROWS, PROGRESS = load_diabetes(return_X_y=True, scaled=False)
SCALED, IS_SEVERE = scale(ROWS), PROGRESS > 140
WEIGHTS = np.arange(len(ROWS)) % 3
REPEATED = np.repeat(np.arange(len(ROWS)), WEIGHTS)
FACTORS, GROUPS = np.linspace(0.5, 2, 10), np.array([0, 0, 1, 1, 2, 2, 2, 3, 3, 3])
TIGHT = {"tol": 1e-12, "max_iter": 10**5}
NEWTON = {"solver": "newton-cholesky", "tol": 1e-10}
forms = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])


def assert_same(ours, coef, intercept):
    np.testing.assert_allclose(ours.coef_, np.reshape(coef, ours.coef_.shape), atol=1e-4 * np.abs(coef).max())
    np.testing.assert_allclose(ours.intercept_, intercept, rtol=1e-4, atol=1e-4)
    assert 0 < ours.gap_ <= 1e-11 * ours.objective_


@forms
@pytest.mark.parametrize(
    ("ours", "theirs", "X", "y"),
    [
        (ERMRegressor(l2=0), linear_model.LinearRegression(), ROWS, PROGRESS),
        (ERMRegressor(l2=0, positive=True), linear_model.LinearRegression(positive=True), ROWS, PROGRESS),
        (ERMRegressor(l1=1.0, positive=True), linear_model.Lasso(1.0, positive=True, **TIGHT), ROWS, PROGRESS),
        (ERMClassifier(C=np.inf), linear_model.LogisticRegression(C=np.inf, **NEWTON), ROWS, IS_SEVERE),
        (ERMClassifier(l2=0), linear_model.LogisticRegression(C=np.inf, **NEWTON), SCALED, PROGRESS // 120),
        (ERMRegressor("poisson", l2=0.5), linear_model.PoissonRegressor(alpha=0.5, **NEWTON), ROWS, PROGRESS),
        (ERMRegressor("poisson", l2=0), linear_model.PoissonRegressor(alpha=0, **NEWTON), ROWS, PROGRESS // 50),
    ],
)
def test_one_line_switches_to_the_same_model(ours, theirs, X, y, form):
    ours.set_params(tol=1e-11).fit(form(X), y, sample_weight=WEIGHTS)
    theirs.fit(X, y, sample_weight=WEIGHTS)
    assert_same(ours, theirs.coef_, theirs.intercept_)
    np.testing.assert_allclose(ours.predict(form(X)), theirs.predict(X), rtol=1e-3)


@forms
@pytest.mark.parametrize("l1", [0.0, 0.05])
def test_quantile_regression(l1, form):
    ours = ERMRegressor(erm.losses.Quantile(QUANTILE), l1=l1, l2=0, tol=1e-9).fit(form(ROWS), PROGRESS, WEIGHTS)
    theirs = linear_model.QuantileRegressor(quantile=QUANTILE, alpha=l1).fit(ROWS, PROGRESS, WEIGHTS)
    plain = Plain(ROWS, PROGRESS, loss="quantile", l1=l1, l2=0, sample_weight=WEIGHTS)
    assert (
        -1e-12
        <= plain.objective(ours.coef_, ours.intercept_) - plain.objective(theirs.coef_, theirs.intercept_)
        <= ours.gap_
    )


@forms
def test_an_offset_is_the_logarithm_of_an_exposure(form):
    exposure = ROWS[:, 0] / 50
    ours = ERMRegressor("poisson", l2=0, tol=1e-11).fit(form(ROWS), PROGRESS, WEIGHTS, offset=np.log(exposure))
    theirs = linear_model.PoissonRegressor(alpha=0, **NEWTON).fit(ROWS, PROGRESS / exposure, WEIGHTS * exposure)
    assert_same(ours, theirs.coef_, theirs.intercept_)
    np.testing.assert_allclose(ours.predict(ROWS, np.log(exposure)), theirs.predict(ROWS) * exposure, rtol=1e-4)


@forms
def test_a_weighted_lasso_is_a_lasso_on_scaled_columns(form):
    ours = ERMRegressor(l1=2.0, penalty_weight=FACTORS, tol=1e-11).fit(form(ROWS), PROGRESS, WEIGHTS)
    theirs = linear_model.Lasso(2.0, **TIGHT).fit(ROWS / FACTORS, PROGRESS, WEIGHTS)
    assert_same(ours, theirs.coef_ / FACTORS, theirs.intercept_)


@forms
def test_a_group_for_each_feature_is_the_multitask_lasso(form):
    X, Y = ROWS[:, :7], np.column_stack([PROGRESS, ROWS[:, 7:]])
    ours = ERMRegressor(l1=20.0, groups=np.arange(7), tol=1e-11).fit(form(X), Y, WEIGHTS)
    theirs = linear_model.MultiTaskLasso(20.0, **TIGHT).fit(X[REPEATED], Y[REPEATED])
    assert_same(ours, theirs.coef_, theirs.intercept_)
    assert (ours.coef_ == 0).tolist() == (theirs.coef_ == 0).tolist()


@forms
def test_several_labels(form):
    X, digits = load_digits(return_X_y=True)
    Y, weights = np.column_stack([digits % 2, digits > 4, digits == 8]), np.arange(len(X)) % 3
    ours = ERMClassifier(C=0.01, tol=1e-11).fit(form(X), form(Y), weights)
    theirs = [linear_model.LogisticRegression(C=0.01, **NEWTON).fit(X, column, weights) for column in Y.T]
    assert_same(ours, [each.coef_ for each in theirs], [each.intercept_[0] for each in theirs])
    np.testing.assert_array_equal(ours.predict(X), np.column_stack([each.predict(X) for each in theirs]))
    chosen = ERMClassifierCV(Cs=[1e-6, 0.1], cv=2).fit(form(X), form(Y))
    assert (chosen.C_, chosen.score(X, Y) > 0.7) == (pytest.approx(0.1), True)


@forms
@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning:glum")
def test_bounds_and_free_features_as_in_glum(form):
    glum = pytest.importorskip("glum")
    factors, lower, upper = FACTORS * (GROUPS > 0), np.full(10, -0.05), np.linspace(0.01, 0.2, 10)
    ours = ERMRegressor("poisson", l1=1.0, l2=1.0, box=(lower, upper), penalty_weight=factors, tol=1e-11)
    settings = {"P1": factors, "P2": factors, "lower_bounds": lower, "upper_bounds": upper, "gradient_tol": 1e-7}
    theirs = glum.GeneralizedLinearRegressor(family="poisson", alpha=2.0, l1_ratio=0.5, **settings)
    for each, X in ((ours, form(SCALED)), (theirs, SCALED)):
        each.fit(X, PROGRESS, sample_weight=WEIGHTS, offset=SCALED[:, 0] / 9)
    assert_same(ours, theirs.coef_, theirs.intercept_)


@forms
def test_the_group_lasso_as_in_skglm(form):
    skglm = pytest.importorskip("skglm")
    ours = ERMRegressor(l1=6.0, groups=GROUPS, tol=1e-11).fit(form(SCALED), PROGRESS, WEIGHTS)
    theirs = skglm.GroupLasso(np.bincount(GROUPS).tolist(), 6.0, tol=1e-10).fit(SCALED[REPEATED], PROGRESS[REPEATED])
    assert_same(ours, theirs.coef_, theirs.intercept_)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_weights_stay_positive_where_a_class_has_no_weight(loss):
    classes = PROGRESS // 120
    model = ERMClassifier(loss, positive=True).fit(SCALED, classes, classes < 2)
    assert model.coef_.min() == 0 < model.coef_.max()
    assert set(model.predict(SCALED)) == {0, 1}
    with pytest.raises(ValueError, match="needs a box that holds 0"):
        ERMClassifier(box=(1, 2)).fit(SCALED, classes, classes < 2)


def test_cross_validated_estimators_keep_the_shape_of_the_penalty_and_the_offset():
    offset = SCALED[:, 0] / 9
    chosen = ERMRegressorCV("poisson", l1=[50.0, 0.5], positive=True, groups=GROUPS, cv=2).fit(
        SCALED, PROGRESS, offset=offset
    )
    alone = ERMRegressor("poisson", l1=0.5, positive=True, groups=GROUPS).fit(SCALED, PROGRESS, offset=offset)
    assert (chosen.l1_, chosen.objective_) == (0.5, pytest.approx(alone.objective_))
    with pytest.raises(ValueError, match="would predict without the offset"):
        ERMRegressorCV("poisson", scoring="r2").fit(SCALED, PROGRESS, offset=offset)
    with pytest.raises(ValueError, match="either positive=True or box"):
        ERMRegressor(positive=True, box=(0, 1)).fit(SCALED, PROGRESS)
    with pytest.raises(ValueError, match="class_weight is for one class for each example"):
        ERMClassifier(class_weight="balanced").fit(SCALED, SCALED[:, :2] > 0)
