"""The elastic net on a quadratic whose matrix is at hand."""

from __future__ import annotations

import numpy as np

from torch_erm_kernels import Penalty
from torch_erm_kernels.cpu import lasso
from torch_erm_kernels.interface import Array

from .._arrays import cholesky, cholesky_solve

_MOST_ROUNDS = 40
_MOST_DROPS = 4
# Between two solves on the support come this many sweeps, or as many as cost what Python does.
_FEWEST_SWEEPS = 20
_WORK_FOR_A_ROUND = 2_000_000
_WORK_FOR_A_SWEEP = 10_000


def minimise_by_gram(hessian: Array, x: Array, gradient: Array, penalty: Penalty, enough: float) -> Array:
    """Alternate sweeps, which find the support, with exact solves on it, which no conditioning can slow.

    ``x`` is changed in place. Its last entry is the bias, which ``hessian`` leaves out if there is none.
    """
    size = len(hessian)
    penalised = np.arange(size) < len(x) - 1
    free, l1 = x[:size], penalty.l1 * penalised
    gradient = gradient[:size] + penalty.l2 * penalised * free
    sweeps = _FEWEST_SWEEPS + _WORK_FOR_A_ROUND // (size**2 + _WORK_FOR_A_SWEEP)
    for _ in range(_MOST_ROUNDS):
        if lasso.gram_sweeps(hessian, gradient, free, l1, sweeps, enough) <= enough:
            break
        _solve_on_support(hessian, gradient, free, l1)
    return x


def _solve_on_support(hessian: Array, gradient: Array, x: Array, l1: Array) -> None:
    """Head for the minimiser with the present signs, and drop each coordinate that reaches 0 on the way."""
    for _ in range(_MOST_DROPS):
        support = np.flatnonzero((x != 0) | (l1 == 0))
        if not len(support):
            return
        rows, values = hessian[support], x[support]
        step = cholesky_solve(cholesky(rows.take(support, 1)), -gradient[support] - l1[support] * np.sign(values))
        crossing = (step * values < 0) & (l1[support] > 0)
        reach = np.divide(-values, step, out=np.full(len(step), np.inf), where=crossing)
        length = min(float(reach.min()), 1.0)
        x[support] = np.where(reach <= length, 0.0, values + length * step)
        gradient += np.einsum("a,ai->i", x[support] - values, rows)
        if length == 1:
            return
