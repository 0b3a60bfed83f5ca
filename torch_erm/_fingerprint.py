"""What tells one problem from another of the same size, so that stored state can be matched to it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_erm_kernels import LossSpec, Matrix
from torch_erm_kernels.cpu import statistics

from ._loss_checks import probe
from ._objective import Objective

_NO_CODE = -1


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
    ramp = np.linspace(1, 2, n) * objective.host_mass
    targets = np.abs(objective.target_tensor.cpu().numpy() + 0.3)
    sums = (ramp * objective.data.squared_norms).sum(), (ramp[:, None] * np.linspace(1, 2, k) * targets).sum()
    form = objective.examples.loss
    loss = form if isinstance(form, LossSpec) else (_NO_CODE, probe(objective.loss, objective.target_tensor))
    penalty = (objective.penalty.kernel_form() or (_NO_CODE, objective.penalty.strong_convexity))[:2]
    return [float(value) for value in (n, objective.data.width, k, *loss, *penalty, objective.fit_intercept, *sums)]


def _digest(objective: Objective) -> str:
    # In single precision, the shares do not depend on the order in which the weights were summed.
    shares = torch.from_numpy(objective.host_mass / (objective.host_mass.max() or 1.0)).float()[:, None]
    dense = (Matrix.from_dense(tensor.cpu().double()) for tensor in (objective.target_tensor, shares))
    return "".join(f"{statistics.digest(matrix):016x}" for matrix in (objective.data.host_matrix, *dense))
