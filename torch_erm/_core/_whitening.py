"""The inverse of a Gram matrix that may be singular, as accurate as the data behind it allows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.interface import Array

# At a unit diagonal, eigenvalues above the first of these are taken from the matrix, and above each later one from
# products with the data. Below the last, columns repeat each other to 11 digits, and count as collinear.
_LEVELS = (1e-9, 1e-16, 1e-22)

# Multiplies some columns by the matrix, going through the data.
Product = Callable[[Array], Array]


class Whitening(NamedTuple):
    """The matrix is the identity on the columns of ``basis``, and 0 on those of ``null``. Together they span all."""

    basis: Tensor
    null: Tensor

    @classmethod
    def of(cls, gram: Array, product: Product) -> Whitening:
        is_live = gram.diagonal() > 0
        if is_live.all():
            return cls._of_live(gram, product)
        # An empty column gets a direction of its own, so that no other's scale hides its slope.
        units, live = np.eye(len(gram)), np.flatnonzero(is_live)

        def padded(part: Array) -> Array:
            whole = np.zeros((len(gram), part.shape[1]))
            whole[live] = part
            return whole

        basis, null = cls._of_live(gram[live].take(live, 1), lambda part: product(padded(part))[live])
        return cls(
            *map(torch.from_numpy, (padded(basis.numpy()), np.hstack([padded(null.numpy()), units[:, ~is_live]])))
        )

    @classmethod
    def _of_live(cls, gram: Array, product: Product) -> Whitening:
        scales = torch.from_numpy(gram.diagonal() ** -0.5)[:, None]
        scaled = torch.from_numpy(gram) * scales * scales.T
        lower, failed = torch.linalg.cholesky_ex(scaled)
        if not failed:
            inverse = torch.linalg.solve_triangular(lower, torch.ones_like(scales[:, 0]).diag(), upper=False)
            # This sum is at least the inverse of the least eigenvalue.
            if float(inverse.square().sum()) * _LEVELS[0] < 1:
                return cls(inverse.T * scales, scales[:, :0])
        basis, rest = _split(scaled, _LEVELS[0])
        basis, rest = basis * scales, rest * scales
        for level in _LEVELS[1:]:
            if not rest.shape[1]:
                break
            images = torch.from_numpy(product(rest.numpy()))
            shares = basis.T @ images
            # What the basis explains of these directions is the matrix's rounding.
            among, rest = rest.T @ images - shares.T @ shares, rest - basis @ shares
            if float(among.abs().max()) * len(among) < _LEVELS[-1]:
                break
            more, still = _split(among, level)
            basis, rest = torch.cat([basis, rest @ more], 1), rest @ still
        return cls(basis, rest)

    def solve(self, right: Array) -> Array:
        return (self.basis @ self._whitened(right)).numpy()

    def norm(self, gradient: Array) -> float:
        """Return the slope's size in the inverse's metric."""
        return float(torch.linalg.vector_norm(self._whitened(gradient)))

    def reaches(self, gradient: Array, noise: Array) -> bool:
        """Tell whether the slope is, up to this noise in each entry, one that a step could remove."""
        return bool(
            ((self.null.T @ torch.from_numpy(gradient)).abs() <= self.null.T.abs() @ torch.from_numpy(noise)).all()
        )

    def _whitened(self, gradient: Array) -> Tensor:
        return self.basis.T @ torch.from_numpy(gradient)


def _split(matrix: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Return the whitened eigenvectors above the level, and the others."""
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    is_large = values > level
    return vectors[:, is_large] / values[is_large].sqrt(), vectors[:, ~is_large]
