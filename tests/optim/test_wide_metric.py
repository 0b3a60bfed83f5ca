"""The diagonal metric of wide sparse data: its damping, its refits, and its steps with dense gradients."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_erm as erm
from torch_erm.optim import _metric
from torch_erm.optim._metric_step import MetricStep


def word_counts(n=600, width=20_000, length=150):
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=n)
    words = (width ** rng.random((n, length))).astype(int)
    words += (rng.random(words.shape) < 0.3) * y[:, None]
    parts = rng.geometric(0.5, words.size).astype(float), words.ravel(), length * np.arange(n + 1)
    return scipy.sparse.csr_matrix(parts, (n, width + 1)), y


def error_after(epochs, problem, best):
    model = erm.SparseLinear(problem.num_features, 1).double()
    optimizer = erm.DFSDCA.for_problem(model.parameters(), problem, batch_size=32, precondition=True, seed=0)
    for _ in range(epochs):
        optimizer.epoch()
    return optimizer.objective() / best - 1


def test_damping_speeds_up_an_underdetermined_problem(monkeypatch):
    problem = erm.Problem(*word_counts(), loss="logistic")
    best = erm.solve(problem, tol=1e-8).objective
    damped = error_after(10, problem, best)
    monkeypatch.setattr(_metric, "_MOST_DAMPING", 1)
    assert damped < 0.01
    assert error_after(10, problem, best) > 10 * damped


def test_a_diagonal_is_kept_only_while_it_is_close():
    old = 1 / (1 + torch.linspace(0, 100, 1000))[None]
    uneven = torch.arange(1000) % 2 * 2 + 1
    assert _metric._is_close(old, old * 0.6, 1.0)
    assert not _metric._is_close(old, old * 0.2, 1.0)
    assert not _metric._is_close(old, old / uneven, 1.0)


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("layer", ["linear", "bag"])
def test_the_compiled_dense_step_is_the_plain_one(layer, outputs, monkeypatch):
    """Some columns never occur, and there are more than the kernels take at a time."""
    rng = np.random.default_rng(0)
    ids, y = rng.integers(900, size=(90, 8)), torch.tensor(rng.standard_normal((90, outputs)))
    X = scipy.sparse.csr_matrix((np.ones(ids.size), ids.ravel(), 8 * np.arange(91)), (90, 1000))
    inputs = torch.tensor(X.toarray() if layer == "linear" else ids)

    def weights():
        model = (
            torch.nn.Linear(1000, outputs) if layer == "linear" else torch.nn.EmbeddingBag(1000, outputs, mode="sum")
        )
        problem = erm.Problem(X, y, loss="squared", fit_intercept=layer == "linear")
        params = [torch.nn.init.zeros_(param) for param in model.double().parameters()]
        optimizer = erm.DFSDCA.for_problem(params, problem, batch_size=9, precondition=True, seed=0)
        for batch in itertools.islice(optimizer.sampler, 7):
            optimizer.zero_grad()
            ((optimizer.track(model(inputs[batch]), batch.draw) - y[batch]).square().sum(1).mean() / 2).backward()
            optimizer.step()
        return torch.nn.utils.parameters_to_vector(params)

    compiled = weights()
    monkeypatch.setattr(MetricStep, "_compiled_slope", MetricStep._slope)
    monkeypatch.setattr(MetricStep, "_compiled_subtract", lambda self, *arguments: self.tables.subtract(*arguments))
    assert compiled.abs().max() > 0.01
    torch.testing.assert_close(compiled, weights(), rtol=0, atol=1e-12)
