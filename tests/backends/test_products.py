"""The dense products in tiles, and the softmax on blocks, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.special
import torch

from torch_erm_kernels.cpu import softmax
from torch_erm_kernels.cpu.products import add_product

PRECISIONS = {torch.float32: 1e-5, torch.float64: 1e-13}


def inside_nan(rng, rows, columns, dtype, is_transposed=False):
    """Return a random matrix as a view of a larger one, whose other entries would spoil any sum that took them in."""
    shape = (columns, rows) if is_transposed else (rows, columns)
    whole = torch.full((shape[0] + 2, shape[1] + 3), torch.nan, dtype=dtype)
    whole[1:-1, 1:-2] = torch.from_numpy(rng.standard_normal(shape))
    return (whole[1:-1, 1:-2].T if is_transposed else whole[1:-1, 1:-2]), whole


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_products_of_any_shape_and_layout(dtype):
    rng = np.random.default_rng(0)
    shapes = [*rng.integers(1, 70, (60, 3)).tolist(), (0, 4, 3), (3, 0, 4), (300, 600, 50), (50, 300, 800)]
    for rows, depth, columns in shapes:
        left, _ = inside_nan(rng, rows, depth, dtype, rng.random() < 0.5)
        right, _ = inside_nan(rng, depth, columns, dtype, rng.random() < 0.5)
        total, whole = inside_nan(rng, rows, columns, dtype)
        expected = total.double().numpy() + left.double().numpy() @ right.double().numpy()
        add_product(total, left, right)
        np.testing.assert_allclose(total, expected, rtol=0, atol=PRECISIONS[dtype] * (depth + 1))
        assert int(whole.isnan().sum()) == whole.numel() - total.numel()


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("width", [1, 17, 130, 421])
def test_an_upper_product_has_all_of_its_triangle(dtype, width):
    block = torch.from_numpy(np.random.default_rng(0).standard_normal((300, width))).to(dtype)
    total = add_product(block.new_zeros(width, width), block.T, block, upper=True)
    exact = block.double().numpy()
    np.testing.assert_allclose(total.triu(), np.triu(exact.T @ exact), rtol=0, atol=300 * PRECISIONS[dtype])


def test_products_refuse_shapes_and_precisions_that_differ():
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        add_product(torch.zeros(2, 2), torch.zeros(2, 3), torch.zeros(4, 2))
    with pytest.raises(RuntimeError, match="same dtype"):
        add_product(torch.zeros(2, 2), torch.zeros(2, 3).double(), torch.zeros(3, 2))


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("classes", [2, 10, 301])
def test_softmax_terms_keep_their_digits_at_any_margin(dtype, classes):
    rng = np.random.default_rng(0)
    logits = torch.from_numpy(rng.standard_normal((400, classes)) * np.geomspace(0.01, 3000, 400)[:, None]).to(dtype)
    exact, rows = logits.double().numpy().copy(), np.arange(400)
    labels = np.where(rows % 2, exact.argmax(1), rng.integers(classes, size=400))
    exact -= exact[rows, labels][:, None]
    chances = scipy.special.softmax(exact, 1)
    chances[rows, labels] = 0
    chances[rows, labels] = -chances.sum(1)
    exact[rows, labels] = -np.inf
    losses = softmax.to_derivatives(logits, torch.from_numpy(labels), 1e-20)
    close = {"rtol": 50 * PRECISIONS[dtype], "atol": 1e-17}
    np.testing.assert_allclose(losses, np.logaddexp(0, scipy.special.logsumexp(exact, 1)), **close)
    np.testing.assert_allclose(logits, chances, **close)


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_softmax_terms_do_not_hide_what_is_not_finite(dtype):
    logits = torch.tensor([[0, torch.nan, 1], [torch.nan, 0, 1], [0, torch.inf, 1]], dtype=dtype)
    assert not softmax.to_derivatives(logits, torch.zeros(3, dtype=torch.int64), 1e-20).isfinite().any()
