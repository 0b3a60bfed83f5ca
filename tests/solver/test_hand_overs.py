"""Ordinary jobs whose route passes from one method to another, at their real sizes."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import plain
import torch_erm as erm
from torch_erm._core import _unpenalised


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


@pytest.mark.slow
def test_a_few_shot_probe():
    X, y = normal(500, 2048).astype(np.float32), np.arange(500) % 100
    result = erm.solve(erm.Problem(X, y, loss="multinomial"), seed=0)
    assert (result.converged, result.route[:2]) == (True, ("row_space", "subsampled_newton"))
    weight, bias = (part.double().requires_grad_() for part in (result.weight, result.bias))
    value = torch.nn.functional.cross_entropy(torch.tensor(X).double() @ weight.T + bias, torch.tensor(y))
    (value := value + weight.square().sum() / 1000).backward()
    assert value.item() == pytest.approx(result.objective, rel=1e-12)
    # Strong convexity bounds the error by the gradient.
    assert weight.grad.square().sum() * 250 < 1e-5 * result.objective


def test_the_hinge_on_long_rows_is_solved_twice_with_one_checkpoint(tmp_path):
    problem = erm.Problem(normal(100, 5000), np.arange(100) % 2, loss="hinge")
    first, again = (erm.solve(problem, checkpoint=tmp_path, seed=0) for _ in range(2))
    assert (again.converged, again.objective) == (True, pytest.approx(first.objective, rel=1e-12))
    assert torch.equal(first.weight, again.weight)


@pytest.mark.parametrize(("n", "d", "limit"), [(400, 60, 50), pytest.param(10_000, 3100, 3000, marks=pytest.mark.slow)])
def test_least_squares_with_too_many_free_weights_for_a_dual_bound(n, d, limit, monkeypatch):
    monkeypatch.setattr(_unpenalised, "MOST_FREE", limit)
    X, Y = normal(n, d), normal(n, 20)
    result = erm.solve(erm.Problem(X, Y, loss="squared", l2=0))
    residuals = X @ result.weight.numpy().T + result.bias.numpy() - Y
    assert (result.converged, result.route) == (True, ("normal_equations",))
    assert max(abs(X.T @ residuals).max(), abs(residuals.sum(0)).max()) < 1e-10 * n


@pytest.mark.parametrize("seed", [1, 42, 43])
@pytest.mark.parametrize("targets", [1, 2])
def test_a_boxed_quantile_whose_weights_are_optimal_before_its_multipliers(seed, targets):
    rng = np.random.default_rng(seed)
    X = scipy.sparse.random(70, 600, 0.006, random_state=seed, data_rvs=rng.standard_normal).tocsr()
    y, weights = rng.standard_normal(70), rng.uniform(0, 3, 70)
    options = {"l1": 0.02, "box": (-0.25, 0.25), "fit_intercept": False, "sample_weight": weights}
    result = erm.solve(erm.Problem(X, np.tile(y, (targets, 1)).T, loss=erm.losses.Quantile(0.9), **options), seed=0)
    costs = np.r_[np.full(1200, 0.02), np.outer([0.9, 0.1], weights / weights.sum()).ravel()]
    equations = scipy.sparse.hstack([X, -X, np.eye(70), -np.eye(70)])
    best = scipy.optimize.linprog(costs, A_eq=equations, b_eq=y, bounds=[(0, 0.25)] * 1200 + [(0, None)] * 140).fun
    assert (result.converged, result.objective) == (True, pytest.approx(targets * best, rel=1e-6))


@pytest.mark.parametrize(
    "options",
    [
        {"penalty_weight": np.r_[0, np.ones(3199)]},
        {"penalty_weight": np.linspace(0.5, 2, 3200), "fit_intercept": False},
        {"box": (-10, 10)},
        {"box": (-0.002, 0.002)},
        {"box": (0, None)},
        {"l1": 1e-5},
    ],
)
def test_a_shaped_ridge_on_long_rows_needs_no_matrix_over_the_features(options, monkeypatch):
    monkeypatch.delattr("torch_erm._methods.proximal._working_set.minimise_by_gram")
    X, y, l2 = normal(24, 3200), normal(24), 1 / 24
    result = erm.solve(erm.Problem(X, y, loss="squared", l2=l2, **options), tol=1e-10)
    weight, factors = result.weight.numpy()[0], options.get("penalty_weight", 1.0)
    residuals = X @ weight + float(result.bias) - y
    # The optimum is a fixed point of a proximal gradient step.
    moved = weight - (X.T @ residuals / 24 + l2 * factors * weight)
    moved = np.clip(moved - moved.clip(-result.l1, result.l1), *options.get("box", (-np.inf, np.inf)))
    np.testing.assert_allclose(moved, weight, rtol=0, atol=1e-8)
    assert result.history[-1].epoch <= 8


def test_half_precision_on_long_rows_takes_the_route_of_float64():
    X, y = torch.from_numpy(normal(200, 1700)).bfloat16(), np.arange(200) % 64
    half, whole = (erm.solve(erm.Problem(rows, y, loss="squared_hinge"), seed=0) for rows in (X, X.double()))
    assert (half.converged, half.route, half.history[-1].epoch) == (True, whole.route, 1)
    value = plain.objective(X.double().numpy(), y, half.weight, half.bias, loss="squared_hinge", l2=1 / 200)
    assert value == pytest.approx(whole.objective, rel=2e-6)


def test_a_solve_that_was_cut_short_resumes_on_the_route_of_an_unbroken_one(tmp_path):
    problem = erm.Problem(normal(24, 3200), np.arange(24) % 5, loss="poisson")
    with pytest.warns(erm.ConvergenceWarning):
        erm.solve(problem, max_epochs=1, checkpoint=tmp_path)
    resumed, unbroken = erm.solve(problem, checkpoint=tmp_path), erm.solve(problem)
    assert (resumed.route, resumed.history[-1].epoch) == (("lbfgs", *unbroken.route), 2)
    assert resumed.objective == pytest.approx(unbroken.objective, rel=1e-6)


@pytest.mark.parametrize("options", [{"box": (0, None)}, {"l1": 1e-4}])
def test_the_other_solvers_take_over_where_newtons_method_on_the_dual_fails(options, monkeypatch):
    problem = erm.Problem(normal(10, 420), normal(10), loss="squared", l2=0.5, **options)
    expected = erm.solve(problem, tol=1e-9)
    monkeypatch.setattr("torch_erm._methods.proximal._dual_newton._MOST_STEPS", 0)
    assert erm.solve(problem).objective == pytest.approx(expected.objective, rel=1e-6)
