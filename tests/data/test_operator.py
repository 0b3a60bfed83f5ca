"""The data's operators against NumPy, and the full-pass methods on tensors against the same on NumPy arrays."""

import numpy as np
import pytest
import scipy.sparse
import torch

import plain
import torch_erm as erm
from cases import small_data
from torch_erm._core._problem import objective_of
from torch_erm._methods.nonsmooth._interior_point import InteriorPoint
from torch_erm._methods.proximal._working_set_newton import WorkingSetNewton
from torch_erm._methods.smooth._lbfgs import PreconditionedLBFGS

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def objective_on(backend, X, y, **options):
    rows = torch.tensor(X.toarray()).to_sparse() if scipy.sparse.issparse(X) else torch.tensor(X)
    return objective_of(erm.Problem(rows.to("cpu" if backend == "numba" else DEVICE), y, **options)).on(backend)


def assert_close(found, expected):
    np.testing.assert_allclose(torch.as_tensor(found).cpu(), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("sparse", [False, True])
def test_products_rows_columns_and_statistics(backend, sparse):
    (X, y), rng = small_data(), np.random.default_rng(0)
    objective = objective_on(backend, scipy.sparse.csr_matrix(X) if sparse else X, y, loss="logistic")
    data, own, A = objective.data, objective.own, np.c_[X, np.ones(60)]
    weight, coefficients, weights, index = rng.random((7, 2)), rng.random((60, 2)), rng.random(60), np.array([5, 1, 5])
    assert_close(data.times(own(weight)), X @ weight)
    assert_close(data.times(own(weight), own(index)), X[index] @ weight)
    assert_close(data.transposed_times(own(coefficients)), X.T @ coefficients)
    assert_close(data.moments(own(coefficients)), A.T @ coefficients)
    assert_close(data.squares(own(weights)), weights @ A**2)
    assert_close(data.gram(own(weights)), A.T @ (weights[:, None] * A))
    assert_close(data.columns(own(np.array([0, 3, 6]))).times(own(weight[:3])), X[:, [0, 3, 6]] @ weight[:3])


@pytest.mark.parametrize("l1", [0.0, 0.02])
@pytest.mark.parametrize(("backend", "loss"), [*(("torch", loss) for loss in plain.FORMULAS), ("triton", "logistic")])
def test_the_methods_run_on_tensors(backend, loss, l1):
    if backend == "triton":
        pytest.importorskip("triton")
    X, y = small_data(loss, sparse=True)
    points = []
    for name in ("numba", backend):
        objective = objective_on(name, X, y, loss=loss, l2=0.05, l1=l1)
        start = objective.cold_start()
        method = (
            WorkingSetNewton(objective, start, 1e-6, seed=0)
            if l1
            else PreconditionedLBFGS(objective, start, 1e-6, seed=0)
        )
        method = InteriorPoint(objective, start, 1e-6, seed=0) if loss == "hinge" else method
        for _ in range(6 if loss == "hinge" else 3):
            method.advance()
        point, bound = method.certify(method.estimate())
        assert isinstance(point.weight, np.ndarray if name == "numba" else torch.Tensor)
        points.append([point.objective, bound.value, *torch.as_tensor(point.weight).flatten().tolist()])
    assert points[1] == pytest.approx(points[0], rel=1e-6, abs=1e-7)
    assert points[0][0] < objective.evaluate(*start).objective
