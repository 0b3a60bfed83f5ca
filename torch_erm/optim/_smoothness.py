"""The matrix M that bounds a function's curvature, for block coordinate descent."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import _checks


def checked_smoothness(smoothness: Any, like: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return the diagonal of M, and M itself unless that is all there is to it."""
    array, count = _checks.as_floats("smoothness", smoothness), len(like)
    if array.ndim == 0:
        return torch.full_like(like, _checks.real("smoothness", array, positive=True)), None
    if array.shape != (count, count) or count == 1:
        if array.size != count:
            raise ValueError(f"smoothness must be a number, {count} numbers or {count} × {count}, not {array.shape}.")
        return torch.tensor(_checks.non_negative_vector("smoothness", array.reshape(-1))).to(like), None
    _checks.require("smoothness", array, np.isfinite(array), "finite")
    matrix, slack = torch.from_numpy((array + array.T) / 2), 1e-5 * np.abs(array).max()
    if np.abs(array - array.T).max() > slack or torch.linalg.eigvalsh(matrix)[0] < -slack:
        raise ValueError("smoothness must be symmetric and positive semidefinite when it is a matrix.")
    diagonal = matrix.diagonal().clamp(min=0)
    return diagonal.to(like), None if torch.equal(matrix, diagonal.diag()) else matrix.to(like)


def solve_semidefinite(matrix: Tensor, vector: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed or bool((factor.diagonal().square() < 1e-12 * matrix.diagonal()).any()):
        return torch.linalg.pinv(matrix, hermitian=True) @ vector  # type: ignore[no-any-return]
    return torch.cholesky_solve(vector[:, None], factor)[:, 0]
