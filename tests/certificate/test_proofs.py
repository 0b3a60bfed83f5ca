"""A gap is true whatever was loaded, and a converged model predicts as the optimum does."""

import copy
import dataclasses
import shutil
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

import plain
import stored_formats
import torch_erm as erm
from cases import linear_for, small_data
from torch_erm.sklearn import ERMClassifier

METHODS = ["auto", "sdca", "dfsdca", "coordinate_descent", "newton"]
OPTIMIZERS = [erm.DFSDCA, erm.SDCA, erm.BlockCoordinateDescent]
RELEASED = stored_formats.FOLDER / "0.1.0"


def swapped_entries(X):
    other = X.copy()
    columns = np.abs(X[0]).argsort()[-2:]
    other[0, columns] = X[0, columns[::-1]]
    return other


def flipped_entry(X):
    other = X.copy()
    other[np.unravel_index(np.abs(X).argmax(), X.shape)] *= -1
    return other


# Each leaves every row's norm as it was.
OTHER_DATA = [lambda X: X[:, ::-1].copy(), lambda X: -X, swapped_entries, flipped_entry]


def quietly(problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erm.ConvergenceWarning)
        return erm.solve(problem, **options)


@pytest.mark.parametrize("other", OTHER_DATA)
@pytest.mark.parametrize("method", ["sdca", "newton"])
def test_a_checkpoint_of_other_data_is_refused_and_kept(method, other, tmp_path):
    X, y = small_data()
    erm.solve(erm.Problem(X, y, loss="logistic"), method=method, checkpoint=tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="of another problem"):
        erm.solve(erm.Problem(other(X), y, loss="logistic"), method=method, checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files


@pytest.mark.parametrize("other", OTHER_DATA)
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_optimizer_state_of_other_data_is_refused(kind, other):
    X, y = small_data()
    problems = [erm.Problem(rows, y, loss="logistic") for rows in (X, other(X))]
    first, second = (kind.for_problem(linear_for(problem).parameters(), problem, seed=0) for problem in problems)
    first.epoch()
    with pytest.raises(ValueError, match="another problem"):
        second.load_state_dict(first.state_dict())


def test_labels_whose_changes_cancel_in_a_sum_are_told_apart():
    X = small_data()[0]
    y, other = np.zeros(60), np.zeros(60)
    y[[10, 20]] = other[[12, 18]] = 1
    first, second = (
        erm.SDCA([torch.zeros(7), torch.zeros(1)], erm.Problem(X, each, loss="hinge")) for each in (y, other)
    )
    with pytest.raises(ValueError, match="another problem"):
        second.load_state_dict(first.state_dict())


def test_the_same_data_in_another_form_resumes(tmp_path):
    X, y = small_data()
    first = erm.solve(erm.Problem(X, y, loss="logistic"), checkpoint=tmp_path)
    for rows in (scipy.sparse.csc_matrix(X), torch.tensor(X).to_sparse(), np.asfortranarray(X)):
        assert erm.solve(erm.Problem(rows, y, loss="logistic"), checkpoint=tmp_path).history[:-1] == first.history[:-1]


@pytest.mark.parametrize("other", OTHER_DATA)
@pytest.mark.parametrize("method", ["sdca", "newton"])
def test_a_released_checkpoint_of_other_data_is_refused(method, other, tmp_path):
    shutil.copytree(RELEASED / f"checkpoint-{method}", tmp_path / "copy")
    problem = erm.Problem(other(stored_formats.X), stored_formats.LABELS, loss="logistic", l2=0.1)
    with pytest.raises(ValueError, match="another problem"):
        erm.solve(problem, method=method, checkpoint=tmp_path / "copy")


@pytest.mark.parametrize("name", ["sdca", "coordinate_descent", "dfsdca"])
def test_released_optimizer_state_of_other_data_is_refused(name):
    state = torch.load(RELEASED / "optimizers.pt", weights_only=True)[name]["state"]
    problem = erm.Problem(-stored_formats.X, stored_formats.LABELS, loss="logistic", l2=0.1)
    params = list(linear_for(problem).parameters())
    if name == "dfsdca":
        optimizer = erm.DFSDCA.for_problem(params, problem)
        state["state"]["torch_erm"]["signature"]["shapes"] = [[[1, 3]], [[1]]]
        state["param_groups"] = optimizer.state_dict()["param_groups"]
    elif name == "sdca":
        optimizer = erm.SDCA(params, problem)
    else:
        optimizer = erm.BlockCoordinateDescent.for_problem(params, problem, rule="cyclic")
    with pytest.raises(ValueError, match="another problem"):
        optimizer.load_state_dict(state)


def assert_true_gaps(result, X, y, options):
    best = plain.optimum(X, y, **options)
    found = plain.objective(X, y, result.weight, result.bias, **options)
    assert result.objective == pytest.approx(found, rel=1e-12)
    assert found - best <= result.gap + 1e-12
    assert all(record.dual <= best + 1e-12 <= record.objective + 1e-10 for record in result.history)


@pytest.mark.parametrize("method", ["sdca", "newton"])
def test_a_stored_bound_is_never_taken_on_trust(method, tmp_path):
    shutil.copytree(RELEASED / f"checkpoint-{method}", tmp_path / "copy")
    (path,) = (tmp_path / "copy").iterdir()
    state = torch.load(path, weights_only=True)
    state["numbers"][1] = state["history"][-1][4] = state["numbers"][0]
    torch.save(state, path)
    result = erm.solve(stored_formats.problem(), method=method, checkpoint=tmp_path / "copy")
    assert_true_gaps(result, stored_formats.X, stored_formats.LABELS, {"loss": "logistic", "l2": 0.1})


@pytest.mark.slow(every=4)
@pytest.mark.parametrize("size", [1e4, 1e9, 1e15])
@pytest.mark.parametrize("penalty", [{"l2": 0.05}, {"l2": 0.0, "l1": 0.02}], ids=["l2", "l1"])
@pytest.mark.parametrize("loss", ["squared", "huber", "logistic"])
def test_a_huge_warm_start_leaves_no_rounding_in_the_report(loss, penalty, size):
    X, y = small_data(loss)
    options = {"loss": loss, "fit_intercept": False, **penalty}
    problem = erm.Problem(X, y, **options)
    start = dataclasses.replace(erm.solve(problem), weight=size * torch.randn(1, 7, dtype=torch.float64))
    for epochs in (1, 2, 5, 2000):
        assert_true_gaps(quietly(problem, method="newton", warm_start=start, max_epochs=epochs), X, y, options)


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_damaged_sums_in_an_optimizers_state_do_not_last(kind):
    X, y = small_data()
    problem = erm.Problem(X, y, loss="logistic", l2=0.1)
    optimizer = kind.for_problem(linear_for(problem).parameters(), problem, seed=0)
    optimizer.epoch()
    state = optimizer.state_dict()
    for name, value in state["state"]["torch_erm"]["memory"].items():
        if name in ("anchor", "predictions", "gradient_memory.0"):
            value += 0.3
    optimizer.load_state_dict(copy.deepcopy(state))
    for _ in range(120):
        optimizer.epoch()
    assert optimizer.objective() == pytest.approx(plain.optimum(X, y, loss="logistic", l2=0.1), rel=1e-9)


def faint_data(classes=2, counts=None):
    """Normalised sparse rows, whose classes a linear model tells apart well."""
    rng = np.random.default_rng(0)
    y = np.repeat(np.arange(classes), counts or 600 // classes)
    words = np.where(rng.random((len(y), 30)) < 0.3, 50 * y[:, None] + rng.integers(50, size=(len(y), 30)), -1)
    words = np.where(words < 0, rng.integers(2000, size=words.shape), words)
    X = scipy.sparse.csr_matrix((np.ones(words.size), words.ravel(), np.arange(0, words.size + 1, 30)), (len(y), 2000))
    X.sum_duplicates()
    return scipy.sparse.csr_matrix(X.multiply(1 / np.sqrt(X.multiply(X).sum(1)))), y


@pytest.mark.parametrize("cost", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "multinomial"])
@pytest.mark.parametrize("method", METHODS)
def test_under_a_very_strong_penalty_the_scores_are_the_optimums(method, loss, cost):
    X, y = faint_data()
    result = erm.solve(erm.Problem(X, y, loss=loss, l2=1 / (600 * cost)), method=method, seed=0)
    scores = result.decision_function(X).numpy() @ ([-1, 1] if loss == "multinomial" else [1])
    # To first order in C, which is all that is left, the weights are the gradient at 0.
    expected = X @ (X.T @ (2 * y - 1)) * cost * (0.5 if loss == "logistic" else 1)
    expected -= expected.mean()
    assert np.linalg.norm(scores - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_classifier_matches_scikit_learns_under_a_strong_penalty(seed):
    X, y = faint_data()
    expected = LogisticRegression(C=1e-4, tol=1e-12, solver="newton-cg").fit(X, y).predict(X)
    assert np.mean(expected == y) > 0.95
    by_cost = ERMClassifier(C=1e-4, random_state=seed).fit(X, y)
    by_weights = ERMClassifier(random_state=seed).fit(X, y, sample_weight=np.full(600, 1e-4))
    assert min(np.mean(each.predict(X) == expected) for each in (by_cost, by_weights)) > 0.995


@pytest.mark.parametrize("cost", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize(("classes", "counts"), [(2, None), (2, [450, 150]), (3, None)])
def test_the_hinge_under_a_very_strong_penalty(classes, counts, cost):
    X, y = faint_data(classes, counts)
    result = erm.solve(erm.Problem(X, y, loss="hinge", l2=1 / (600 * cost)), seed=0)
    for output, positive in enumerate(range(classes == 2, classes)):
        # Below some C the dual values stay as they are, and the weights are in proportion to C.
        peer = SVC(C=0.01, kernel="linear", tol=1e-9).fit(X, y == positive).coef_.toarray()[0] * cost / 0.01
        assert np.linalg.norm(result.weight[output].numpy() - peer) < 0.03 * np.linalg.norm(peer)
    assert counts or np.mean(result.predict(X) == y) > 0.95


@pytest.mark.parametrize("method", ["auto", "coordinate_descent"])
def test_an_l1_penalty_just_below_the_largest_keeps_its_feature(method):
    X, y = small_data("squared")
    centred = X - X.mean(0)
    pulls = centred.T @ y / 60
    first = np.abs(pulls).argmax()
    result = erm.solve(erm.Problem(X, y, loss="squared", l1=0.9995 * abs(pulls[first])), method=method, seed=0)
    expected = np.eye(7)[first] * 0.0005 * pulls[first] / centred[:, first].var()
    np.testing.assert_allclose(result.weight[0], expected, rtol=0.02)


def test_a_solve_that_cannot_settle_the_scores_says_so():
    X, y = faint_data()
    with pytest.warns(erm.ConvergenceWarning, match="does not settle the predictions"):
        result = erm.solve(erm.Problem(X, y, loss="logistic", l2=1e9), method="newton", max_epochs=0)
    assert (result.converged, result.gap < 1e-6 * result.objective) == (False, True)
