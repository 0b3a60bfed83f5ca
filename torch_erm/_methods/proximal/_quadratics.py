"""The quadratics on which coordinate descent runs. Points are outputs × features."""

from __future__ import annotations

import numpy as np
import torch

from torch_erm_kernels.cpu.rows import Rows
from torch_erm_kernels.interface import Array

from ..._support import _arrays
from .._curvature import positive_spreads

# A weight's part in a sweep beside its entries, in multiply-adds.
_WORK_FOR_A_WEIGHT = 40


class Quadratic:
    """The point and the kernel's state lie side by side in ``both``, so that they are extrapolated as one.

    It is built from points and gradients that end in the biases, and keeps those at their best for the weights.
    """

    matrices: tuple[Array | None, tuple[Rows, Array, Array, Array] | None]
    diagonals: Array
    sweep_cost: float

    def __init__(self, x: Array, gradient: Array, means: Array, inverse: Array, state: Array | None = None) -> None:
        """``means`` regresses each weight's column on the biases', and ``inverse`` is that of the biases' Hessian."""
        width = means.shape[2]
        self._means = means
        self._start = x[:, :width]
        self._bias = x[:, width:] - (inverse * gradient[:, None, width:]).sum(2)
        self._gradient = gradient[:, :width] - (means * gradient[:, width:, None]).sum(1)
        self.both = np.concatenate([self._start.ravel(), (self._gradient if state is None else state).ravel()])
        self.x = self.both[: self._start.size].reshape(len(x), width)
        self.state = self.both[self._start.size :].reshape(len(x), -1)

    def with_biases(self) -> Array:
        return np.hstack([self.x, self._bias - (self._means * (self.x - self._start)[:, None]).sum(2)])

    def rise(self, guess: Array) -> float:
        """Return the quadratic's, on the way to another point with its state."""
        raise NotImplementedError


class OnHessians(Quadratic):
    """The first ``width`` entries of a point are weights. There is a Hessian for each output, or one for all."""

    def __init__(self, hessians: Array, width: int, x: Array, gradient: Array) -> None:
        whole = torch.from_numpy(hessians)
        # The softmax's biases are flat along their common shift.
        inverse = torch.linalg.pinv(whole[:, width:, width:], rtol=1e-11, hermitian=True)
        means = inverse @ whole[:, width:, :width]
        super().__init__(x, gradient, means.numpy(), inverse.numpy())
        self.hessians = (whole[:, :width, :width] - whole[:, :width, width:] @ means).contiguous().numpy()
        spreads, squares = (np.einsum("hii->hi", each[:, :width, :width]) for each in (self.hessians, hessians))
        spreads[:] = positive_spreads(spreads, squares)
        self.matrices = self.hessians, None
        self.diagonals = spreads.copy()
        self.sweep_cost = self.x.size * (width / 4 + _WORK_FOR_A_WEIGHT)

    def rise(self, guess: Array) -> float:
        size = self.x.size
        return _arrays.dot(guess[:size] - self.both[:size], guess[size:] + self.both[size:]) / 2

    def at(self, moved: Array) -> Array:
        """Return another point with its state."""
        change = torch.from_numpy(moved - self.x).view(len(self.hessians), -1, moved.shape[1])
        state = self.state.ravel() + (change @ torch.from_numpy(self.hessians)).numpy().ravel()
        return np.concatenate([moved.ravel(), state])


class OnColumns(Quadratic):
    """``moments`` has the sums of the columns and of their squares, under each row of ``curvature``.

    ``entries`` counts those of the columns. The state is the change in each example's derivative, and last their sum.
    """

    def __init__(
        self, copies: Rows, entries: int, curvature: Array, moments: Array, has_bias: bool, x: Array, gradient: Array
    ) -> None:
        sums, squares = moments
        inverse = has_bias / curvature.sum(1, keepdims=True)
        means = sums * inverse
        super().__init__(x, gradient, means[:, None], inverse[:, None], np.zeros((len(x), curvature.shape[1] + 1)))
        self.columns = copies, curvature, means, self._gradient
        self.matrices = None, self.columns
        self.diagonals = positive_spreads(squares - means * sums, squares)
        self.sweep_cost = 2 * len(x) * entries + _WORK_FOR_A_WEIGHT * self.x.size
        self._prices = np.hstack([1 / (curvature + (curvature == 0)), -inverse])

    def rise(self, guess: Array) -> float:
        size = self.x.size
        state = guess[size:].reshape(self.state.shape)
        of_squares = _arrays.dot(self._prices * (state - self.state), state + self.state) / 2
        return _arrays.dot(self._gradient.ravel(), guess[:size] - self.both[:size]) + of_squares
