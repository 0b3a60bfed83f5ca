"""What makes long solves short: momentum between SDCA's epochs, exact softmax steps, and what a path hands on."""

import math

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch

import plain
import torch_erm as erm
from torch_erm._methods.chunked import _subsampled_newton
from torch_erm.optim import _sdca_momentum
from torch_erm.solver import _conditions
from torch_erm_kernels import Batches, Examples, Matrix, cpu, reference
from torch_erm_kernels.interface import LossCode, LossSpec, SdcaSettings, SdcaState


def texts(classes=2):
    """Sparse unit rows, a tenth of them twice with labels of their own, which is slow for coordinate steps."""
    rng = np.random.default_rng(0)
    X = rng.random((270, 600)) * (rng.random((270, 600)) < 0.03)
    X = np.vstack([X, X[:30]]) + np.eye(1, 600) / 2
    y = rng.integers(classes, size=300)
    return scipy.sparse.csr_matrix(X / np.linalg.norm(X, axis=1, keepdims=True)), 2.0 * y - 1 if classes == 2 else y


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("loss", ["squared_hinge", "logistic", "multinomial"])
def test_momentum_reaches_the_same_optimum_in_fewer_epochs(loss, fit_intercept, monkeypatch):
    X, y = texts(4 if loss == "multinomial" else 2)
    options = {"loss": loss, "l2": 1e-6, "fit_intercept": fit_intercept}
    problem = erm.Problem(X, y, **options)
    fast = erm.solve(problem, method="sdca", seed=0)
    monkeypatch.setattr(_sdca_momentum, "_FAST", math.inf)
    slow = erm.solve(problem, method="sdca", seed=0, max_epochs=5000)
    optimum = erm.solve(problem, method="newton", tol=1e-9).objective
    assert fast.objective - fast.gap <= optimum <= fast.objective * (1 + 1e-9)
    assert fast.converged
    assert len(fast.history) < 0.6 * len(slow.history)


def test_a_solve_with_momentum_resumes_exactly(tmp_path):
    problem = erm.Problem(*texts(), loss="squared_hinge", l2=1e-6)
    whole = erm.solve(problem, method="sdca", seed=0)
    with pytest.warns(erm.ConvergenceWarning):
        erm.solve(problem, method="sdca", seed=0, max_epochs=8, checkpoint=tmp_path)
    assert torch.equal(erm.solve(problem, method="sdca", seed=0, checkpoint=tmp_path).weight, whole.weight)


@pytest.mark.parametrize("backend", [cpu, reference], ids=["numba", "torch"])
@pytest.mark.parametrize("classes", [3, 20])
def test_a_softmax_step_meets_its_optimality_conditions(backend, classes):
    """Each row has a feature of its own, so its logits are a row of the weights, and a scale of 0 keeps them so."""
    rng, n = np.random.default_rng(0), 200
    z, old = 5 * rng.standard_normal((n, classes)), scipy.special.softmax(3 * rng.standard_normal((n, classes)), 1)
    y, q = np.eye(classes)[rng.integers(classes, size=n)], np.geomspace(1e-3, 1e6, n)
    old[::5] = y[::5]
    matrix = Matrix.from_dense(torch.eye(n, dtype=torch.float64))
    examples = Examples(matrix, torch.tensor(y), torch.tensor(np.ones(n)), LossSpec(LossCode.MULTINOMIAL, 0.0))
    state = SdcaState(torch.tensor(y - old), torch.tensor(z), torch.tensor(np.zeros(classes)))
    backend.sdca_steps(examples, Batches.of_size(np.arange(n), n), state, SdcaSettings(torch.tensor(q), 0, 0, 0, 1))
    new = y - state.duals.numpy()
    np.testing.assert_allclose(new, scipy.special.softmax(z - q[:, None] * (new - old), 1), rtol=0, atol=1e-6)
    np.testing.assert_allclose(new.sum(1), 1, rtol=0, atol=1e-11)


@pytest.fixture
def in_chunks(monkeypatch):
    monkeypatch.setattr(_conditions, "_LARGE_PRODUCT", 0)


def test_a_path_hands_the_classes_hessians_on(in_chunks, monkeypatch):
    rng, fitted = np.random.default_rng(0), []
    X = np.maximum(rng.standard_normal((1500, 6)) @ rng.standard_normal((6, 15)) - 1, 0)
    y = (X @ rng.standard_normal((15, 8)) + rng.gumbel(size=(1500, 8))).argmax(1)
    blocks = _subsampled_newton.BlockJacobi
    monkeypatch.setattr(_subsampled_newton, "work_of_blocks", lambda *_: math.inf if fitted else -1.0)
    monkeypatch.setattr(_subsampled_newton, "BlockJacobi", lambda *each: fitted.append(blocks(*each)) or fitted[-1])
    monkeypatch.setattr(_subsampled_newton.SubsampledNewton, "_following", None)
    for result in erm.regularization_path(erm.Problem(X, y, loss="multinomial"), l2=[1e-2, 3e-3, 1e-3], seed=0):
        optimum = plain.optimum(X, y, loss="multinomial", l2=result.l2)
        assert result.route[-1] == "subsampled_newton"
        assert result.converged
        assert result.objective - result.gap <= optimum <= result.objective * (1 + 1e-8)
    assert len(fitted) == 1


def test_a_strong_penalty_on_many_classes_needs_one_certificate(in_chunks, monkeypatch):
    """Where all classes are about as likely, a slight error in the intercept is dear to balance."""
    rng, certificates = np.random.default_rng(0), []
    y = rng.integers(100, size=4000)
    X = (rng.standard_normal((100, 16))[y] + rng.standard_normal((4000, 16)) + 1) / 7
    certify = _subsampled_newton.SubsampledNewton.certify
    counted = lambda *each: certificates.append(certify(*each)) or certificates[-1]  # noqa: E731
    monkeypatch.setattr(_subsampled_newton.SubsampledNewton, "certify", counted)
    assert erm.solve(erm.Problem(X, y, loss="multinomial", l2=0.02), tol=1e-4, seed=0).converged
    assert len(certificates) == 1


def test_sdca_on_many_classes_proves_its_gap_before_the_intercept_has_settled():
    X, y = texts(40)
    problem = erm.Problem(X, y, loss="multinomial")
    result = erm.solve(problem, method="sdca", tol=1e-4, seed=0)
    assert result.converged
    assert len(result.history) <= 8
    assert result.objective - result.gap <= erm.solve(problem, method="newton", tol=1e-10).objective
