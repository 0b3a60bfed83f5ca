"""The products with several vectors at once, against NumPy."""

import numpy as np
import pytest
import scipy.sparse
import torch

from torch_erm_kernels import Matrix
from torch_erm_kernels.cpu import linear
from torch_erm_kernels.cpu.rows import as_rows


@pytest.mark.parametrize(("n", "columns"), [(1, 3), (70, 8), (30_001, 5), (70, 21), (30_001, 35)])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_products_with_several_columns(n, columns, dtype, error):
    rng = np.random.default_rng(0)
    X = scipy.sparse.csr_matrix(
        rng.standard_normal((n, 13)) * (rng.random((n, 13)) < 0.5) * (np.arange(n) > 0)[:, None]
    )
    rows = as_rows(Matrix(*map(torch.from_numpy, (X.data, X.indices, X.indptr.astype(np.int64))), X.shape))
    weight, coefficients = rng.standard_normal((columns, 13)).T, rng.standard_normal((n, columns))
    np.testing.assert_allclose(linear.times(rows, weight.astype(dtype)), X @ weight, atol=error)
    found = linear.transposed_times(rows, 13, coefficients.astype(dtype))
    np.testing.assert_allclose(found, X.T @ coefficients, atol=100 * error)
