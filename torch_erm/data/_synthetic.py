"""Generated data with a chosen spread of row norms."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from torch_erm_kernels.interface import Array

from .._support import _checks

_DEGREES_OF_FREEDOM = {"chisq1": 1, "chisq10": 10, "chisq100": 100}


def make_uneven_rows(
    num_examples: int, num_features: int, *, density: float = 0.1, norms: str = "chisq1", seed: int | None = None
) -> tuple[Any, Array]:
    """Generate a two-class problem on which importance sampling matters. Return SciPy CSR rows and labels of ±1.

    Each of the ``num_features`` gets a random density, with mean ``density``, and normal values. The rows are rescaled
    so that their squared norms follow ``norms``: ``"uniform"`` on (0, 2), ``"chisq1"``, ``"chisq10"``, ``"chisq100"``,
    or ``"extreme"`` (1000 for the first row and 1 for the others). Labels are the signs of a noisy linear function.
    """
    n, d = _checks.integer("num_examples", num_examples), _checks.integer("num_features", num_features)
    _checks.choice("norms", norms, ["uniform", "extreme", *_DEGREES_OF_FREEDOM])
    if _checks.real("density", density, positive=True) > 1:
        raise ValueError(f"density must be at most 1, got {density}.")
    rng = np.random.default_rng(_checks.seed_or_default(seed))
    spread = min(density, 1 - density)
    densities = rng.uniform(density - spread, density + spread, d)
    blocks = np.diff([*range(0, n, max(1, 2**22 // d)), n])
    X = scipy.sparse.vstack([scipy.sparse.csr_matrix(rng.random((rows, d)) < densities) for rows in blocks], "csr")
    X.data = rng.standard_normal(X.nnz)

    if norms == "extreme":
        wanted = np.r_[1000.0, np.ones(n - 1)]
    else:
        wanted = rng.uniform(0, 2, n) if norms == "uniform" else rng.chisquare(_DEGREES_OF_FREEDOM[norms], n)
    found = X.power(2) @ np.ones(d)
    X.data *= np.repeat(np.sqrt(wanted / np.where(found > 0, found, 1)), np.diff(X.indptr))
    noisy = X @ rng.standard_normal(d) + 0.5 * rng.standard_normal(n)
    return X, np.where(noisy > 0, 1.0, -1.0)
