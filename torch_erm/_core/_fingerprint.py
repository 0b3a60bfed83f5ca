"""What tells one problem from another of the same size, so that stored state can be matched to it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import LossSpec, Matrix
from torch_erm_kernels.cpu import statistics

from ..data._blocks import SparseBlock, spans_of
from ..losses._base import kernel_form
from ..losses._claims import probe
from ._objective import Objective

_NO_CODE = -1
# Entries that are read at a time.
_BLOCK = 1 << 18


class Fingerprint(NamedTuple):
    """The settings with two sums over the data, and a digest of every entry. Format version 1 has no digest."""

    numbers: list[float]
    digest: str | None = None

    @classmethod
    def of(cls, objective: Objective) -> Fingerprint:
        return cls(_numbers(objective), _digest(objective))

    def matches(self, objective: Objective) -> bool:
        own = _numbers(objective)
        if len(own) != len(self.numbers):
            return False
        is_close = all(math.isclose(*pair, rel_tol=1e-9) for pair in zip(self.numbers, own, strict=True))
        return is_close and (self.digest is None or self.digest == _digest(objective))


def _numbers(objective: Objective) -> list[float]:
    n, k = objective.num_examples, objective.num_outputs
    ramp = np.linspace(1, 2, n) * objective.host_sample_weight
    parts = (ramp[span, None] * np.linspace(1, 2, k) * np.abs(rows.numpy() + 0.3) for span, rows in _targets(objective))
    sums = (ramp * objective.data.squared_norms).sum(), sum(part.sum() for part in parts)
    form = kernel_form(objective.loss)
    loss = form if isinstance(form, LossSpec) else (_NO_CODE, probe(objective.loss, objective.target_tensor))
    penalty = (objective.penalty.kernel_form() or (_NO_CODE, objective.penalty.strong_convexity))[:2]
    return [float(value) for value in (n, objective.data.width, k, *loss, *penalty, objective.fit_intercept, *sums)]


def _digest(objective: Objective) -> str:
    # In single precision, the shares do not depend on the order in which the weights were summed.
    shares = torch.from_numpy(objective.host_sample_weight / (objective.host_sample_weight.max() or 1.0)).float()[
        :, None
    ]
    sums = (
        sum(statistics.digest(matrix, span.start) for span, matrix in _rows(objective)),
        sum(statistics.digest(Matrix.from_dense(rows), span.start) for span, rows in _targets(objective)),
        statistics.digest(Matrix.from_dense(shares.double())),
        *(() if objective.offset is None else [statistics.digest(Matrix.from_dense(objective.offset.cpu().double()))]),
    )
    return "".join(f"{total % 2**64:016x}" for total in sums) + objective.penalty.digest()


def _rows(objective: Objective) -> Iterator[tuple[slice, Matrix]]:
    data, n = objective.data, objective.num_examples
    for span in spans_of(n, _BLOCK * n // max(data.stored.values.numel(), 1)):
        block = data.block(span, data.dtype)
        yield span, (block.matrix if isinstance(block, SparseBlock) else Matrix.from_dense(block.rows)).to("cpu")


def _targets(objective: Objective) -> Iterator[tuple[slice, Tensor]]:
    for span in spans_of(objective.num_examples, _BLOCK // objective.num_outputs):
        yield span, objective.coded_targets.rows(span, objective.sample_weight_tensor.dtype).cpu().double()
