"""The columns whose weights no penalty holds: their Hessians, and the shortest weights that predict the same."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import torch

from torch_erm_kernels.interface import Array

from .._support import _arrays
from .._support._arrays import Values
from ..data._blocks import spans_of
from ..losses._base import ignores_common_shift
from ._objective import Objective, Start
from ._penalties import Penalty
from ._softmax import curvature_times, joint_hessian
from ._whitening import Whitening

# Their Gram matrix is taken up to this size, unless it is both above the second and mostly singular for want of rows.
MOST_FREE = 3000
_ALWAYS_FEW = 500
# The softmax's has a row for each class and column, and may take this many multiply-adds.
_MOST_JOINT_WORK = 1e11
_PREDICTIONS_AT_A_TIME = 1 << 22
# From this share of the columns, a copy would cost more than the others do.
_MOST = 0.7


def has_few_free(objective: Objective) -> bool:
    return are_few_free(objective.penalty, objective.data.counts.rows, objective.data.width)


def are_few_free(penalty: Penalty, rows: float, width: int) -> bool:
    """Tell whether the unpenalised columns are few enough for their Gram matrix."""
    return _count(penalty, rows, width) <= min(MOST_FREE, max(_ALWAYS_FEW, 2 * rows))


def affords_free_hessian(objective: Objective) -> bool:
    unknowns = (_count(objective.penalty, objective.data.counts.rows, objective.data.width) + 1) * objective.num_outputs
    is_cheap = unknowns <= MOST_FREE and objective.data.counts.rows * unknowns**2 <= _MOST_JOINT_WORK
    return has_few_free(objective) and (is_cheap or not objective.loss.couples_outputs)


def is_underdetermined(objective: Objective) -> bool:
    """Tell whether the shortest optimum has to come from steps that stay in the span of the rows."""
    return objective.has_free_weights and objective.penalty.is_zero and not has_few_free(objective)


def _count(penalty: Penalty, rows: float, width: int) -> int:
    falls, rises = penalty.unbounded_directions(width)
    # Of those with one limit, an optimum needs no more off it than there are rows.
    one_sided = min(int(np.count_nonzero(falls ^ rises)), int(rows))
    return int(np.count_nonzero(falls & rises)) + one_sided


class Columns:
    """At least some columns, and the constant. Arrays over their weights are on the host, with the bias's row last."""

    def __init__(self, objective: Objective, features: Array) -> None:
        width = objective.data.width
        self._is_whole = is_whole = len(features) >= _MOST * width or objective.knows_gram
        self.features = np.arange(width) if is_whole else features
        self.data = objective.data if is_whole else objective.data.columns(objective.own(features))
        self._objective = objective

    def times(self, x: Array) -> Values:
        own = self._objective.own(np.ascontiguousarray(x))
        return self._objective.predict(own[:-1], own[-1], self.data)

    def moments(self, coefficients: Values) -> Array:
        return _arrays.to_host(self.data.moments(_arrays.contiguous(coefficients))).astype(np.float64, copy=False)

    @functools.cached_property
    def sizes(self) -> Array:
        """Each column's root mean square."""
        return np.sqrt(np.append(_arrays.to_host(self._objective.column_squares)[self.features], 1.0))  # type: ignore[no-any-return]

    def whitening(self, curvature: Values | None, places: Array) -> Whitening:
        """For one output's Hessian on these rows. With no curvatures, it is that of least squares."""
        objective = self._objective
        curvatures = objective.sample_weight if curvature is None else curvature

        def bent(change: Values) -> Values:
            change *= curvatures[:, None]
            return change  # type: ignore[no-any-return]

        if curvature is not None or not self._is_whole:
            return self._whitening(self.data.gram(curvatures), places, 1, bent)
        if (key := places.tobytes()) not in objective.whitenings:
            objective.whitenings.clear()
            objective.whitenings[key] = self._whitening(objective.gram, places, 1, bent)
        return objective.whitenings[key]

    def joint_whitening(self, derivative: Values, curvature: Values, places: Array) -> Whitening:
        """For the softmax's Hessian on these entries, which go by output and then by row."""
        objective, k = self._objective, self._objective.num_outputs

        def bent(changes: Values) -> Values:
            parts = (changes[:, first : first + k] for first in range(0, changes.shape[1], k))
            images = [curvature_times(objective, derivative, part) for part in parts]
            return objective.sample_weight[:, None] * _arrays.namespace(changes).concatenate(images, 1)  # type: ignore[no-any-return]

        return self._whitening(joint_hessian(objective, self.data, derivative, curvature, 0.0), places, k, bent)

    def moves_predictions(self, directions: Array, places: Array, outputs: int) -> bool:
        """Tell whether any of these directions changes what is predicted for an example that counts."""
        objective = self._objective
        for span in self._spans(directions, outputs):
            spread = self._spread(directions[:, span], places, outputs)
            changes = self.times(spread).reshape(objective.num_examples, -1, outputs)
            changes = changes - changes[:, :, :1] * (outputs > 1)
            found = _arrays.to_host(objective.mean((changes**2).sum(2)))
            if (found > 1e-12 * ((self.sizes[:, None] * spread) ** 2).sum(0).reshape(-1, outputs).sum(1)).any():
                return True
        return False

    def _whitening(self, gram: Values, places: Array, outputs: int, bent: Callable[[Values], Values]) -> Whitening:
        def product(directions: Array) -> Array:
            images = np.empty(directions.shape)
            for span in self._spans(directions, outputs):
                moments = self.moments(bent(self.times(self._spread(directions[:, span], places, outputs))))
                by_entry = moments.reshape(len(moments), -1, outputs).transpose(2, 0, 1)
                images[:, span] = by_entry.reshape(outputs * len(moments), -1)[places]
            return images

        return Whitening.of(_arrays.to_host(gram)[places].take(places, 1).astype(np.float64, copy=False), product)

    def _spans(self, directions: Array, outputs: int) -> list[slice]:
        return list(spans_of(directions.shape[1], int(_PREDICTIONS_AT_A_TIME / self.data.counts.rows / outputs)))

    def _spread(self, directions: Array, places: Array, outputs: int) -> Array:
        """Return the directions as weights side by side, each with its outputs."""
        rows = len(self.features) + 1
        whole = np.zeros((outputs * rows, directions.shape[1]))
        whole[places] = directions
        return whole.reshape(outputs, rows, -1).transpose(1, 2, 0).reshape(rows, -1)


def shortest(objective: Objective, start: Start, *, may_be_collinear: bool) -> Start | None:
    """Take out of the unpenalised weights whatever changes no prediction. The intercept counts for no length.

    Return ``None`` if there is nothing to take out.
    """
    features = np.flatnonzero(objective.penalty.unbounded_directions(objective.data.width).all(0))
    count, is_shifted = len(features), ignores_common_shift(objective.loss)
    null = _null_space(objective, features) if may_be_collinear and count and has_few_free(objective) else None
    if not count or (null is None and not is_shifted):
        return None
    weight, bias = (_arrays.to_host(part).astype(np.float64) for part in start)
    if null is not None:
        surplus = (null @ (null[:count].T @ torch.from_numpy(weight[features]))).numpy()
        weight[features] -= surplus[:count]
        bias -= surplus[count:].sum(0)
    if is_shifted:
        weight[features] -= weight[features].mean(1, keepdims=True)
        bias -= bias.mean()
    return Start(objective.own(weight), objective.own(bias))


def _null_space(objective: Objective, features: Array) -> torch.Tensor | None:
    """Return the directions that change no prediction, orthonormal in the weights."""
    columns = Columns(objective, features)
    places = np.append(columns.features.searchsorted(features), len(columns.features))
    null = columns.whitening(None, places[: len(features) + objective.fit_intercept]).null
    if not null.shape[1]:
        return None
    upper = torch.linalg.qr(null[: len(features)], mode="r").R
    return torch.linalg.solve_triangular(upper, null, upper=True, left=False)  # type: ignore[no-any-return]
