"""Where ``l1="auto"`` starts, against formulas and linear programmes."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import plain
import torch_erm as erm
from torch_erm.solver._grid import penalties_for


def first_l1(problem):
    return penalties_for(problem, None, "auto")[0].strengths[0]


def by_linprog(X, y, weights, low, high, factors=None):
    """The least ``t`` with dual values in ``[low, high]`` that are optimal for the null model, and ``|Xᵀa| <= t``."""
    mass, factors = weights / weights.sum(), np.ones(X.shape[1]) if factors is None else factors
    moments, bounds = (X * mass[:, None]).T, list(zip(*np.broadcast_arrays(low, high, y)[:2], strict=True))
    balance = np.vstack([mass, moments[factors == 0]])
    best = scipy.optimize.linprog(-mass * y, A_eq=balance, b_eq=0 * balance[:, 0], bounds=bounds).fun
    limits = np.block([[moments, -factors[:, None]], [-moments, -factors[:, None]], [-mass * y, 0]])
    rights, balance = np.r_[0 * factors, 0 * factors, best + 1e-11], np.c_[balance, 0 * balance[:, 0]]
    return scipy.optimize.linprog(np.r_[0 * y, 1], limits, rights, balance, 0 * balance[:, 0], [*bounds, (0, None)]).fun


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["ratings", "weighted", "free", "hinge"])
def test_the_first_weight_of_a_non_smooth_loss_enters_just_below_the_start(kind, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((24, 100) if kind == "weighted" else (150, 6))
    y, weights, factors, quantile = X[:, 0] + rng.standard_normal(len(X)), np.ones(len(X)), None, 0.5
    if kind == "weighted":
        weights, quantile = rng.uniform(0, 3, 24), 0.9
    elif kind == "free":
        factors = np.array([1, 0, 2, 1, 0, 1.0])
    y = {"ratings": (y + 3).round().clip(1, 5), "hinge": np.where(y > 0.4, 1.0, -1.0)}.get(kind, y)
    loss = "hinge" if kind == "hinge" else erm.losses.Quantile(quantile)
    limits = (y.clip(max=0), y.clip(min=0)) if kind == "hinge" else (quantile - 1, quantile)
    problem = erm.Problem(X, y, loss=loss, l2=0, sample_weight=weights, penalty_weight=factors)
    start, exact = first_l1(problem), by_linprog(X, y, weights, *limits, factors)
    assert exact * (1 - 1e-4) <= start <= exact * 1.005
    first, second = erm.regularization_path(problem, l1=[start, 0.9 * start], seed=0)
    is_penalised = slice(None) if factors is None else factors > 0
    assert [bool(each.weight[0, is_penalised].any()) for each in (first, second)] == [False, True]


@pytest.mark.parametrize("loss", ["quantile", "huber", "hinge", "smoothed_hinge", "logistic", "multinomial"])
def test_half_precision_starts_where_float64_does(loss):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((300, 5)) + 1).astype(np.float16)
    y = np.exp(X[:, 0] + rng.standard_normal(300))
    y = y if loss in ("quantile", "huber") else np.digitize(y, [3, 20][: 1 + (loss == "multinomial")])
    half, whole = (erm.Problem(rows, y, loss=loss, l2=0) for rows in (X, X.astype(np.float64)))
    start = first_l1(half)
    assert start == pytest.approx(first_l1(whole), rel=1e-3)
    path = erm.regularization_path(whole, l1=[start, 0.98 * start], tol=1e-8)
    assert [bool(each.weight.any()) for each in path] == [False, True]


@pytest.mark.parametrize("n", [2100, pytest.param(210_000, marks=pytest.mark.slow)])
def test_many_classes_start_at_the_gradient_under_the_best_intercepts(n, monkeypatch):
    monkeypatch.setattr("torch_erm.solver._largest_l1._DERIVATIVES_AT_A_TIME", 2100 * 7)
    rng = np.random.default_rng(0)
    y = rng.integers(20, size=n)
    X = rng.standard_normal((n, 2)) + 5 + y[:, None] / 4
    targets = plain.targets_of(y, "smoothed_hinge")
    # With a share p < 1/2 of positives, the best intercept leaves the others a derivative of p / (1 - p).
    shares = (targets > 0).mean(0)
    exact = abs(X.T @ np.where(targets > 0, -1, shares / (1 - shares))).max() / n
    assert first_l1(erm.Problem(X, y, loss="smoothed_hinge", l2=0)) == pytest.approx(exact, rel=1e-8)
