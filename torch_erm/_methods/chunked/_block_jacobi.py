"""The block Jacobi preconditioner of a softmax: each class's own Hessian, from a sample of pairs.

Class ``c`` has ``Σ_j s_j p_jc (1 - p_jc) a_j a_jᵀ + λ``, to which only the rows that have a pair with it contribute.
Subsampled Newton takes it once conjugate gradients in the shared metric have cost as much as these factors would.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_erm_kernels.cpu import dense
from torch_erm_kernels.cpu.gram import add_upper_product
from torch_erm_kernels.cpu.threads import in_threads
from torch_erm_kernels.interface import Array

from ..._core._objective import Objective
from ..._support import _arrays
from ...data._blocks import spans_of
from ._class_metric import work_of_a_pass
from ._pair_sample import PairSample

_SHARE_OF_MEMORY = 1 / 4
# The calls for one class take as long as this many multiply-adds.
_WORK_FOR_A_CLASS = 1e7
# In roundings of a Hessian's diagonal, what is added to it.
_ROUNDINGS = 10
_BLOCK = 1 << 19


def work_of_blocks(objective: Objective, sample: PairSample) -> float:
    """In passes; infinite if they do not fit."""
    k, width = objective.num_outputs, objective.data.width + 1
    if k * width**2 * sample.logits.itemsize > _SHARE_OF_MEMORY * objective.chunk_bytes:
        return math.inf
    rows = objective.ranks.sum(float(len(sample.classes)))
    return (rows * width**2 / 2 + k * (width**3 + _WORK_FOR_A_CLASS)) / work_of_a_pass(objective)


class BlockJacobi:
    """``curvatures`` are the pairs', times their sample weights."""

    def __init__(self, objective: Objective, sample: PairSample, curvatures: Array) -> None:
        k, width = objective.num_outputs, objective.data.width + 1
        shape = objective.num_examples, k
        by_class = scipy.sparse.csr_array((curvatures, sample.classes, sample.offsets), shape).tocsc()
        self._uppers = np.empty((k, width, width), curvatures.dtype)
        for c, upper in enumerate(self._uppers):
            own = slice(*by_class.indptr[c : c + 2])
            upper[:] = _arrays.cholesky(_hessian(objective, by_class.indices[own], by_class.data[own]))

    def solve(self, gradient: Tensor) -> Tensor:
        solution = gradient.clone(memory_format=torch.contiguous_format)
        task = functools.partial(dense.cholesky_solve_each, self._uppers, solution.numpy())
        in_threads(task, len(solution), self._uppers.size)
        return solution


def _hessian(objective: Objective, rows: Array, curvatures: Array) -> Array:
    """Return its upper triangle. A sample of these rows would miss rare features, and cost many more sweeps."""
    data, ridge = objective.data, objective.penalty.strong_convexity
    index, roots = torch.from_numpy(rows.astype(np.int64)), np.sqrt(curvatures)
    total = torch.from_numpy(np.zeros((data.width + 1, data.width + 1), curvatures.dtype))
    for span in spans_of(len(index), _BLOCK // len(total)):
        block, own = total.new_empty(len(index[span]), len(total)), torch.from_numpy(roots[span, None])
        torch.mul(data.block(index[span], total.dtype).dense(), own, out=block[:, :-1])
        block[:, -1:] = own * objective.fit_intercept
        add_upper_product(total, block)
    hessian = objective.ranks.sum(total).numpy()
    # The bias has no penalty, but a class may have no pair.
    _arrays.diagonal_of(hessian)[:] = hessian.diagonal() * (1 + _ROUNDINGS * np.finfo(hessian.dtype).eps) + ridge
    return hessian
