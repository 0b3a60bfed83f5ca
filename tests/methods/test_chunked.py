"""Solves in chunks of rows: many classes, many targets, half precision, and little memory."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch
from sklearn.linear_model import LogisticRegression, Ridge
from torch.utils._python_dispatch import TorchDispatchMode

import plain
import torch_erm as erm
from cases import small_data
from ranks import results
from torch_erm._certificate._chunked import certify_in_chunks
from torch_erm._core import _chunks
from torch_erm._core._problem import objective_of
from torch_erm._methods.chunked import _base, _subsampled_newton
from torch_erm.solver import _conditions

SMOOTH = ["multinomial", "logistic", "squared_hinge", "smoothed_hinge", "squared", "huber"]


def force_chunks(patch):
    patch.setattr(_conditions, "_prefers_chunks", lambda facts: True)
    patch.setattr(_chunks, "_rows_at_a_time", lambda objective: 25)


@pytest.fixture
def _in_small_chunks(monkeypatch):
    force_chunks(monkeypatch)


def clusters(n, d, k, *, seed=0, spread=1.0, dtype=np.float32):
    rng = np.random.default_rng(seed)
    y = np.r_[np.arange(k), rng.choice(k, n - k, p=rng.dirichlet(np.full(k, 3)))]
    X = (rng.standard_normal((k, d))[y] + spread * rng.standard_normal((n, d)) + 0.5) * rng.lognormal(0, 0.3, (n, 1))
    return (X / np.sqrt(d)).astype(dtype), y


def softmax_objective(X, y, l2, weight, bias):
    weight = np.asarray(weight, np.float64)
    logs = scipy.special.log_softmax(X.astype(np.float64) @ weight.T + np.asarray(bias), 1)
    return -logs[np.arange(len(y)), y].mean() + l2 / 2 * (weight**2).sum()


@pytest.mark.usefixtures("_in_small_chunks")
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("loss", SMOOTH)
def test_each_loss_reaches_scipys_optimum(loss, sparse, fit_intercept):
    X, y = small_data(loss, n=90, classes=4, sparse=sparse)
    options = {"loss": loss, "l2": 0.01, "fit_intercept": fit_intercept, "sample_weight": np.arange(90) % 4}
    result = erm.solve(erm.Problem(X, y, **options), method="newton", tol=1e-8, seed=0)
    assert result.converged
    assert -1e-9 <= result.objective - plain.optimum(X, y, **options) <= result.gap + 1e-9


@pytest.mark.usefixtures("_in_small_chunks")
@pytest.mark.parametrize("seed", range(24))
def test_no_gap_is_below_the_error_at_any_point(seed):
    rng, loss = np.random.default_rng(seed), SMOOTH[seed % 3 * (seed % 2) + 3 * (seed % 8 == 7)]
    X, y = small_data(loss, classes=4, seed=seed)
    options = {
        "loss": loss,
        "l2": 10 ** rng.uniform(-3, 0),
        "l1": 0.01 * (seed % 5 == 0),
        "fit_intercept": seed % 4 > 0,
    }
    problem, optimum = erm.Problem(X, y, **options), plain.optimum(X, y, **options)
    best = erm.solve(problem, tol=1e-9)
    objective = objective_of(problem).replace(chunk_bytes=float(rng.choice([1e3, 1e9])))
    for distance in (1e-5, 1e-2, 0.3, 30):
        weight, bias = (
            part.numpy() + distance * rng.standard_normal(part.shape) for part in (best.weight.T, best.bias)
        )
        point, bound = certify_in_chunks(objective, weight, bias * problem.fit_intercept)
        assert point.objective == pytest.approx(problem.objective(weight.T, bias * problem.fit_intercept), rel=1e-12)
        assert bound.value <= optimum + 1e-9
        assert distance > 1e-5 or bound.value > optimum - 1e-4


@pytest.mark.parametrize(("cost", "spread"), [(1e-6, 1.0), (1, 1.0), (100, 1.0), (1000, 0.3)])
def test_many_classes_match_scikit_learn_in_few_iterations(cost, spread):
    X, y = clusters(6000, 48, 80, spread=spread)
    l2 = 1 / (cost * len(y))
    result = erm.solve(erm.Problem(X, y, loss="multinomial", l2=l2), seed=0)
    assert result.converged
    assert result.history[-1].epoch <= 40
    assert result.objective == pytest.approx(softmax_objective(X, y, l2, result.weight, result.bias), rel=1e-12)
    peer = LogisticRegression(C=cost, solver="newton-cg", tol=1e-9, warm_start=True)
    peer.coef_, peer.intercept_ = result.weight.double().numpy(), result.bias.double().numpy()
    peer.fit(X.astype(np.float64), y)
    assert result.objective - softmax_objective(X, y, l2, peer.coef_, peer.intercept_) <= result.gap
    assert (result.predict(X) == peer.predict(X)).mean() > 0.995


def test_many_targets_match_ridge():
    X, rng = clusters(3000, 60, 5)[0], np.random.default_rng(0)
    Y = (X @ rng.standard_normal((60, 200)) + rng.standard_normal((3000, 200)) + 7).astype(np.float32)
    result = erm.solve(erm.Problem(X, Y, loss="squared"), tol=1e-9)
    assert result.history[-1].epoch <= 4
    np.testing.assert_allclose(result.weight, Ridge().fit(X.astype(np.float64), Y).coef_, atol=1e-3)


@pytest.mark.usefixtures("_in_small_chunks")
@pytest.mark.parametrize("loss", ["multinomial", "logistic"])
@pytest.mark.parametrize("kind", ["offset", "scaled", "collinear", "separable", "tight"])
def test_raw_data_is_still_certified(kind, loss):
    X, y = clusters(200, 6, 4, spread=0.01 if kind == "separable" else 1.0, dtype=np.float64)
    X = {"offset": X + 1e5, "scaled": X * np.logspace(-4, 5, 6), "collinear": np.c_[X, X, X[:, :1] * 0 + 1]}.get(
        kind, X
    )
    problem, tol = erm.Problem(X if kind == "offset" else X.astype(np.float32), y, loss=loss, l2=1e-5), 1e-6
    result = erm.solve(problem, method="newton", tol=1e-10 if kind == "tight" else tol, seed=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_conditions, "_prefers_chunks", lambda facts: False)
        assert result.objective == pytest.approx(erm.solve(problem, method="newton").objective, rel=2 * tol)


@pytest.mark.usefixtures("_in_small_chunks")
def test_whole_arrays_take_over_from_a_method_that_is_spent(monkeypatch):
    monkeypatch.setattr(_base, "_MOST_PASSES", 1)
    X, y = small_data("multinomial")
    result = erm.solve(erm.Problem(X.astype(np.float32), y, loss="multinomial", l2=1e-3))
    assert result.objective == pytest.approx(plain.optimum(X, y, loss="multinomial", l2=1e-3), rel=2e-6)


class Largest(TorchDispatchMode):
    """Notes the largest tensor that torch makes."""

    bytes = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not operation.is_view and not operation._schema.is_mutable:
            self.bytes = max(self.bytes, result.numel() * result.element_size())
        return result


@pytest.mark.parametrize("loss", ["multinomial", "logistic"])
@pytest.mark.parametrize("form", ["memory map", "float16", "bfloat16"])
def test_half_precision_is_used_in_place_with_no_array_over_examples_and_classes(form, loss, tmp_path):
    X, y = clusters(20_000, 48, 50, spread=2, dtype=np.float16)
    rows = torch.from_numpy(X).to(torch.bfloat16 if form == "bfloat16" else torch.float16)
    exact = rows.float().numpy()
    if form == "memory map":
        np.save(tmp_path / "X.npy", X)
        rows = np.load(tmp_path / "X.npy", mmap_mode="r")
    with Largest() as largest:
        problem = erm.Problem(rows, y, loss=loss, l2=1e-3)
        result = erm.solve(problem, tol=1e-4, max_bytes=22 * 2**20, seed=0, checkpoint=tmp_path / "solve")
    assert largest.bytes < exact.nbytes * 0.6
    assert "table" not in vars(objective_of(problem).coded_targets)
    assert (result.converged, result.weight.dtype) == (True, torch.float32)
    widened = erm.Problem(exact, y, loss=loss, l2=1e-3)
    assert widened.objective(result.weight, result.bias) == pytest.approx(result.objective, rel=1e-12)
    resumed = erm.solve(widened, tol=1e-4, checkpoint=tmp_path / "solve")
    assert resumed.history[:-1] == result.history[:-1]
    assert resumed.history[-1] == pytest.approx(result.history[-1], rel=1e-9)
    assert (result.predict(rows) == result.predict(exact)).all()


def test_half_precision_is_checked_and_serves_every_method():
    X, y = small_data()
    X = X.astype(np.float16)
    optimum = plain.optimum(X, y, loss="hinge", l2=0.1)
    assert erm.solve(erm.Problem(X, y, loss="hinge", l2=0.1)).objective == pytest.approx(optimum, rel=1e-5)
    X[5, 4] = np.inf
    with pytest.raises(ValueError, match=r"X\[5, 4\] is inf"):
        erm.Problem(X, y, loss="logistic")


def test_too_little_memory_even_for_chunks_is_refused():
    with pytest.raises(MemoryError, match="raise max_bytes"):
        erm.solve(erm.Problem(*clusters(6000, 48, 80), loss="multinomial"), max_bytes=2**20)


@pytest.mark.parametrize("classes", [12, 100])
def test_sparse_text_with_many_classes(classes):
    rng = np.random.default_rng(0)
    y = np.arange(3000) % classes
    words = np.where(
        rng.random((3000, 600 if classes == 12 else 80)) < 0.1, y[:, None], rng.integers(4000, size=(3000, 1))
    )
    words = (words * 37 + rng.zipf(1.3, words.shape)) % 4000
    X = scipy.sparse.csr_matrix((np.ones(words.size), (np.indices(words.shape)[0].ravel(), words.ravel())))
    X = scipy.sparse.hstack(
        [X.sign(), scipy.sparse.random(3000, 2000, 0.25 if classes == 12 else 0.02, random_state=0)]
    )
    X = (X / 10).astype(np.float32).tocsr()
    for method, algorithm in {"auto": "sdca", "newton": "subsampled_newton"}.items():
        result = erm.solve(erm.Problem(X, y, loss="multinomial"), method=method, tol=1e-5, seed=0)
        assert (result.converged, result.route[-1]) == (True, algorithm)
        value = softmax_objective(X, y, 1 / 3000, result.weight, result.bias)
        assert result.objective == pytest.approx(value, rel=1e-12)


def solve_a_shard(rank, world_size, options, backend):
    with pytest.MonkeyPatch.context() as patch:
        force_chunks(patch)
        X, y = small_data(options["loss"], n=90, classes=4)
        order = np.array_split(np.argsort(y, kind="stable"), [20])[rank]
        return erm.solve(erm.ShardedProblem(X[order], y[order], **options), method="newton", backend=backend, seed=0)


@pytest.mark.slow(every=3)
@pytest.mark.parametrize(
    ("options", "backend"),
    [
        ({"loss": "multinomial", "l2": 0.01}, "auto"),
        ({"loss": "logistic", "l2": 0.01}, "torch"),
        ({"loss": "squared", "l2": 0.0, "l1": 0.05}, "torch"),
    ],
)
def test_shards_go_through_chunks_too(options, backend):
    first, second = results(solve_a_shard, 2, options, backend)
    assert first.converged
    assert torch.equal(first.weight, second.weight)
    optimum = plain.optimum(*small_data(options["loss"], n=90, classes=4), **options)
    assert -1e-9 <= first.objective - optimum <= first.gap + 1e-9


@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"sample_weight": np.arange(6000) % 3}])
@pytest.mark.parametrize("form", [np.float32, np.float64, scipy.sparse.csr_array])
def test_stochastic_steps_start_close_to_the_optimum(form, options):
    X, y = clusters(6000, 48, 80)
    result = erm.solve(erm.Problem(form(X), y, loss="multinomial", l2=1e-4, **options), seed=0)
    assert result.converged
    assert result.history[0].objective < 1.1 * result.objective < np.log(80) / 2


def test_a_start_that_has_gone_wrong_is_dropped(monkeypatch):
    monkeypatch.setattr(_subsampled_newton.PointSAGA, "run", lambda steps: torch.randn(80, 49) * 100)
    X, y = clusters(6000, 48, 80)
    result = erm.solve(erm.Problem(X, y, loss="multinomial", l2=1e-4), seed=0)
    assert result.converged
    assert result.history[0].objective < np.log(80)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_ill_conditioned_features_get_the_joint_hessian(fit_intercept):
    X, y = clusters(20_000, 12, 10, spread=2.0)
    hidden = np.maximum(10 * X @ np.random.default_rng(1).standard_normal((12, 110)) + 12, 0).astype(np.float32)
    problem = erm.Problem(hidden, y, loss="multinomial", l2=1e-6, fit_intercept=fit_intercept)
    result = erm.solve(problem, tol=1e-5, seed=0, max_epochs=30)
    assert result.converged
    assert result.history[-1].passes < 500
