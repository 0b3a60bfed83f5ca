"""The diagonal metric, on word counts with far more rare words than examples."""

import numpy as np
import scipy.sparse

import torch_erm as erm
from torch_erm.optim import _metric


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
