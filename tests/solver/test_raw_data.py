"""Data as people bring it: offsets, bad scales, weak penalties and hashed columns."""

import itertools
import os
import tracemalloc
import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from sklearn import datasets
from sklearn.linear_model import Lasso

import plain
import torch_erm as erm
from cases import small_data
from ranks import results

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "300")) // 5
CLASSIFIERS = [name for name in plain.CONVEX if name not in plain.REGRESSION]


def bundled(name):
    return getattr(datasets, f"load_{name}")(return_X_y=True, **({"scaled": False} if name == "diabetes" else {}))


def epochs(result):
    return result.history[-1].epoch


def test_wine_with_l1():
    X, y = bundled("wine")
    result = erm.solve(erm.Problem(X, y, loss="logistic", l1=1 / 178))
    assert (result.objective, epochs(result) < 20) == (pytest.approx(0.21037475, rel=1e-6), True)


def test_centred_wine_with_the_hinge_and_a_weak_penalty():
    X, y = bundled("wine")
    assert erm.solve(erm.Problem(X - X.mean(0), y, loss="hinge", l2=1e-4 / 178)).objective == pytest.approx(
        1.34232e-5, rel=1e-5
    )


@pytest.mark.slow(every=4)
@pytest.mark.parametrize(
    ("name", "loss"),
    [
        *itertools.product(["wine", "iris", "breast_cancer"], CLASSIFIERS),
        ("diabetes", "squared"),
        ("diabetes", "huber"),
        ("digits", "hinge"),
    ],
)
def test_the_bundled_sets_are_certified_as_they_come(name, loss):
    X, y = bundled(name)
    for penalty, cost in itertools.product(["l2", "l1"], [1e4] if name == "digits" else [0.01, 1, 1e4]):
        options = {"loss": loss, "l2": 0.0, penalty: 1 / (cost * len(y))}
        result = erm.solve(erm.Problem(X, y, **options), seed=0)
        assert result.objective == pytest.approx(plain.objective(X, y, result.weight, result.bias, **options), rel=1e-9)
        assert epochs(result) < 100
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*out of float32's reach")
            single = erm.solve(erm.Problem(X.astype(np.float32), y, **options), seed=0)
        assert abs(single.objective - result.objective) <= single.gap + 1e-4 * result.objective


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("method", ["auto", "coordinate_descent"])
def test_a_lasso_on_a_column_near_a_billion(method, form):
    rng = np.random.default_rng(0)
    X = 1e9 + rng.uniform(0, 10, (60, 1))
    y = 2 * (X[:, 0] - 1e9) + rng.standard_normal(60)
    result = erm.solve(erm.Problem(form(X), y, loss="squared", l1=0.1), method=method)
    assert float(result.weight) == pytest.approx(Lasso(0.1).fit(X - 1e9, y).coef_[0], rel=1e-4)


def exact_ridge(X, y, l2, weight, bias, fit_intercept=True):
    """Return the objective at a model, and the optimum, in rational arithmetic."""
    exactly = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])
    A, y, n = exactly(np.c_[X, np.ones(len(X))] if fit_intercept else X), exactly(y), len(y)
    ridge = exactly(np.r_[np.full(X.shape[1], l2), [0.0] * fit_intercept])
    system = np.c_[A.T @ A / n + np.diag(ridge), A.T @ y / n]
    for row in range(len(system)):
        system[row] /= system[row, row]
        system -= np.outer(system[:, row] * (np.arange(len(system)) != row).astype(int).astype(object), system[row])
    points = exactly(np.r_[weight[0], bias][: len(ridge)]), system[:, -1]
    return [((A @ x - y) ** 2).sum() / (2 * n) + (ridge * x * x).sum() / 2 for x in points]


def awkward(kind):
    """Return X, y and l2."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80, 3))
    y = X @ [1, -2, 0.5] + rng.standard_normal(80)
    return {
        "milliseconds": (np.c_[X, 1.7e12 + rng.uniform(0, 3e10, 80).round()], y, 1 / 80),
        "nanoseconds": (np.c_[X, 1.7e18 + rng.uniform(0, 3e16, 80)], y, 1 / 80),
        "target near 1e9": (X, y + 1e9, 1 / 80),
        "exact line": (X + 100, X @ [1, -2, 0.5] + 7, 1e-9),
        "C=1e42": (X, y, 1e-42 / 80),
        "constant column": (np.c_[X, np.full(80, 0.1e12 / 3)], y, 1e-20),
    }[kind]


KINDS = ["milliseconds", "nanoseconds", "target near 1e9", "exact line", "C=1e42", "constant column"]


@pytest.mark.parametrize("kind", KINDS)
def test_ridge_is_certified_and_the_gap_is_true_in_exact_arithmetic(kind):
    X, y, l2 = awkward(kind)
    result = erm.solve(erm.Problem(X, y, loss="squared", l2=l2))
    found, best = exact_ridge(X, y, l2, result.weight, result.bias)
    assert found - best <= result.gap <= 1e-6 * found
    assert (result.objective, epochs(result) < 10) == (pytest.approx(float(found), rel=1e-9), True)


@pytest.mark.parametrize("l1", [0.0, 1e-3])
@pytest.mark.parametrize("loss", ["huber", "logistic", "squared_hinge", "multinomial"])
@pytest.mark.parametrize("kind", ["milliseconds", "nanoseconds", "C=1e42"])
def test_other_losses_on_huge_columns_and_weak_penalties(kind, loss, l1):
    X, y, l2 = awkward(kind)
    y, l2 = (y if loss == "huber" else np.arange(80) % 3), l2 * (not l1)
    result = erm.solve(erm.Problem(X, y, loss=loss, l2=l2, l1=l1))
    # A huge column's weight is all but free of the penalty, whatever its scale.
    is_usual = np.arange(X.shape[1]) < 3
    tame = (X - X.mean(0)) / np.where(is_usual, 1, X.std(0))
    best = plain.optimum(tame, y, loss=loss, l2=l2 * is_usual, l1=l1 * is_usual)
    weight, bias = result.weight.numpy(), result.bias.numpy()
    found = plain.objective(X - X.mean(0), y, weight, bias + weight @ X.mean(0), loss=loss, l2=l2, l1=l1)
    assert (result.objective, epochs(result) < 30) == (pytest.approx(found, rel=1e-9), True)
    assert best * (1 - 1e-4) <= found <= best + result.gap + 1e-12


@pytest.mark.parametrize("kind", ["milliseconds", "nanoseconds", "C=1e42"])
def test_the_hinge_on_huge_columns_and_weak_penalties(kind):
    X, _, l2 = awkward(kind)
    y, l1 = np.arange(80) % 2, 1e-3 * (kind != "C=1e42")
    result = erm.solve(erm.Problem(X, y, loss="hinge", l2=l2 * (not l1), l1=l1))
    is_usual, signs = np.arange(X.shape[1]) < 3, 2.0 * y[:, None] - 1
    signed = signs * (X - X.mean(0)) / np.where(is_usual, 1, X.std(0))
    costs = np.r_[l1 * is_usual, l1 * is_usual, 0, 0, np.full(80, 1 / 80)]
    best = scipy.optimize.linprog(costs, -np.hstack([signed, -signed, signs, -signs, np.eye(80)]), -np.ones(80)).fun
    assert -1e-9 <= result.objective - best <= result.gap + 1e-9


@pytest.mark.parametrize("kind", ["exact line", "repeated column", "offsets without an intercept"])
def test_where_rounding_forbids_a_proof_it_stops_at_once_and_says_so(kind):
    X, y, l2 = awkward("exact line" if kind == "exact line" else "C=1e42")
    X = {"exact line": X, "repeated column": np.c_[X, X[:, 0] + X[:, 1]]}.get(kind, X + 1e13)
    l2, fit_intercept = (1e-44, True) if kind != "offsets without an intercept" else (1e-2, False)
    counts = []
    # How long rounding seems to bring progress is a matter of chance, which the order of the rows decides.
    for order in np.random.default_rng(0).permuted([np.arange(len(y))] * 7, axis=1):
        with pytest.warns(erm.ConvergenceWarning, match="out of float64's reach"):
            result = erm.solve(erm.Problem(X[order], y[order], loss="squared", l2=l2, fit_intercept=fit_intercept))
        found, best = exact_ridge(X, y, l2, result.weight, result.bias, fit_intercept)
        assert found - best <= result.gap
        counts.append(epochs(result))
    assert (np.median(counts) < 50, max(counts) < 150) == (True, True)


def test_a_very_weak_lasso_finds_the_true_weights():
    rng = np.random.default_rng(0)
    X, truth = rng.standard_normal((200, 500)), np.r_[rng.standard_normal(20), np.zeros(480)]
    result = erm.solve(erm.Problem(X, X @ truth, loss="squared", l1=1e-8))
    np.testing.assert_allclose(result.weight[0], truth, atol=1e-6)
    assert epochs(result) < 30


def hashed(width, classes=4):
    rng = np.random.default_rng(0)
    used, y = np.sort(rng.choice(width, 300, replace=False)), rng.integers(classes, size=200)
    narrow = scipy.sparse.random(200, 300, 0.05, "csr", random_state=0)
    narrow += scipy.sparse.csr_matrix((np.ones(200), (np.arange(200), y)), narrow.shape)
    return scipy.sparse.csr_matrix((narrow.data, used[narrow.indices], narrow.indptr), (200, width)), narrow, used, y


@pytest.mark.parametrize(
    "options", [{"loss": "squared_hinge"}, {"loss": "multinomial"}, {"loss": "logistic", "l1": 0.01}]
)
def test_empty_columns_cost_only_their_zeros(options):
    wide, narrow, used, y = hashed(2**20)
    expected = erm.solve(erm.Problem(narrow, y, **options), seed=0)
    tracemalloc.start()
    try:
        result = erm.solve(erm.Problem(wide, y, **options), seed=0, max_bytes=40 * 2**20)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * result.weight.nbytes
    torch.testing.assert_close(result.weight[:, used], expected.weight, rtol=0, atol=1e-12)
    assert result.weight.count_nonzero() == expected.weight.count_nonzero()
    torch.testing.assert_close(result.decision_function(wide), expected.decision_function(narrow))
    assert epochs(erm.solve(erm.Problem(wide, y, **options), seed=0, warm_start=result, method="newton")) == 0
    with pytest.raises(MemoryError, match="raise max_bytes"):
        erm.solve(erm.Problem(wide, y, **options), max_bytes=30 * 2**20)


def test_indices_up_to_the_readers_limit():
    wide, narrow, _, y = hashed(2**30, classes=2)
    # In any order within a row, as hashing leaves them.
    wide.indices[:2], wide.data[:2] = wide.indices[1::-1].copy(), wide.data[1::-1].copy()
    result = erm.solve(erm.Problem(wide.astype(np.float32), y, loss="logistic"), seed=0, max_bytes=5 * 2**30)
    assert result.predict(wide).tolist() == erm.solve(erm.Problem(narrow, y, loss="logistic")).predict(narrow).tolist()


def random_problem(seed):
    rng = np.random.default_rng(seed)
    n, d, loss = rng.choice([40, 300]), rng.choice([2, 10, 60]), str(rng.choice(plain.CONVEX))
    X = rng.standard_normal((n, d))
    noisy = X @ rng.standard_normal((d, rng.choice([2, 3]))) + rng.choice([0.3, 3]) * rng.standard_normal((n, 1))
    noisy[:3] = np.eye(3)[:, : noisy.shape[1]]
    strength = 10.0 ** rng.uniform(-3, -1)
    options = {"loss": loss, "l2": 0.0, "l1": 0.0, str(rng.choice(["l2", "l2", "l1"])): strength}
    options["sample_weight"] = rng.uniform(0.5, 2, n) if seed % 3 == 0 else None
    return rng, X, noisy[:, 0] if loss in plain.REGRESSION else noisy.argmax(1), options


def test_shifted_and_empty_columns_change_neither_predictions_nor_effort():
    for seed in range(ROUNDS):
        rng, X, y, options = random_problem(seed)
        shifts = 10.0 ** rng.uniform(0, 9, X.shape[1]) * rng.choice([-1, 0, 1], X.shape[1])
        shifted = X + shifts
        # What is left of the data after that rounding.
        X = shifted - shifts
        padded = np.insert(shifted, rng.integers(X.shape[1] + 1, size=rng.choice([0, 3, 500])), 0, axis=1)
        form = scipy.sparse.csr_matrix if seed % 2 else np.array
        first, second = (erm.solve(erm.Problem(form(rows), y, **options), seed=0, tol=1e-5) for rows in (X, padded))
        assert abs(first.objective - second.objective) <= max(first.gap, second.gap) + 1e-12, seed
        assert epochs(second) <= max(2 * epochs(first), 2), seed
        if options["l2"] and options["loss"] != "hinge":
            outputs = first.decision_function(X), second.decision_function(form(padded))
            assert (outputs[0] - outputs[1]).abs().max() < 0.02 * outputs[0].abs().max(), seed


@pytest.mark.parametrize(
    ("method", "backend"),
    [("newton", "numba"), *itertools.product(["sdca", "dfsdca", "coordinate_descent"], ["numba", "torch"])],
)
def test_shifted_predictions_are_the_same_up_to_the_datas_rounding(method, backend):
    X, y = small_data()
    versions = X + 1e9 - 1e9, X + 1e9
    options = {"method": method, "backend": backend, "seed": 0, "tol": 1e-13}
    outputs = [
        erm.solve(erm.Problem(rows, y, loss="logistic", l2=0.1), **options).decision_function(rows) for rows in versions
    ]
    torch.testing.assert_close(*outputs, rtol=0, atol=1e-5)


def test_columns_of_any_scale_converge():
    # At 275, a softmax whose classes' Hessians, taken apart, need thousands of iterations.
    for seed in (*range(ROUNDS), 275):
        rng, X, y, options = random_problem(seed)
        X = (X + rng.choice([0, 5])) * 10.0 ** rng.uniform(-6, 6, X.shape[1])
        result = erm.solve(
            erm.Problem(scipy.sparse.csr_matrix(X) if seed % 2 else X, y, **options), seed=0, max_epochs=500
        )
        found = plain.objective(X, y, result.weight, result.bias, **options)
        assert result.objective == pytest.approx(found, rel=1e-7), seed
        for step in rng.standard_normal((4, *result.weight.shape)) * np.logspace(-6, -3, 4)[:, None, None]:
            nearby = plain.objective(X, y, result.weight.numpy() * (1 + step), result.bias, **options)
            assert nearby >= (result.objective - result.gap) * (1 - 1e-7), seed


@pytest.mark.parametrize("shift", [3, 30, 300])
def test_offsets_do_not_spoil_a_sampled_hessian(shift):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 40))
    y = X[:, 0] + rng.standard_normal(20_000) > 0
    plain_run, shifted = (erm.solve(erm.Problem(rows, y, loss="logistic"), seed=0) for rows in (X, X + shift))
    assert epochs(shifted) <= 2 * epochs(plain_run)


def test_centring_copies_nothing():
    X = 1e9 + np.random.default_rng(0).standard_normal((20_000, 100))
    problem = erm.Problem(X, X[:, 0] > 1e9, loss="logistic", l2=0.1)
    erm.solve(problem, method="sdca")
    tracemalloc.start()
    try:
        erm.solve(problem, method="sdca")
        assert tracemalloc.get_traced_memory()[1] < X.nbytes / 3
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("options", [{"loss": "logistic"}, {"loss": "hinge"}, {"loss": "logistic", "l1": 0.01}])
def test_a_checkpoint_resumes_in_these_variables(options, tmp_path):
    X, y = small_data(classes=3)
    X = np.c_[X, 1e9 + X[:, :2], np.zeros((60, 30))]
    with pytest.warns(erm.ConvergenceWarning):
        erm.solve(erm.Problem(X, y, **options), max_epochs=1, checkpoint=tmp_path)
    with pytest.warns(erm.ConvergenceWarning):
        second = erm.solve(erm.Problem(X, y, **options), max_epochs=2, checkpoint=tmp_path)
    # Sparse rows get other centres.
    result = erm.solve(erm.Problem(scipy.sparse.csr_matrix(X), y, **options), checkpoint=tmp_path)
    assert result.history[2].objective <= second.objective * (1 + 1e-6)
    assert result.objective == pytest.approx(erm.solve(erm.Problem(X, y, **options)).objective, rel=2e-6)


def shards(rank, world_size, cases):
    X, y = small_data()
    X = scipy.sparse.csr_matrix(np.c_[X, 1e9 + X[:, :2], np.zeros((60, 30))])
    own = slice(rank, None, world_size)
    kind = erm.ShardedProblem if world_size > 1 else erm.Problem
    return [erm.solve(kind(X[own], y[own], **options), method="newton").objective for options in cases]


def test_on_two_ranks():
    cases = [
        {"loss": "logistic"},
        {"loss": "hinge", "l1": 0.01},
        {"loss": "multinomial", "l1": 0.01},
        {"loss": "huber", "l2": 1e-9},
    ]
    assert results(shards, 2, cases)[0] == pytest.approx(shards(0, 1, cases), rel=2e-6)
