"""The softmax's Hessian over all classes at once, from a sample of pairs.

It serves where the features are so ill-conditioned that a shared basis fails, and the weights few enough to factor it.
Classes ``a`` and ``b`` are tied by ``Σ_j s_j p_ja p_jb a_j a_jᵀ``, to which only the rows that have both contribute.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_erm_kernels.cpu.gram import add_upper_product, mirror_upper
from torch_erm_kernels.interface import Array

from ..._core._objective import Objective
from ..._support import _arrays
from ...data._blocks import spans_of
from ._class_metric import work_of_a_pass
from ._pair_sample import PairSample

_MOST_UNKNOWNS = 10_000
_BYTES_FOR_AN_ENTRY = 24
_SHARE_OF_MEMORY = 1 / 4
# The calls for one couple of classes take as long as this many multiply-adds.
_WORK_FOR_A_COUPLE = 1e7
_BLOCK = 1 << 19


def work_of_a_joint_fit(objective: Objective, sample: PairSample) -> float:
    """In passes; infinite if it does not fit."""
    k, width = objective.num_outputs, objective.data.width + 1
    if k * width > _MOST_UNKNOWNS or _BYTES_FOR_AN_ENTRY * (k * width) ** 2 > _SHARE_OF_MEMORY * objective.chunk_bytes:
        return math.inf
    lengths = np.diff(sample.offsets)
    couples = objective.ranks.sum(float((lengths * (lengths - 1)).sum())) / 2
    return (couples * width**2 + (k * width) ** 3 / 3 + _WORK_FOR_A_COUPLE * k**2 / 2) / work_of_a_pass(objective)


class JointMetric:
    def __init__(self, objective: Objective, sample: PairSample, chances: Array) -> None:
        k, width = objective.num_outputs, objective.data.width + 1
        shape = objective.num_examples, k
        by_class = scipy.sparse.csr_array((chances, sample.classes, sample.offsets), shape).tocsc()
        hessian = torch.zeros(k, width, k, width, dtype=torch.float64, device="cpu")
        for a, b in itertools.combinations(range(k), 2):
            coupling = _coupling(objective, by_class, a, b)
            hessian[a, :, a] += coupling
            hessian[b, :, b] += coupling
            hessian[a, :, b] = hessian[b, :, a] = -coupling
        hessian = objective.ranks.sum(hessian)
        if not objective.fit_intercept:
            hessian[:, -1] = hessian[:, :, :, -1] = 0
        square, ridge = hessian.view(k * width, -1), objective.penalty.strong_convexity
        # The bias has no penalty, but a class may have no pair, and a shift of all changes nothing.
        square.diagonal().add_(ridge + 1e-30)
        self._lower = torch.from_numpy(_arrays.cholesky(square.numpy())).T

    def solve(self, gradient: Tensor) -> Tensor:
        right = gradient.double()
        right = (right - right.mean(0)).view(-1, 1)
        half = torch.linalg.solve_triangular(self._lower, right, upper=False)
        solution: Tensor = torch.linalg.solve_triangular(self._lower.T, half, upper=True).view_as(gradient)
        return solution.sub_(solution.mean(0)).to(gradient.dtype)


def _coupling(objective: Objective, by_class: scipy.sparse.csc_array, a: int, b: int) -> Tensor:
    own, other = (slice(*by_class.indptr[c : c + 2]) for c in (a, b))
    rows, first, second = np.intersect1d(by_class.indices[own], by_class.indices[other], True, True)
    roots = np.sqrt(objective.host_sample_weight[rows] * by_class.data[own][first] * by_class.data[other][second])
    width = objective.data.width + 1
    upper = torch.zeros(width, width, dtype=torch.float64, device="cpu")
    for span in spans_of(len(rows), _BLOCK // width):
        block = objective.data.block(torch.from_numpy(rows[span].astype(np.int64)), upper.dtype).dense()
        add_upper_product(
            upper, torch.nn.functional.pad(block, (0, 1), value=1.0).mul_(torch.from_numpy(roots[span, None]))
        )
    return mirror_upper(upper)
