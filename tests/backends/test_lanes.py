"""The passes that serve several models at once, against NumPy."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch

import plain
from torch_erm_kernels import LossCode, Matrix
from torch_erm_kernels.cpu import lanes
from torch_erm_kernels.cpu.rows import as_rows

LOSSES = {
    LossCode.LOGISTIC: plain.FORMULAS["logistic"],
    LossCode.SQUARED_HINGE: plain.FORMULAS["squared_hinge"],
    LossCode.POISSON: lambda z, y: np.exp(z) - y * z + scipy.special.xlogy(y, y) - y,
}


def rows_of(n, form, rng):
    """Return the rows as the kernels take them, and as they are meant."""
    X = (rng.standard_normal((n, 13)) * (rng.random((n, 13)) < 0.5)).astype(np.float32 if form == "centred" else float)
    X[0] = 0
    if form == "sparse":
        rows = scipy.sparse.csr_matrix(X)
        parts = map(torch.from_numpy, (rows.data, rows.indices, rows.indptr.astype(np.int64)))
        return as_rows(Matrix(*parts, X.shape)), X
    matrix, centres = Matrix.from_dense(torch.from_numpy(X)), rng.standard_normal(13)
    if form == "dense":
        return as_rows(matrix), X
    return as_rows(matrix._replace(centres=torch.from_numpy(centres))), X - centres


@pytest.mark.parametrize("code", LOSSES)
@pytest.mark.parametrize("form", ["dense", "sparse", "centred"])
def test_each_lane_has_its_own_loss_and_gradient(form, code):
    rng, formula = np.random.default_rng(0), LOSSES[code]
    # Less than a group of rows, a ragged last block, and enough for two threads.
    for n, models in [(3, 1), (70, 8), (9001, 5)]:
        rows, X = rows_of(n, form, rng)
        y = rng.poisson(2.0, n) * 1.0 if code == LossCode.POISSON else rng.choice([-1.0, 1.0], n)
        masses, points = rng.integers(3, size=(n, models)) / n, rng.standard_normal((14, models)) / 4
        found = lanes.evaluate(rows, (int(code), 0.0), y, lanes.padded(masses), points)
        z = X @ points[:-1] + points[-1]
        slopes = (formula(z + 1e-6, y[:, None]) - formula(z - 1e-6, y[:, None])) / 2e-6
        np.testing.assert_allclose(found.losses, (masses * formula(z, y[:, None])).sum(0), rtol=1e-12)
        np.testing.assert_allclose(found.gradients, np.c_[X, np.ones(n)].T @ (masses * slopes), atol=1e-6)
        np.testing.assert_allclose(found.predictions, z[:, 0], atol=1e-13)
        np.testing.assert_allclose(found.derivative, slopes[:, 0], atol=1e-6)


@pytest.mark.parametrize(("n", "columns"), [(1, 3), (70, 8), (30_001, 5)])
def test_products_with_a_few_columns(n, columns):
    rng = np.random.default_rng(0)
    rows, X = rows_of(n, "sparse", rng)
    weight, coefficients = rng.standard_normal((columns, 13)).T, rng.standard_normal((n, columns))
    np.testing.assert_allclose(lanes.times(rows, weight), X @ weight, atol=1e-12)
    np.testing.assert_allclose(lanes.transposed_times(rows, 13, coefficients), X.T @ coefficients, atol=1e-10)
