"""Paths, and the path methods that serve both them and single solves."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import LogisticRegression, Ridge, enet_path
from torch.utils.tensorboard import SummaryWriter

import plain
import torch_erm as erm
from cases import small_data
from torch_erm._methods.proximal import _column_models, _screened_path, _stored_set
from torch_erm.data._operator import HostOperator
from torch_erm.solver import _conditions
from torch_erm.solver._driver import Driver
from torch_erm.solver._plan import PATH_METHODS
from torch_erm_kernels.cpu import tiles


@pytest.fixture
def routes(monkeypatch):
    """The path method that each finished solve has ended on, or None."""
    ended_on, result = [], Driver.result

    def noted(driver):
        ended_on.append(driver.stage.name if driver.stage.name in PATH_METHODS else None)
        return result(driver)

    monkeypatch.setattr(Driver, "result", noted)
    return ended_on


@pytest.fixture(params=["tiles", "BLAS"])
def either_product(request, monkeypatch):
    """The processor decides which of the two makes a Gram matrix, so each is forced in turn."""
    monkeypatch.setattr(tiles, "WIDEST", 1024 if request.param == "tiles" else 0)


def regression(n, d, k=1, *, density=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((n, d)) + rng.standard_normal((n, 1)) + 1) * (rng.random((n, d)) < density)
    Y = X[:, :5] @ rng.standard_normal((5, k)) + rng.standard_normal((n, k)) + 3
    return scipy.sparse.csr_array(X) if density < 1 else X, Y


def assert_proved(result, X, y, optimum, options, tol=1e-6):
    value = plain.objective(X, y, result.weight, result.bias, **options | {"l1": result.l1, "l2": result.l2})
    assert result.converged
    assert result.objective == pytest.approx(value, rel=1e-11)
    assert value - optimum <= result.gap + 1e-13 * value
    assert result.gap <= tol * result.objective


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("count", [1, 25])
@pytest.mark.parametrize(
    ("shape", "density", "route"),
    [
        ((700, 20, 1), 1, "normal_equations"),
        ((700, 300, 12), 1, "normal_equations"),
        ((700, 200, 2), 0.05, "normal_equations"),
        ((30, 500, 3), 1, "kernel_ridge"),
        ((30, 900, 1), 0.2, "kernel_ridge"),
    ],
)
@pytest.mark.usefixtures("either_product")
def test_ridge_is_the_closed_form(routes, shape, density, route, count, fit_intercept, weighted):
    X, Y = regression(*shape, density=density)
    weights = np.arange(len(Y)) % 3 if weighted else np.ones(len(Y))
    options = {"loss": "squared", "fit_intercept": fit_intercept, "sample_weight": weights if weighted else None}
    path = erm.regularization_path(erm.Problem(X, Y, **options), l2=np.geomspace(1e-3, 10, count)[::-1])
    assert routes == [route] * count
    for result in path[::8]:
        peer = Ridge(result.l2 * weights.sum(), fit_intercept=fit_intercept, solver="svd")
        peer.fit(X.toarray() if density < 1 else X, Y, weights)
        np.testing.assert_allclose(result.weight, np.atleast_2d(peer.coef_), atol=1e-8)
        optimum = plain.objective(X, Y, np.atleast_2d(peer.coef_), peer.intercept_, l2=result.l2, **options)
        assert_proved(result, X, Y, optimum, options)


@pytest.mark.parametrize("shape", [(2000, 260), (260, 2000)])
@pytest.mark.usefixtures("either_product")
def test_float32_products_are_refined(routes, shape):
    X, y = regression(*shape)
    X = X.astype(np.float32)
    result = erm.solve(erm.Problem(X, y, loss="squared", l2=1e-2), tol=1e-7)
    peer = Ridge(1e-2 * len(y)).fit(X.astype(np.float64), y)
    optimum = plain.objective(X, y, np.atleast_2d(peer.coef_), peer.intercept_, loss="squared", l2=1e-2)
    assert None not in routes
    assert result.weight.dtype == torch.float32
    assert_proved(result, X, y, optimum, {"loss": "squared"}, 1e-7)


@pytest.mark.parametrize("is_centred", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1), (8, 128), (13, 300), (70, 9001)])
def test_tiles_multiply_the_rows(shape, dtype, is_centred):
    X = regression(shape[0], max(shape[1], 5))[0][:, : shape[1]].astype(dtype)
    centres = np.linspace(-1, 2, shape[1]) if is_centred else None
    shifted = X.astype(np.float64) - (centres if is_centred else 0)
    np.testing.assert_allclose(tiles.row_gram(X, centres), shifted @ shifted.T, rtol=1e-12, atol=1e-9)


@pytest.mark.parametrize(("d", "k"), [(3, 40), (8, 31), (17, 24), (20, 1)])
def test_tiles_keep_every_product_with_a_column_or_the_intercept(d, k):
    X, Y = regression(300, max(d, 5), k)
    X, weights = X[:, :d].copy(), np.linspace(0, 2, 300)
    rows = X.ravel(), None, np.arange(301) * d, None
    whole = tiles.gram(rows, d + k + 1, np.arange(300), weights, Y)
    joined = np.c_[X, Y, np.ones(300)]
    expected, own = joined.T * weights @ joined, [*range(d), -1]
    np.testing.assert_allclose(whole[own], expected[own], rtol=1e-11)
    np.testing.assert_allclose(whole.diagonal(), expected.diagonal(), rtol=1e-11)


@pytest.mark.parametrize("seed", range(40))
def test_the_sums_never_prove_too_much(seed):
    """Huge columns, offsets and near-perfect fits are where their rounding counts. The reference has 19 digits."""
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((300, 6)) + rng.choice([0, 30], 6)) * 10 ** rng.uniform(-3, 5, 6)
    y = X @ (rng.standard_normal(6) / X.std(0)) + 10 ** rng.uniform(-6, 0) * rng.standard_normal(300)
    penalty = {"l1": 10 ** rng.uniform(-6, -1), "l2": 0} if seed % 2 else {"l1": 0, "l2": 10 ** rng.uniform(-8, 0)}
    problem = erm.Problem(X, y, loss="squared", **penalty)

    def value(result):
        weight = result.weight.numpy()[0].astype(np.longdouble)
        residuals = (X * weight).sum(1) + float(result.bias) - y
        return (residuals**2).mean() / 2 + penalty["l1"] * abs(weight).sum() + penalty["l2"] / 2 * (weight**2).sum()

    result, other = (erm.solve(problem, tol=1e-4, method=method) for method in ("auto", "newton"))
    assert abs(value(result) - result.objective) <= result.gap
    assert value(result) - value(other) <= result.gap
    assert result.objective - result.gap <= value(other)


@pytest.mark.parametrize("l2", [0, 0.02])
@pytest.mark.parametrize(
    ("shape", "density", "route"),
    [((400, 30), 1, "normal_equations"), ((60, 3000), 1, "screened_path"), ((300, 4000), 0.03, "screened_path")],
)
def test_lasso_paths_match_scikit_learn(routes, shape, density, route, l2):
    X, Y = regression(*shape, density=density)
    y, dense = Y[:, 0], X.toarray() if density < 1 else X
    path = erm.regularization_path(erm.Problem(X, y, loss="squared", l2=l2), l1="auto")
    assert routes == [route] * 50
    assert not path[0].weight.any()
    assert path[1].weight.any()
    for result in path[:36:7]:
        strength = {"alphas": [result.l1 + l2], "l1_ratio": result.l1 / (result.l1 + l2)}
        weight = enet_path(dense - dense.mean(0), y - y.mean(), tol=1e-10, max_iter=10**5, **strength)[1].T
        optimum = plain.objective(X, y, weight, y.mean() - weight @ dense.mean(0), loss="squared", l1=result.l1, l2=l2)
        assert_proved(result, X, y, optimum, {"loss": "squared"})


@pytest.mark.parametrize("by_sweeps", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_every_point_of_a_path_has_a_true_gap(routes, monkeypatch, seed, by_sweeps):
    """The set may grow by only two features at a time, so that most points are solved more than once."""
    monkeypatch.setattr(_screened_path, "_FEW_ENTRIES", 0)
    monkeypatch.setattr(_screened_path, "_FEWEST_NEW", 2)
    monkeypatch.setattr(_column_models, "_MOST_IN_A_GRAM", 0 if by_sweeps else 5000)
    monkeypatch.setattr(_stored_set, "_TINY_SET", 0 if by_sweeps or seed < 5 else 5e4)
    monkeypatch.setattr(_conditions, "_LASSO_ITERATIONS", (0, 0))
    loss = ["squared", "logistic", "huber", "squared_hinge", "smoothed_hinge"][seed % 5]
    X, y = small_data(loss, 80, 14, seed=seed, sparse=seed % 2)
    options = {"loss": loss, "fit_intercept": seed % 3 > 0, "sample_weight": np.arange(80) % 4 if seed > 4 else None}
    l2, tol, strengths = 0.01 * (seed % 4 == 3), 10.0 ** -(2 + seed % 7), [0.2, 0.1, 0.1, 0.004, 0.03, 0.02]
    path = erm.regularization_path(erm.Problem(X, y, l2=l2, **options), l1=strengths, tol=tol)
    assert routes == ["screened_path"] * len(strengths)
    for result in path[1::2]:
        assert_proved(result, X, y, plain.optimum(X, y, l1=result.l1, l2=l2, **options), options, tol)


@pytest.mark.parametrize("sparse", [False, True])
def test_an_l2_path_on_few_features_keeps_its_hessian(routes, sparse):
    X, y = small_data(n=9000, d=20, sparse=sparse)
    for result in erm.regularization_path(erm.Problem(X, y, loss="logistic"), l2=[1, 1e-2, 1e-4]):
        peer = LogisticRegression(C=1 / (9000 * result.l2), solver="newton-cholesky", tol=1e-12).fit(X, y)
        optimum = plain.objective(X, y, peer.coef_, peer.intercept_, loss="logistic", l2=result.l2)
        assert_proved(result, X, y, optimum, {"loss": "logistic"})
    assert routes == ["screened_path"] * 3


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("loss", ["logistic", "multinomial", "hinge", "squared_hinge", "huber"])
def test_few_long_rows_are_solved_in_their_span(routes, loss, fit_intercept):
    X, y = small_data(loss, 16, 90)
    options = {"loss": loss, "fit_intercept": fit_intercept, "sample_weight": 1 + np.arange(16) % 3}
    path = erm.regularization_path(erm.Problem(X, y, **options), l2=[1, 0.1])
    assert routes[-2:] == ["row_space"] * 2
    assert_proved(path[1], X, y, plain.optimum(X, y, l2=0.1, **options) + 1e-10, options)


@pytest.mark.parametrize(("loss", "fit_intercept"), [("logistic", True), ("huber", False), ("hinge", False)])
def test_a_tiny_problem_takes_one_epoch(routes, loss, fit_intercept):
    X, y = small_data(loss, sparse=True)
    options = {"loss": loss, "fit_intercept": fit_intercept, "sample_weight": np.arange(60) % 3}
    result = erm.solve(erm.Problem(X, y, l2=0.01, **options))
    assert (routes, result.history[-1].epoch) == (["tiny_dual_ascent" if loss == "hinge" else "tiny_newton"], 1)
    assert_proved(result, X, y, plain.optimum(X, y, l2=0.01, **options) + 1e-10, options)


@pytest.mark.parametrize(
    ("loss", "fit_intercept", "l2"), [("logistic", True, 0), ("squared_hinge", False, 0), ("huber", True, 0.01)]
)
def test_a_tiny_path_needs_no_steps_outside_its_kernel(routes, monkeypatch, loss, fit_intercept, l2):
    monkeypatch.setattr(_column_models.GramModel, "minimise", lambda model, x, *rest: x)
    X, y = small_data()
    options = {"loss": loss, "fit_intercept": fit_intercept, "sample_weight": np.arange(60) % 3}
    path = erm.regularization_path(erm.Problem(X, y, l2=l2, **options), l1=[0.05, 0.03, 0.01])
    assert routes == ["screened_path"] * 3
    assert_proved(path[2], X, y, plain.optimum(X, y, l1=0.01, l2=l2, **options), options)


def test_one_l1_solve_on_few_sparse_features_keeps_its_columns(routes):
    X, y = small_data(n=300, d=10, sparse=True)
    result = erm.solve(erm.Problem(X, y, loss="logistic", l1=0.01, l2=0))
    assert routes == ["screened_path"]
    assert_proved(result, X, y, plain.optimum(X, y, loss="logistic", l1=0.01, l2=0), {"loss": "logistic"})


def test_a_loss_that_is_flat_at_the_start_stays_on_the_path_method(routes):
    X, _ = small_data(n=300, d=10)
    y = np.resize([5.0, -5.0], 300) + X[:, 0].clip(-1, 1)
    options = {"loss": "huber", "fit_intercept": False}
    result = erm.solve(erm.Problem(X, y, l1=0.001, l2=0, **options))
    assert routes == ["screened_path"]
    assert_proved(result, X, y, plain.optimum(X, y, l1=0.001, l2=0, **options), options)


def test_a_warm_start_does_not_cost_the_path_method(routes):
    problem = erm.Problem(*regression(30, 500), loss="squared")
    other = erm.regularization_path(problem, l2=[1])[0]
    first = erm.solve(problem, warm_start=other)
    again = erm.solve(problem, warm_start=first)
    assert (routes, first.history[-1].epoch, again.history[-1].epoch) == (["kernel_ridge"] * 3, 1, 0)


def test_a_path_goes_on_after_a_start_that_was_good_enough(routes):
    problem = erm.Problem(*small_data(n=16, d=90), loss="logistic", l2=1)
    path = erm.regularization_path(problem, l2=[1, 0.1, 0.01], warm_start=erm.solve(problem, tol=1e-10))
    assert [result.history[-1].epoch for result in path] == [0, 1, 1]
    assert None not in routes


def test_a_path_reads_all_columns_only_a_few_times(monkeypatch):
    passes, product = [], HostOperator.own_transposed_times
    monkeypatch.setattr(HostOperator, "own_transposed_times", lambda *each: passes.append(1) or product(*each))
    X, Y = regression(100, 3000)
    assert len(erm.regularization_path(erm.Problem(X, Y > 3, loss="logistic", l2=0), l1="auto")) == 50
    assert len(passes) < 20


def test_a_path_method_that_fails_hands_over(routes, monkeypatch):
    monkeypatch.setattr(_column_models.GramModel, "minimise", lambda model, x, *rest: x)
    monkeypatch.setattr(_stored_set, "_TINY_SET", 0)
    X, y = small_data()
    path = erm.regularization_path(erm.Problem(X, y, loss="logistic", l2=0), l1=[0.05, 0.03, 0.01])
    assert routes == [None] * 3
    assert_proved(path[2], X, y, plain.optimum(X, y, loss="logistic", l2=0, l1=0.01), {"loss": "logistic"})


@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial", "huber"])
def test_the_automatic_grids_span_the_useful_range(loss):
    X, y = small_data(loss, 200)
    problem = erm.Problem(X + 1e4, y, loss=loss, l2=0)
    by_l1, by_l2 = erm.regularization_path(problem, l1="auto"), erm.regularization_path(problem, l2="auto")
    assert [bool(result.weight.any()) for result in by_l1[:2]] == [False, True]
    norms = [float(result.weight.norm()) for result in by_l2]
    assert norms[0] < 0.3 * norms[-1] < 0.31 * norms[-2]
    assert float(by_l1[-1].weight.norm()) == pytest.approx(norms[-1], rel=0.15)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"l1": "automatic"}, ValueError, "l1='automatic' is unknown"),
        ({"l1": "auto", "l2": [1]}, ValueError, "leave the other out"),
        ({"l2": [1, 0], "method": "sdca"}, ValueError, "no penalty"),
        ({"l2": [1], "tolerance": 1}, TypeError, "'tolerance' is not an option"),
    ],
)
def test_bad_paths_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        erm.regularization_path(erm.Problem(*small_data(), loss="logistic"), **options)


def test_a_path_warns_once_and_logs_its_curves(tmp_path, capsys):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    problem = erm.Problem(*small_data(), loss="logistic", l2=0)
    with pytest.warns(erm.ConvergenceWarning, match="2 of 2 fits fell short. The first, with l1=0.01") as caught:
        erm.regularization_path(problem, l1=[0.01, 0.001], max_epochs=0)
    assert len(caught) == 1
    with SummaryWriter(tmp_path) as writer:
        path = erm.regularization_path(problem, l1=[0.1, 0.01], logger=erm.TensorBoardLogger(writer), progress=True)
    assert "path" in capsys.readouterr().err
    events = EventAccumulator(str(tmp_path)).Reload()
    logged = [event.value for event in events.Scalars("path/weights/0,3")]
    assert logged == pytest.approx([float(result.weight[0, 3]) for result in path])
