"""Data frames: columns are matched by name, and nullable types are read as numbers."""

import pickle

import numpy as np
import pytest
import torch

import torch_erm as erm
from torch_erm.sklearn import ERMClassifier, ERMClassifierCV

pd = pytest.importorskip("pandas")
X = pd.DataFrame(np.random.default_rng(0).standard_normal((60, 3)), columns=["a", "b", "c"])
Y = X["a"] + 0.1 * X["b"]
TURNED = X[["b", "c", "a"]]


def test_a_model_matches_columns_by_name_and_keeps_them_in_its_file(tmp_path):
    result = erm.solve(erm.Problem(X, Y, loss="squared"))
    result.save(tmp_path / "model")
    expected = X.to_numpy() @ result.weight[0].numpy() + float(result.bias)
    for model in (result, erm.LinearModel.load(tmp_path / "model"), pickle.loads(pickle.dumps(result))):
        assert model.feature_names == ("a", "b", "c")
        for rows in (X, TURNED, TURNED.astype(pd.SparseDtype(float, 0)), X.to_numpy()):
            np.testing.assert_allclose(model.predict(rows), expected)


def test_an_estimators_model_matches_them_too():
    estimator = ERMClassifier().fit(X, Y > 0)
    np.testing.assert_allclose(estimator.model_.predict_proba(TURNED), estimator.predict_proba(X))


def test_a_validation_set_and_a_warm_start_are_matched_by_name():
    problem = erm.Problem(X, Y, loss="squared")
    plain, turned = (erm.cross_validate(problem, l2=[10, 0.01], validation=(rows, Y)) for rows in (X, TURNED))
    np.testing.assert_allclose(turned.scores, plain.scores)
    start = erm.solve(erm.Problem(TURNED, Y, loss="squared"), tol=1e-12)
    result = erm.solve(problem, warm_start=start, max_epochs=0)
    assert torch.equal(result.weight, start.weight[:, [2, 0, 1]])


@pytest.mark.parametrize(
    ("names", "message"),
    [("abd", "lacks the column 'c'"), ("abcd", "has a column 'd'"), ("cbaa", "names repeat")],
)
def test_other_columns_are_refused(names, message):
    problem, other = erm.Problem(X, Y, loss="squared"), pd.DataFrame(np.ones((60, len(names))), columns=list(names))
    with pytest.raises(ValueError, match=message):
        erm.solve(problem).predict(other)
    with pytest.raises(ValueError, match=message):
        erm.cross_validate(problem, validation=(other, Y))


@pytest.mark.parametrize("dtype", ["Int64", "boolean", "Float64"])
def test_a_table_of_labels_in_a_nullable_type(dtype):
    labels = (X > 0).astype(int)
    for kind in (ERMClassifier, ERMClassifierCV):
        found, expected = (kind(l2=0.1, random_state=0).fit(X, each) for each in (labels.astype(dtype), labels))
        np.testing.assert_array_equal(found.predict(X), expected.predict(X), strict=True)
        assert found.score(X, labels.astype(dtype)) == expected.score(X, labels)
    with pytest.raises(ValueError, match=r"y\[0, 0\] is <NA>"):
        erm.Problem(X, labels.astype(dtype).shift(), loss="logistic")
