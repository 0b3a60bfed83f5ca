"""Kernels that OpenMP's workers run without Python, against NumPy."""

import functools

import numpy as np
import pytest
import torch

from torch_erm_kernels import Matrix
from torch_erm_kernels.cpu import by_column, full_pass, threads
from torch_erm_kernels.cpu.losses import SQUARED
from torch_erm_kernels.cpu.rows import as_rows


@pytest.fixture(params=[1, 2, 5])
def team(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)
    monkeypatch.setattr(threads, "usable_cores", lambda: request.param)
    if threads.shares_torchs_threads():
        monkeypatch.setattr(threads, "_helpers", mock_that_fails)
    return request.param


def mock_that_fails(*arguments):
    raise AssertionError("the parts went through Python")


def test_each_part_returns_its_own_result(team):
    z, y = np.random.default_rng(0).standard_normal((2, 1001))
    slopes = np.empty(1001)
    task = functools.partial(full_pass._piecewise_losses, (SQUARED, 0.0), (y, np.ones(1001), z, slopes), None)
    parts = np.split((z - y) ** 2 / 2, [1001 * part // team for part in range(1, team)])
    assert threads.in_threads(task, 1001, 1e9) == pytest.approx([part.sum() for part in parts], rel=1e-13)
    np.testing.assert_allclose(slopes, z - y, rtol=1e-13)


def test_each_part_adds_to_a_sum_of_its_own(team):
    rng = np.random.default_rng(0)
    columns, x, before = rng.standard_normal((2000, 37)), rng.standard_normal(2000), rng.standard_normal(37)
    add = functools.partial(
        by_column.combine, as_rows(Matrix.from_dense(torch.from_numpy(columns))), np.arange(2000), x
    )
    sums = [threads.sum_in_threads(add, before.copy(), 2000, 1e9) for _ in range(20)]
    np.testing.assert_allclose(sums[0], before + x @ columns, rtol=0, atol=1e-11)
    assert all((each == sums[0]).all() for each in sums)
