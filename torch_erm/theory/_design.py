"""The matrix as the theory sees it: weighted, and with a constant column for the intercept."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse.linalg
import torch

from torch_erm_kernels import Matrix, cpu
from torch_erm_kernels.cpu import statistics
from torch_erm_kernels.interface import Array

from .._core._problem import Problem, objective_of

_EXACT_UP_TO = 32
_LANCZOS_TOLERANCE = 1e-3
# Lanczos approaches the largest eigenvalue from below.
_LANCZOS_MARGIN = 1.01


@dataclass(frozen=True)
class Design:
    """Stands for ``A = Diag(row_weights)^½ [X Diag(column_weights)^½, constant^½]``.

    Vectors over the columns have one more entry than X has columns, for the constant.
    """

    matrix: Matrix
    squared_norms: Array
    row_weights: Array
    column_weights: Array | None = None
    constant: float = 0.0

    @classmethod
    def of_rows(cls, problem: Problem, constant: float) -> Design:
        objective = objective_of(problem)
        weights = objective.host_sample_weight * problem.num_examples
        return cls(objective.data.host_matrix, objective.data.squared_norms, weights, constant=constant)

    @classmethod
    def of_columns(cls, problem: Problem, transposed: Matrix) -> Design:
        sample_weight = objective_of(problem).host_sample_weight
        return cls(
            transposed, statistics.row_squares(transposed, sample_weight), np.ones(problem.num_features), sample_weight
        )

    @functools.cached_property
    def norms(self) -> Array:
        """``‖a_j‖²``."""
        norms: Array = self.row_weights * (self.squared_norms + self.constant)
        return norms

    @functools.cached_property
    def column_counts(self) -> Array:
        return self.support(np.ones(self.matrix.shape[0]))

    @functools.cached_property
    def spectral_norm(self) -> float:
        """An upper bound on ``λ_max(AᵀA)``."""
        return self.largest_eigenvalue(np.ones(self.matrix.shape[0]))

    def squares(self, factors: Array) -> Array:
        """Return ``Σ_i factors[i] A[j, i]²`` for each row."""
        weighted = factors[:-1] if self.column_weights is None else factors[:-1] * self.column_weights
        sums: Array = statistics.row_squares(self.matrix, weighted) + factors[-1] * self.constant
        return self.row_weights * sums

    def support(self, values: Array) -> Array:
        """Return the sum of ``values`` over the rows where each column is not zero."""
        return np.append(statistics.column_support(self.matrix, values), values.sum())

    def largest_eigenvalue(self, factors: Array) -> float:
        """Return an upper bound on ``λ_max(Aᵀ Diag(factors) A)``."""
        trace = float((factors * self.norms).sum())
        if trace == 0:
            return 0.0
        width = self.matrix.shape[1] + 1
        rows = torch.from_numpy(factors * self.row_weights / trace)[:, None]
        columns = np.ones(width - 1) if self.column_weights is None else self.column_weights
        scales = torch.from_numpy(np.sqrt(np.append(columns, self.constant)))[:, None]

        def multiply(vectors: Array) -> Array:
            scaled = scales * torch.from_numpy(vectors.reshape(width, -1))
            images = rows * (cpu.gather(self.matrix, scaled[:-1].contiguous()) + scaled[-1])
            return (scales * torch.cat([cpu.scatter(self.matrix, images), images.sum(0, keepdim=True)])).numpy()

        if width <= _EXACT_UP_TO:
            gram = np.hstack([multiply(unit) for unit in np.eye(width)])
            return trace * float(np.linalg.eigvalsh(gram)[-1]) * (1 + 1e-12)
        operator = scipy.sparse.linalg.LinearOperator((width, width), multiply, dtype=np.float64)
        start = np.random.default_rng(0).standard_normal(width)
        try:
            found = scipy.sparse.linalg.eigsh(operator, 1, v0=start, ncv=12, tol=_LANCZOS_TOLERANCE, maxiter=50)[0]
        except scipy.sparse.linalg.ArpackError:
            return trace
        return trace * min(1.0, _LANCZOS_MARGIN * float(found[0]))
