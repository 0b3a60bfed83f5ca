"""Solves with one positive semidefinite matrix, plus any multiple of the identity."""

from __future__ import annotations

import torch

from torch_erm_kernels.interface import Array

from ..._support import _arrays

# From this many shifts, one set of eigenvectors costs less than a Cholesky factor for each.
_MANY_SHIFTS = 20


class Shifted:
    def __init__(self, matrix: Array, shifts: int) -> None:
        self._matrix = matrix
        self._spectrum = torch.linalg.eigh(torch.from_numpy(matrix)) if shifts >= _MANY_SHIFTS else None
        self._factor: tuple[float, Array] | None = None

    def solve(self, shift: float, right: Array) -> Array:
        if self._spectrum is not None:
            values, vectors = self._spectrum
            rotated = (vectors.T @ torch.from_numpy(right)).div_(values.clamp(min=0)[:, None] + shift)
            return (vectors @ rotated).numpy()  # type: ignore[no-any-return]
        if self._factor is None or self._factor[0] != shift:
            shifted = self._matrix.copy()
            _arrays.diagonal_of(shifted)[:] = shifted.diagonal().clip(min=0) + shift
            self._factor = shift, _arrays.cholesky(shifted)
        upper = self._factor[1]
        if right.shape[1] == 1:
            return _arrays.cholesky_solve(upper, right[:, 0])[:, None]
        return torch.cholesky_solve(torch.from_numpy(right), torch.from_numpy(upper.T)).contiguous().numpy()
