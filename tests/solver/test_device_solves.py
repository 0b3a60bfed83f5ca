"""solve, models and estimators with their data on a device."""

import pickle
import statistics
import tempfile

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.datasets import dump_svmlight_file

import plain
import torch_erm as erm
from cases import data_file, known_optima, real_problem, small_data
from devices import on_a_device, sent
from ranks import results
from simulated import counts
from torch_erm.sklearn import ERMClassifier, ERMRegressor

SMOOTH = ["squared", "huber", "logistic", "squared_hinge", "smoothed_hinge", "multinomial"]


@pytest.mark.slow(every=4)
@pytest.mark.parametrize("penalty", [{"l2": 0.02}, {"l2": 0.0, "l1": 0.02}, {"l2": 0.01, "l1": 0.02}], ids=str)
@pytest.mark.parametrize("loss", SMOOTH)
@on_a_device(interpreted=False)
def test_every_smooth_loss_and_penalty_is_certified_by_full_passes(device, loss, penalty):
    is_sparse, weights = SMOOTH.index(loss) % 2, np.arange(60) % 3
    X, y = small_data(loss, sparse=is_sparse, classes=3 if loss == "squared_hinge" else None)
    options = {"loss": loss, "sample_weight": weights, "fit_intercept": loss != "smoothed_hinge", **penalty}
    result = erm.solve(erm.Problem(sent(X, device), y, **options), method="newton")
    assert (result.converged, result.ran_on, result.weight.device) == (True, str(device), device)
    assert -1e-9 <= result.objective - plain.optimum(X, y, **options) <= result.gap + 1e-9


@pytest.mark.parametrize("loss", ["sigmoid", "cauchy", "tukey"])
@on_a_device(interpreted=False)
def test_a_loss_that_is_not_convex_ends_where_it_does_on_the_host(device, loss):
    X, y = small_data(loss)
    there, here = (
        erm.solve(erm.Problem(rows, y, loss=loss, l2=0.05), method="newton") for rows in (sent(X, device), X)
    )
    assert there.converged
    assert there.objective == pytest.approx(here.objective, rel=1e-5)


def work_of(device, X, y, options, optimum):
    """Return the operations and launches of a whole solve, and the waits of each further iteration."""
    is_full = not scipy.sparse.issparse(X) or X.nnz > 0.9 * np.prod(X.shape)
    rows = sent(X.toarray() if is_full and scipy.sparse.issparse(X) else X, device)
    counts.clear()
    result = erm.solve(erm.Problem(rows, y, **options), method="newton", seed=0)
    assert (result.converged, result.ran_on) == (True, str(device))
    assert result.objective - optimum <= result.gap + 1e-8 * optimum
    # Beside the iterations, the checks, the first metric and the proofs wait a few times.
    assert counts.waits.total() <= 4 * len(result.history) + 25, counts.waits
    return counts.work


@pytest.mark.slow
@pytest.mark.timeout(600)
@on_a_device(interpreted=False, counted=True)
def test_real_problems_take_few_operations_and_waits(device):
    with np.load(data_file("sections.npz")) as arrays:
        X, y = arrays["X"], arrays["y"]
    optimum = erm.solve(erm.Problem(X, y, loss="multinomial"), tol=1e-7, seed=0).objective
    work = [work_of(device, X, y, {"loss": "multinomial"}, optimum)]
    work += [
        work_of(device, *real_problem(line), line["objective"]) for line in known_optima() if line["loss"] != "hinge"
    ]
    assert max(work) <= 20_000, work
    assert statistics.median(work) <= 3000, work


@pytest.mark.parametrize("layout", ["dense", "half", "coo", "shuffled", "csr", "csc"])
@on_a_device(interpreted=False, counted=True)
def test_the_matrix_never_comes_to_the_host(device, layout):
    X, y = small_data(n=3000, d=20)
    X = X.astype(np.float16 if layout == "half" else np.float32)
    rows = torch.from_numpy(X)
    if layout == "shuffled":
        entries, order = rows.to_sparse(), torch.randperm(np.count_nonzero(X)).repeat(2)
        rows = torch.sparse_coo_tensor(entries.indices()[:, order], entries.values()[order] / 2, X.shape, device=device)
    elif layout in ("coo", "csr", "csc"):
        rows = rows.to_sparse(layout=getattr(torch, f"sparse_{layout}"))
    rows = rows.to(device)
    counts.clear()
    result = erm.solve(erm.Problem(rows, y, loss="logistic"), method="newton")
    predicted, expected = result.predict(rows), erm.solve(erm.Problem(X, y, loss="logistic"))
    assert counts.largest_download <= len(y) + 1
    assert "_scatter" not in counts.launches
    assert result.objective == pytest.approx(expected.objective, rel=2e-6)
    assert (predicted == expected.predict(X)).mean() > 0.995


@on_a_device()
def test_bad_values_on_a_device_are_named(device):
    X, y = small_data()
    X[7, 3] = np.nan
    for rows in (X, scipy.sparse.csr_matrix(X)):
        with pytest.raises(ValueError, match=r"X\[7, 3\] is nan"):
            erm.Problem(sent(rows, device), y, loss="logistic")


@on_a_device()
def test_a_tiny_problem_is_solved_on_the_host_and_returned_to_the_device(device):
    X, y = small_data(sparse=True)
    result = erm.solve(erm.Problem(sent(X, device), y, loss="hinge", l2=0.1))
    assert (result.ran_on, result.weight.device, result.bias.device) == ("cpu", device, device)
    assert -1e-7 <= result.objective - plain.optimum(X, y, loss="hinge", l2=0.1) <= result.gap + 1e-7


@pytest.mark.slow
@on_a_device(counted=True)
def test_the_hinge_takes_one_launch_for_an_epoch_of_small_batches(device):
    X, y = small_data(sparse=True)
    problem = erm.Problem(sent(X, device), y, loss="hinge", l2=0.1)
    result = erm.solve(problem, sampler=erm.BucketSampler.for_problem(problem, 4, seed=0), tol=1e-2)
    assert (result.method, counts.launches["sdca_run"]) == ("sdca", result.history[-1].epoch)
    assert -1e-7 <= result.objective - plain.optimum(X, y, loss="hinge", l2=0.1) <= result.gap


@pytest.mark.slow(every=4)
@pytest.mark.parametrize("method", ["auto", "newton", "sdca"])
@pytest.mark.parametrize("starts_there", [False, True])
@on_a_device(interpreted=False)
def test_a_checkpoint_moves_between_the_host_and_a_device(device, method, starts_there):
    X, y = small_data()
    problems = [erm.Problem(rows, y, loss="logistic", l2=0.05) for rows in (X, sent(X, device))]
    first, second = problems[::-1] if starts_there else problems
    # A back end that is named keeps even this problem where it is.
    backends = {problems[0]: "auto", problems[1]: "torch"}
    with tempfile.TemporaryDirectory() as folder:
        with pytest.warns(erm.ConvergenceWarning):
            begun = erm.solve(first, method=method, backend=backends[first], max_epochs=1, checkpoint=folder, tol=1e-8)
        ended = erm.solve(second, method=method, backend=backends[second], checkpoint=folder, tol=1e-8)
    assert ended.history[1].objective == pytest.approx(begun.objective)
    assert (ended.converged, ended.ran_on) == (True, str(second.device))
    assert ended.objective == pytest.approx(plain.optimum(X, y, loss="logistic", l2=0.05), rel=1e-7)


@pytest.mark.parametrize("kind", [ERMClassifier, ERMRegressor])
@on_a_device(interpreted=False)
def test_estimators_fit_predict_and_score_across_devices(device, kind):
    X, y = small_data("logistic" if kind is ERMClassifier else "squared")
    rows, labels = sent(X, device), sent(y, device)
    there, here = kind(method="newton", tol=1e-9).fit(rows, labels), kind(tol=1e-9).fit(X, y)
    assert there.model_.ran_on == str(device)
    np.testing.assert_allclose(there.coef_, here.coef_, atol=1e-3)
    scores = [pickle.loads(pickle.dumps(there)).score(X, y), there.score(rows, labels), here.score(rows, labels)]
    assert scores == pytest.approx([here.score(X, y)] * 3, abs=1e-4)
    with pytest.raises(ValueError, match="features"):
        there.predict(rows[:, :3])


@pytest.mark.parametrize("configuration", ["cuda:nccl", "cpu:gloo,cuda:nccl"])
def test_the_hosts_numbers_go_where_the_group_can_sum_them(configuration, monkeypatch):
    from torch_erm.data import _ranks

    monkeypatch.setattr(_ranks.dist, "get_backend_config", lambda group: configuration)
    assert _ranks.device_for(torch.zeros(1), None).type == configuration.partition(":")[0]


def read_onto(rank, world_size, path, device):
    problem = erm.ShardedProblem.from_libsvm(path, device=device, loss="logistic", l2=0.05)
    return problem.device.type, erm.solve(problem, backend="torch").objective


def test_a_sharded_file_is_read_onto_a_device(tmp_path):
    X, y = small_data()
    dump_svmlight_file(X, y, str(tmp_path / "rows.txt"))
    device = "cuda" if torch.cuda.is_available() else "cpu"
    optimum = pytest.approx(plain.optimum(X, y, loss="logistic", l2=0.05), rel=2e-6)
    assert results(read_onto, 2, tmp_path / "rows.txt", device) == [(device, optimum)] * 2
