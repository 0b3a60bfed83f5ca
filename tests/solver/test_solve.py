import concurrent.futures
import os
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats
import torch
from torch.utils.tensorboard import SummaryWriter

import plain
import torch_erm as erm
from cases import known_optima, real_problem, small_data

METHODS = ["auto", "sdca", "adasdca+", "dfsdca", "coordinate_descent", "newton"]


def stopped_early(problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erm.ConvergenceWarning)
        return erm.solve(problem, seed=0, **options)


def assert_certified(result, X, y, best, options, slack=1e-9):
    found = plain.objective(X, y, result.weight, result.bias, **options)
    assert result.objective == pytest.approx(found, rel=1e-11)
    assert result.converged
    assert found - best * (1 + slack) <= result.gap <= 1e-6 * found
    assert found >= best * (1 - 10 * slack)
    assert all(record.objective - best * (1 + slack) <= record.gap for record in result.history)


@pytest.mark.parametrize(
    "line", known_optima(), ids=lambda line: "-".join(str(line[key]) for key in ("file", "loss", "l1"))
)
def test_known_optima(line):
    X, y, options = real_problem(line)
    problem = erm.Problem(X, y, **options)
    result = erm.solve(problem, seed=0)
    assert_certified(result, X, y, line["objective"], options, slack=1e-8)
    assert not line["l1"] or (result.weight == 0).double().mean() > 0.4
    for epochs in (0, 1, 3):
        early = stopped_early(problem, max_epochs=epochs)
        assert plain.objective(X, y, early.weight, early.bias, **options) - line["objective"] * (1 + 1e-8) <= early.gap


@pytest.mark.parametrize("variant", ["plain", "intercept", "weighted"])
@pytest.mark.parametrize("loss", plain.CONVEX)
def test_every_method_reaches_the_optimum_with_a_true_gap(loss, variant):
    X, y = small_data(loss, sparse=variant != "plain", classes=3 if variant == "weighted" else None)
    if loss in plain.REGRESSION and variant == "weighted":
        y = np.stack([y, y[::-1] + 3], 1)
    weights = np.arange(60) % 4 if variant == "weighted" else None
    options = {"loss": loss, "l2": 0.02, "fit_intercept": variant != "plain", "sample_weight": weights}
    problem, best = erm.Problem(X, y, **options), plain.optimum(X, y, **options)
    for method in METHODS:
        if loss != "hinge" or method not in ("dfsdca", "coordinate_descent"):
            assert_certified(erm.solve(problem, method=method, seed=0, max_epochs=20_000), X, y, best, options)
            for epochs in (0, 1, 2):
                early = stopped_early(problem, method=method, max_epochs=epochs)
                assert plain.objective(X, y, early.weight, early.bias, **options) - best <= early.gap + 1e-9


@pytest.mark.parametrize("l2", [0.0, 0.02])
@pytest.mark.parametrize("loss", plain.SMOOTH_CONVEX)
def test_l1_solutions_are_certified_and_have_exact_zeros(loss, l2):
    X, y = small_data(loss, d=12, sparse=True)
    options = {"loss": loss, "l1": 0.1 if loss == "squared" else 0.04, "l2": l2}
    best = plain.optimum(X, y, **options)
    for method in ["auto", "coordinate_descent", *["sdca"] * (l2 > 0)]:
        result = erm.solve(erm.Problem(X, y, **options), method=method, seed=0)
        assert_certified(result, X, y, best, options)
        assert (result.weight == 0).sum() >= 2


def test_a_wide_lasso_agrees_with_scikit_learn():
    from sklearn.linear_model import Lasso

    rng = np.random.default_rng(0)
    X = scipy.sparse.random(600, 3000, 0.01, "csr", random_state=0)
    y = X @ rng.standard_normal(3000) + 1
    peer, options = Lasso(4e-4, tol=1e-13, max_iter=10**5).fit(X, y), {"loss": "squared", "l1": 4e-4, "l2": 0.0}
    best = plain.objective(X, y, peer.coef_[None], peer.intercept_, **options)
    assert_certified(erm.solve(erm.Problem(X, y, **options)), X, y, best, options)


def test_the_hinge_with_l1_agrees_with_a_linear_programme():
    X, y = small_data()
    signed, signs = X * (2 * y - 1)[:, None], (2 * y - 1)[:, None]
    costs = np.r_[np.full(14, 0.02), 0, 0, np.full(60, 1 / 60)]
    best = scipy.optimize.linprog(costs, -np.hstack([signed, -signed, signs, -signs, np.eye(60)]), -np.ones(60)).fun
    options = {"loss": "hinge", "l1": 0.02, "l2": 0.0}
    assert_certified(erm.solve(erm.Problem(X, y, **options)), X, y, best, options)


@pytest.mark.parametrize("method", ["auto", "coordinate_descent", "dfsdca"])
@pytest.mark.parametrize("loss", plain.NON_CONVEX)
def test_a_non_convex_loss_gets_a_stationary_point_and_no_claim(loss, method):
    X, y = small_data(loss)
    if loss == "sigmoid":
        # With one class ahead, this bounded loss keeps falling as the intercept runs off.
        X, y = np.vstack([X, -X]), np.r_[y, 1 - y]
    result = erm.solve(erm.Problem(X, y, loss=loss, l2=0.3), method=method, tol=1e-10, seed=0, max_epochs=20_000)
    x = np.append(result.weight, result.bias)

    def objective(x):
        return plain.objective(X, y, x[None, :-1], x[-1], loss=loss, l2=0.3)

    assert max(abs(objective(x + step) - objective(x - step)) / 2e-6 for step in 1e-6 * np.eye(8)) < 2e-5
    assert (result.converged, result.gap) == (True, np.inf)
    assert result.stationarity < 1e-10


def test_stopping_short_warns_and_never_claims_success():
    X, y = small_data()
    with pytest.warns(erm.ConvergenceWarning, match=r"after 2 epochs with a relative gap of .*Raise max_epochs"):
        # Steps are tiny here from the very start.
        result = erm.solve(erm.Problem(1e6 * X, y, loss="logistic"), method="dfsdca", max_epochs=2)
    assert not result.converged


@pytest.mark.slow(every=5)
@pytest.mark.parametrize("width", [8, 6000])
@pytest.mark.parametrize("loss", ["logistic", "squared", "squared_hinge", "huber", "hinge", "multinomial"])
def test_one_huge_column_does_not_stall_it(loss, width):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(400, width, min(1, 20 / width), "lil", random_state=0)
    X[:, 0] = 1e5 * rng.standard_normal((400, 1))
    y = (X @ np.r_[1e-5, rng.standard_normal(width - 1)] + rng.standard_normal(400) > 0) * 1.0
    assert erm.solve(erm.Problem(X, y, loss=loss), seed=0).converged


@pytest.mark.parametrize("method", METHODS)
def test_the_intercept_is_free_under_strong_regularisation(method):
    X, _ = small_data()
    result = erm.solve(erm.Problem(X, np.arange(60) >= 6, loss="logistic", l2=1e6), method=method, tol=1e-12, seed=0)
    assert float(result.bias) == pytest.approx(np.log(9), abs=1e-4)


def test_int64_indices_and_float32_run_as_they_are():
    X, y = small_data(sparse=True)
    X = X.astype(np.float32)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    problem, options = erm.Problem(X, y, loss="logistic"), {"loss": "logistic", "l2": 1 / 60}
    matrix = problem._objective.data.matrix
    assert (matrix.values.data_ptr(), matrix.indices.data_ptr()) == (X.data.ctypes.data, X.indices.ctypes.data)
    result = erm.solve(problem)
    assert result.weight.dtype == result.module().weight.dtype == torch.float32
    assert_certified(result, X, y, plain.optimum(X, y, **options), options)


@pytest.mark.parametrize("offset", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("method", ["newton", "sdca"])
def test_the_gap_stays_true_when_targets_dwarf_their_spread(offset, method):
    X, y = small_data("squared")
    y, options = (y + offset) - offset, {"loss": "squared", "l2": 0.1}
    result = stopped_early(erm.Problem(X, y + offset, **options), method=method, tol=1e-13, max_epochs=200)
    error = plain.objective(X, y, result.weight, result.bias - offset, **options) - plain.optimum(X, y, **options)
    assert error <= result.gap < 1e-14 * offset


def test_a_tol_out_of_reach_says_so():
    X, y = small_data("squared")
    with pytest.warns(erm.ConvergenceWarning, match="out of float32's reach"):
        result = erm.solve(erm.Problem(X.astype(np.float32), y + 1e4, loss="squared"), tol=1e-12)
    assert len(result.history) < 10
    with pytest.warns(erm.ConvergenceWarning, match="out of float64's reach"):
        erm.solve(erm.Problem(X, y, loss="squared"), tol=1e-18)


@pytest.mark.parametrize("method", METHODS)
def test_weights_equal_copies_and_zero_equals_removal(method):
    X, y = small_data(classes=4)
    counts = np.where(y == 1, 0, np.arange(60) % 3)
    counts[0] = 1000 * (y[0] != 1)
    options = {"loss": "logistic", "l2": 0.02}
    weighted = erm.solve(
        erm.Problem(X, y, sample_weight=counts, **options), method=method, tol=1e-11, seed=0, max_epochs=10**4
    )
    copied = erm.solve(erm.Problem(X.repeat(counts, 0), y.repeat(counts), **options), tol=1e-11)
    assert weighted.classes.tolist() == copied.classes.tolist() == [0, 2, 3]
    torch.testing.assert_close(weighted.weight, copied.weight, rtol=0, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_empty_data_gives_no_nan_and_no_warning(method, fit_intercept):
    X, y = small_data()

    def solved(X, y, loss):
        return erm.solve(
            erm.Problem(X, y, loss=loss, fit_intercept=fit_intercept), method=method, seed=0, max_epochs=10**4
        )

    for nothing in (0 * X, scipy.sparse.csr_matrix(X.shape)):
        share = y.mean() if fit_intercept else 0.5
        assert solved(nothing, y, "logistic").objective == pytest.approx(scipy.stats.entropy([share, 1 - share]))
        assert solved(nothing, 0 * y, "squared").objective == 0
    assert solved(X, 0 * y + 0.1 * fit_intercept, "squared").objective == 0


def test_fits_in_threads_have_their_own_randomness():
    problem = erm.Problem(*small_data(n=2000), loss="logistic")

    def weight(seed):
        return erm.solve(problem, method="sdca", seed=seed).weight

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(weight, range(8)), map(weight, range(8))))
    assert not torch.equal(weight(0), weight(1))


def test_a_seeded_solve_leaves_torchs_generator_alone():
    state = torch.get_rng_state()
    erm.solve(erm.Problem(*small_data(), loss="logistic"), method="dfsdca", seed=0).module()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_is_heard():
    script = """
import signal, numpy as np, torch_erm as erm
# A shell starts background jobs with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
problem = erm.Problem(rng.random((3000, 300)), rng.random(3000), loss="squared", l2=1e-12)
erm.solve(problem, method="sdca", max_epochs=1)
print(flush=True)
erm.solve(problem, method="sdca", max_epochs=10**9)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_a_long_epoch_is_cut_into_short_calls():
    from torch_erm_kernels import Batches, Matrix
    from torch_erm_kernels.cpu.scheduling import short_runs

    huge = Matrix(torch.zeros(1).expand(10**10), None, torch.zeros(1), (10**6, 10**4))
    runs = [offsets for _, offsets in short_runs(Batches.of_size(np.arange(10**6), 1), huge, 1)]
    assert sum(len(offsets) - 1 for offsets in runs) == 10**6
    assert max(map(len, runs)) * 10**4 < 10**8


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_start_saves_epochs(method):
    problem = erm.Problem(*small_data(n=200), loss="logistic")
    # A low limit keeps "auto" from its shortcut, which takes one epoch from anywhere.
    options = {"method": method, "seed": 0, "max_epochs": 40 if method == "auto" else 2000}
    rough, cold = (erm.solve(problem, tol=tol, **options) for tol in (1e-7, 1e-9))
    warm = erm.solve(problem, tol=1e-9, warm_start=rough, **options)
    assert warm.objective == pytest.approx(cold.objective, rel=2e-9)
    assert len(warm.history) < len(cold.history)


@pytest.mark.parametrize("noise", [0, 100])
def test_newton_starts_from_a_few_dual_steps_only_where_they_help(noise):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 10))
    y = X[:, 0] + noise * rng.standard_normal(4000) > 0
    options = {"loss": "logistic", "l2": 1 / 4000, "fit_intercept": False}
    result = erm.solve(erm.Problem(X, y, **options), method="newton", seed=0)
    assert_certified(result, X, y, plain.optimum(X, y, **options), options)
    share = result.history[0].objective / np.log(2)
    assert share == pytest.approx(1) if noise else share < 0.5


@pytest.mark.parametrize("name", ["l1", "l2"])
def test_a_path_gives_each_strengths_optimum(name):
    X, y = small_data()
    strengths, problem = [0.1, 0.03, 0.01], erm.Problem(X, y, loss="logistic", l2=0.001)
    for strength, result in zip(strengths, erm.regularization_path(problem, **{name: strengths}), strict=True):
        options = {"loss": "logistic", "l2": 0.001, name: strength}
        assert_certified(result, X, y, plain.optimum(X, y, **options), options)
    assert (problem.l2, problem.l1) == (0.001, 0)


def test_logging_and_progress(tmp_path, capsys):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    problem = erm.Problem(*small_data(), loss="logistic")
    with SummaryWriter(tmp_path) as writer:
        result = erm.solve(problem, method="sdca", logger=erm.TensorBoardLogger(writer))
    assert capsys.readouterr() == ("", "")
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.value for event in events.Scalars("gap")] == pytest.approx([record.gap for record in result.history])
    assert set(events.Tags()["histograms"]) == {"probabilities", "residues"}
    erm.solve(problem, progress=True)
    assert "solve" in capsys.readouterr().err


@pytest.mark.parametrize("with_openmp", [True, False])
def test_threads_change_nothing_but_rounding(with_openmp, monkeypatch):
    from torch_erm_kernels.cpu import threads

    if not with_openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    problem = erm.Problem(*small_data(n=500, sparse=True), loss="logistic")
    alone = erm.solve(problem, method="newton", seed=0)
    monkeypatch.setattr(threads, "_WORK_FOR_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close(erm.solve(problem, method="newton", seed=0).weight, alone.weight, rtol=0, atol=1e-12)


@pytest.mark.parametrize("teams", [2, 5])
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "logistic", "l2": 0.02},
        {"loss": "hinge", "l2": 0.02, "fit_intercept": False},
        {"loss": "squared", "l2": 0.02, "l1": 0.05, "sample_weight": np.arange(60) % 4},
        {"loss": "multinomial", "l2": 0.02},
    ],
    ids=lambda options: options["loss"],
)
def test_sdca_on_several_threads_is_certified_and_repeatable(options, teams, monkeypatch):
    from torch_erm.optim import _sdca
    from torch_erm_kernels.cpu import sdca

    X, y = small_data(options["loss"], sparse=True)
    monkeypatch.setattr(_sdca, "fastest_layout", lambda problem: _sdca.Layout(240, teams))
    monkeypatch.setattr(sdca, "_ENTRIES_FOR_A_WEIGHT", 3)
    in_turn = erm.solve(erm.Problem(X, y, **options), method="sdca", seed=0)
    assert_certified(in_turn, X, y, plain.optimum(X, y, **options), options)
    monkeypatch.setattr(sdca, "in_threads", lambda task, count, work: at_once(task, count))
    assert torch.equal(erm.solve(erm.Problem(X, y, **options), method="sdca", seed=0).weight, in_turn.weight)


def at_once(task, count):
    with concurrent.futures.ThreadPoolExecutor(count) as pool:
        return list(pool.map(task, reversed(range(count)), reversed(range(1, count + 1))))


def test_threads_cannot_overshoot_on_copies_of_one_row(monkeypatch):
    from torch_erm.optim import _sdca

    monkeypatch.setattr(_sdca, "fastest_layout", lambda problem: _sdca.Layout(400, 4))
    problem = erm.Problem(np.ones((400, 1)), np.ones(400), loss="squared", l2=0.01, fit_intercept=False)
    assert float(erm.solve(problem, method="sdca", tol=1e-12, seed=0).weight) == pytest.approx(1 / 1.01)


@pytest.mark.parametrize(
    ("loss", "l2", "width", "teams"),
    [("logistic", 1, 100, 4), ("logistic", 0.1, 100, 1), ("hinge", 1, 100, 1), ("logistic", 1, 10**6, 1)],
)
def test_sdca_takes_threads_only_where_they_cost_few_epochs(loss, l2, width, teams, monkeypatch):
    from torch_erm.optim._layout import fastest_layout

    n = 30_000
    X = scipy.sparse.csr_matrix((np.full(100 * n, 0.1), np.arange(100 * n) % 100, 100 * np.arange(n + 1)), (n, width))
    problem = erm.Problem(X, np.arange(n) % 2, loss=loss, l2=l2 / n)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 16)
    assert fastest_layout(problem).teams == teams


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "sag"}, ValueError, "method='sag' is unknown"),
        ({"backend": "cuda"}, ValueError, "backend='cuda' is unknown"),
        ({"tol": -1}, ValueError, "tol must be finite and at least 0"),
        ({"max_bytes": 100}, MemoryError, "raise max_bytes"),
        ({"sampler": erm.UniformSampler(9, 1)}, ValueError, "made for 9 examples"),
    ],
)
def test_bad_arguments_name_their_cause(options, error, message):
    with pytest.raises(error, match=message):
        erm.solve(erm.Problem(*small_data(), loss="logistic"), **options)
