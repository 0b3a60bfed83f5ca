"""Presolve: changes of variables that leave every value of the objective, and every dual value, as it is.

Scaling needs no such change, as every method divides by the columns' sizes.
"""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Iterable

import numpy as np
import torch

from torch_erm_kernels.cpu import columns, statistics
from torch_erm_kernels.interface import Array

from .._core._objective import Objective, Start
from .._core._penalties import Penalty
from .._support import _arrays
from ..data import _in_place
from ..data._centres import centres_for
from ..data._operator import Operator
from ..losses._base import depends_on_residual

# Empty columns are dropped once at most this share occurs. That renumbers sparse entries, but copies dense ones.
_SPARSE_SHARE = 2 / 3
_DENSE_SHARE = 1 / 2
# Targets are centred once their size is this many times their spread.
_FAR_TARGETS = 1e3
# That is first judged on a few examples, which may overstate the spread by this factor.
_FEW_EXAMPLES = 100
_LEEWAY = 4


class Transform:
    """By default the variables stay as they are.

    Attributes:
        objective: In the new variables.
        parameters: The arrays that define the change.
    """

    name: str
    objective: Objective
    parameters: tuple[Array, ...] = ()

    def forward(self, start: Start) -> Start:
        return start

    def backward(self, start: Start) -> Start:
        return start


class MoveToHost(Transform):
    name = "move_to_host"

    def __init__(self, objective: Objective) -> None:
        self.objective = objective.on_the_host()


class DropEmptyColumns(Transform):
    """``features`` are the columns that are kept."""

    name = "drop_empty_columns"

    def __init__(self, objective: Objective, features: Array) -> None:
        self.objective = _narrowed(objective, features)
        self.parameters = (features,)
        self._features = features
        self._width = objective.data.width

    def forward(self, start: Start) -> Start:
        return start._replace(weight=start.weight[_arrays.like(start.weight, self._features)])

    def backward(self, start: Start) -> Start:
        rows = _arrays.to_host(start.weight.T)
        # NumPy's zeros take no memory until they are written to.
        wide = np.zeros((len(rows), self._width), dtype=rows.dtype)
        wide[:, self._features] = rows
        return start._replace(weight=wide.T)


class Centre(Transform):
    """Takes ``centres`` off the columns and ``level`` off the targets, which moves only the bias."""

    name = "centre"

    def __init__(self, objective: Objective, centres: Array | None, level: Array | None) -> None:
        self.objective = objective
        self.parameters = tuple(part for part in (centres, level) if part is not None)
        self._centres = centres
        self._level = level

    @classmethod
    def of(cls, objective: Objective, *, only_if_far: bool) -> Centre | None:
        objective, centres = _with_centred_columns(objective, only_if_far)
        objective, level = _with_centred_targets(objective)
        return None if centres is None and level is None else cls(objective, centres, level)

    def forward(self, start: Start) -> Start:
        return self._shifted(start, 1)

    def backward(self, start: Start) -> Start:
        return self._shifted(start, -1)

    def _shifted(self, start: Start, sign: int) -> Start:
        weight, bias = (_arrays.to_host(part).astype(np.float64, copy=False) for part in start)
        terms = [bias[None]] if self._level is None else [bias[None], -sign * self._level[None]]
        if self._centres is not None:
            # Products of halves are exact, and so is fsum, however much cancels.
            used = (self._centres != 0) & weight.any(1)
            terms += [sign * x * w for x in _halves(self._centres[used, None]) for w in _halves(weight[used])]
        shifted = np.array([math.fsum(column) for column in np.concatenate(terms).T.tolist()])
        return start._replace(bias=self.objective.own(shifted))


class Presolved:
    """An objective after the transforms that a plan names. Any that finds nothing to do is left out.

    ``features`` comes from ``features_that_occur``.
    """

    def __init__(self, objective: Objective, names: Iterable[str], features: Array | None) -> None:
        self.width = objective.data.width
        self.features = features
        self.transforms: list[Transform] = []
        for name in names:
            if (transform := self._transform(name, objective)) is not None:
                self.transforms.append(transform)
                objective = transform.objective
        self.objective = objective
        self.route = [transform.name for transform in self.transforms]

    @functools.cached_property
    def digest(self) -> str:
        """Tells one set of variables from another, for stored state. It is empty for the user's own."""
        parts = [part.tobytes() for transform in self.transforms for part in transform.parameters]
        return hashlib.sha256(b"".join(parts)).hexdigest() if parts else ""

    def forward(self, start: Start) -> Start:
        """From the user's variables, in any kind of array. The result may share memory."""
        for transform in self.transforms:
            start = transform.forward(start)
        return self.objective.own_start(start)

    def backward(self, start: Start) -> Start:
        """The inverse of ``forward``, up to one rounding of the bias."""
        for transform in reversed(self.transforms):
            start = transform.backward(start)
        return start

    def _transform(self, name: str, objective: Objective) -> Transform | None:
        if name == "move_to_host":
            return MoveToHost(objective)
        if name == "drop_empty_columns":
            return None if self.features is None else DropEmptyColumns(objective, self.features)
        return Centre.of(objective, only_if_far={"centre": False, "centre_if_far": True}[name])


def restricted(penalties: list[Penalty], features: Array | None) -> list[Penalty]:
    """Return the penalties on the features that are kept."""
    return penalties if features is None else [penalty.restricted(features) for penalty in penalties]


def _halves(values: Array) -> tuple[Array, Array]:
    """Split numbers into two parts of at most 26 bits each."""
    scaled = values * (2.0**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high


def features_that_occur(objective: Objective) -> Array | None:
    """Return the columns that are not empty on every rank, or ``None`` if they are most of them."""
    # A box may keep an empty column's weight from 0. All ranks have the same.
    if not objective.penalty.allows_zero:
        return None
    found = objective.ranks.gather(_own_features(objective.data))
    parts = [part for part in found if part is not None]
    if len(parts) < len(found):
        return None
    features = parts[0] if len(parts) == 1 else np.unique(np.concatenate(parts))
    # The methods need a column, even if it is empty.
    return features if len(features) else np.zeros(1, dtype=np.int64)


def _own_features(data: Operator) -> Array | None:
    matrix = data.stored
    most = int(data.width * (_SPARSE_SHARE if data.is_sparse else _DENSE_SHARE))
    if matrix.values.is_cpu and not data.is_half:
        return columns.occurring_columns(matrix, most)
    if matrix.indices is None:
        return None
    found = matrix.indices.unique()
    return _arrays.to_host(found).astype(np.int64) if len(found) <= most else None


def _narrowed(objective: Objective, features: Array) -> Objective:
    data, matrix = objective.data, objective.data.matrix
    if matrix.values.is_cpu:
        matrix = columns.narrowed(matrix, features)
    else:
        assert matrix.indices is not None
        indices = torch.searchsorted(_arrays.upload(features, matrix.values), matrix.indices.long())
        matrix = matrix._replace(indices=indices.to(matrix.indices.dtype), shape=(matrix.shape[0], len(features)))
    penalty = objective.penalty.restricted(objective.own(features))
    return objective.replace(
        data=Operator.of(matrix, data.squared_norms, data.ranks, data.backend_name), penalty=penalty
    )


def _with_centred_columns(objective: Objective, only_if_far: bool) -> tuple[Objective, Array | None]:
    data = objective.data
    centres = centres_for(data, objective.host_sample_weight, objective.mean_squared_norm, only_if_needed=only_if_far)
    if centres is None:
        return objective, None
    matrix = data.stored._replace(centres=_arrays.upload(centres, objective.sample_weight_tensor))
    # Only on the CPU are the centres taken off as the entries are read.
    if not matrix.values.is_cpu or data.backend_name == "triton":
        matrix = matrix.written_out()
    is_compiled = matrix.values.is_cpu and not data.is_half
    squared_norms = statistics.row_squares(matrix) if is_compiled else _in_place.row_squares(matrix)
    return objective.replace(data=Operator.of(matrix, squared_norms, data.ranks, data.backend_name)), centres


def _with_centred_targets(objective: Objective) -> tuple[Objective, Array | None]:
    if not depends_on_residual(objective.loss):
        return objective, None
    if not _may_have_far_targets(objective):
        return objective, None
    level = objective.best_constant()
    residuals = objective.targets - level
    if not objective.target_size > _FAR_TARGETS * math.sqrt(objective.mean_product(residuals, residuals)):
        return objective, None
    size = max(objective.ranks.gather(float((abs(residuals) * (objective.sample_weight > 0)[:, None]).max())))
    centred = objective.with_targets(_arrays.as_tensor(residuals)).replace(target_size=size)
    return centred, _arrays.to_host(level).astype(np.float64)


def _may_have_far_targets(objective: Objective) -> bool:
    """Judge by a few examples, which spares a table of all targets."""
    span = slice(None, None, max(1, objective.num_examples // _FEW_EXAMPLES))
    few = _arrays.to_host(objective.coded_targets.stored[span])[objective.host_sample_weight[span] > 0]
    spread = float(abs(few - few[:1]).mean()) if len(few) else 0.0
    return objective.ranks.any(_LEEWAY * objective.target_size > _FAR_TARGETS * spread)
