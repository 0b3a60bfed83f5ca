"""Without a penalty, the optimum may be 0, not unique, or not attained."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_iris

import torch_erm as erm
from models import case, problem_of


def shortest_fit(X, y, weights):
    mean, level, roots = np.average(X, 0, weights), np.average(y, 0, weights), np.sqrt(weights)
    weight = np.linalg.lstsq((X - mean) * roots[:, None], (y - level) * roots, rcond=1e-12)[0]
    return weight, level - mean @ weight


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("n", "d"), [(200, 12), (20, 60), (30, 900)])
def test_least_squares_gives_the_shortest_solution(n, d, sparse):
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(1, size=(n, d)) * rng.uniform(0.1, 10, d), rng.normal(size=n), rng.integers(0, 3, n)
    X[:, :3] = np.eye(3)[rng.integers(3, size=n)]
    X[:, 3], X[:, 4], X[:, 5] = 2 * X[:, 6] - X[:, 7], 0, 7
    problem = erm.Problem(scipy.sparse.csr_matrix(X) if sparse else X, y, loss="squared", l2=0, sample_weight=weights)
    start = erm.LinearModel(
        weight=torch.ones(1, d), bias=torch.ones(1), loss=problem.loss, classes=None, fit_intercept=True
    )
    weight, bias = shortest_fit(X, y, weights)
    for result in (erm.solve(problem, tol=1e-8), erm.solve(problem, tol=1e-8, warm_start=start)):
        assert result.converged
        assert (result.gap == math.inf) == (d == 900)
        np.testing.assert_allclose(np.append(result.weight, result.bias), np.append(weight, bias), atol=1e-6)


@pytest.mark.parametrize("task", ["huber", "logistic", "multinomial", "poisson", "quantile", "hinge", "multilabel"])
def test_copies_of_a_column_share_its_weight(task):
    X, y, options = case(task, "none")
    single = erm.solve(problem_of(X, y, options), tol=1e-9)
    double = erm.solve(problem_of(np.column_stack([X, 3 * X[:, 0]]), y, options), tol=1e-9)
    assert double.objective == pytest.approx(single.objective, rel=2e-9)
    torch.testing.assert_close(double.weight[:, -1], 3 * double.weight[:, 0])


@pytest.mark.parametrize("degree", [6, 9, 12])
def test_a_polynomial_whose_gram_matrix_has_lost_its_digits(degree):
    points = np.linspace(0, 1, 300)
    y = np.sin(40 * points)
    result = erm.solve(erm.Problem(points[:, None] ** np.arange(1, degree + 1), y, loss="squared", l2=0))
    optimum = np.mean((np.polynomial.Chebyshev.fit(points, y, degree)(points) - y) ** 2) / 2
    assert -1e-8 <= result.objective - optimum <= result.gap <= 1e-6 * optimum


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("loss", ["squared", "huber", "quantile"])
def test_an_exact_fit_converges(loss, dtype):
    X = np.random.default_rng(0).normal(size=(50, 3)).astype(dtype)
    result = erm.solve(erm.Problem(X, X @ [1.0, -2.0, 0.5] + 4, loss=loss, l2=0))
    assert result.converged
    np.testing.assert_allclose(np.append(result.weight, result.bias), [1, -2, 0.5, 4], atol=1e-5)


def separable_cases():
    iris, species = load_iris(return_X_y=True)
    X, y, _ = case("logistic", "none")
    counts, is_rare = case("poisson", "none")[1], np.arange(90) < 9
    wide = scipy.sparse.random(40, 2000, 0.1, "csr", random_state=0)
    return {
        "wholly": (iris, species == 0, {"loss": "logistic"}),
        "one class of three": (iris, species, {"loss": "multinomial"}),
        "one against the rest": (iris, species, {"loss": "logistic"}),
        "by a rare feature": (np.column_stack([X, is_rare * np.arange(1, 91)]), y | is_rare, {"loss": "logistic"}),
        "by a missing category": (np.column_stack([X, ~is_rare]), y | is_rare, {"loss": "logistic"}),
        "by a free feature": (iris, species == 0, {"loss": "logistic", "l2": 1.0, "penalty_weight": [1, 1, 0, 1]}),
        "counts": (np.column_stack([X, is_rare]), counts * ~is_rare, {"loss": "poisson"}),
        "wide": (wide, np.arange(40) % 2, {"loss": "logistic"}),
    }


@pytest.mark.parametrize("name", separable_cases())
def test_separable_data_gets_a_warning_that_says_so(name):
    X, y, options = separable_cases()[name]
    with pytest.warns(erm.ConvergenceWarning, match="separable.*Set l2 > 0"):
        result = erm.solve(erm.Problem(X, y, **{"l2": 0} | options))
    assert not result.converged
    assert result.history[-1].epoch < 150
    assert name == "wide" or result.gap <= 1e-6 * max(result.objective, 1e-5)
    weak = erm.solve(erm.Problem(X, y, loss=options["loss"], l2=1e-9))
    assert result.objective <= weak.objective * (1 + 1e-6)


def test_a_fold_gives_no_weight_to_a_column_that_it_never_sees():
    X, y, _ = case("squared", "none")
    is_held_out = np.arange(90) < 20
    X = np.column_stack([X, X[:, 0] * is_held_out])
    strengths = [*np.geomspace(1, 1e-3, 20), 0]
    chosen = erm.cross_validate(erm.Problem(X, y, loss="squared"), l2=strengths, folds=[(~is_held_out, is_held_out)])
    weight, bias = shortest_fit(X, y, ~is_held_out * 1.0)
    assert chosen.scores[0, -1] == pytest.approx(-np.mean((X[:20] @ weight + bias - y[:20]) ** 2) / 2)


def test_separable_classes_are_no_trouble_to_a_loss_that_reaches_0():
    iris, species = load_iris(return_X_y=True)
    for loss in ("hinge", "squared_hinge"):
        result = erm.solve(erm.Problem(iris, species == 0, loss=loss, l2=0))
        assert (result.converged, result.objective) == (True, pytest.approx(0, abs=1e-11))


def test_a_loss_without_a_conjugate_is_solved_without_a_gap_on_columns_of_any_scale():
    class Square(erm.losses.Loss):
        is_convex, least_value = True, 0.0

        def value(self, prediction, target):
            return (prediction - target) ** 2 / 2

    X, y, _ = case("squared", "none")
    X = X * np.logspace(-6, 6, 7)
    result = erm.solve(erm.Problem(X, y, loss=Square(), l2=0))
    assert (result.converged, result.gap) == (True, math.inf)
    assert result.objective == pytest.approx(erm.solve(erm.Problem(X, y, loss="squared", l2=0)).objective, rel=1e-9)


def test_a_kink_on_many_free_features_is_refused():
    X = np.random.default_rng(0).normal(size=(20, 600))
    with pytest.raises(ValueError, match="the quantile loss needs a penalty here"):
        erm.solve(erm.Problem(X, X[:, 0], loss="quantile", l2=0))
