"""The variables in which a solve works: without empty columns, and with centred columns and targets.

That changes no value of the objective. Scaling needs no such change, as every method divides by the columns' sizes.
"""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.cpu import columns, statistics
from torch_erm_kernels.interface import Array

from .._core._objective import Objective, Start
from .._core._penalties import Penalty
from .._methods._costs import Costs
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
# A Hessian that costs so few iterations is always taken.
_CHEAP = 3
_FEW_EXAMPLES = 100
# Those may overstate the spread by this factor.
_LEEWAY = 4


@dataclass(frozen=True)
class View:
    """``objective`` has the columns ``features``, less ``centres``, and the targets less ``level``."""

    objective: Objective
    width: int
    features: Array | None = None
    centres: Array | None = None
    level: Array | None = None

    @classmethod
    def identity(cls, objective: Objective) -> View:
        return cls(objective, objective.data.width)

    @classmethod
    def narrowed(cls, objective: Objective, features: Array | None) -> View:
        """``features`` comes from ``features_that_occur``."""
        return cls(_narrowed(objective, features), objective.data.width, features)

    def centred(self, *, only_if_needed: bool) -> View:
        """Small offsets can be left to a method that undoes them itself."""
        if not self.objective.fit_intercept:
            return self
        centred, centres = _with_centred_columns(self.objective, only_if_needed)
        levelled, level = _with_centred_targets(centred)
        return View(levelled, self.width, self.features, centres, level)

    def showing(self, objective: Objective) -> View:
        """Return the view of an objective on the same variables."""
        return View(objective, self.width, self.features, self.centres, self.level)

    def own_penalty(self, penalty: Penalty) -> Penalty:
        return penalty if self.features is None else penalty.restricted(self.features)

    @property
    def shifts_bias(self) -> bool:
        return self.centres is not None or self.level is not None

    @property
    def name(self) -> str:
        """Tells views apart, for stored state. It is empty for the user's own variables."""
        parts = [part.tobytes() for part in (self.features, self.centres, self.level) if part is not None]
        return hashlib.sha256(b"".join(parts)).hexdigest() if parts else ""

    def kept(self, weight: Tensor) -> Tensor:
        """Return the rows of a user's weight, features × outputs, that the view has."""
        return weight if self.features is None else weight[torch.from_numpy(self.features).to(weight.device)]

    def widened(self, weight: _arrays.Values) -> _arrays.Values:
        """Return a copy of the view's weight as the user gets it: outputs × features."""
        if self.features is None:
            return _arrays.copy(weight.T)
        rows = _arrays.to_host(weight.T)
        # NumPy's zeros take no memory until they are written to.
        wide = np.zeros((len(rows), self.width), dtype=rows.dtype)
        wide[:, self.features] = rows
        return wide

    def users_bias(self, start: Start) -> _arrays.Values:
        return self._shifted(start, -1)

    def own_bias(self, start: Start) -> _arrays.Values:
        """The inverse of ``users_bias``, up to one rounding of the result."""
        return self._shifted(start, 1)

    def _shifted(self, start: Start, sign: int) -> _arrays.Values:
        if not self.shifts_bias:
            return start.bias
        weight, bias = (_arrays.to_host(part).astype(np.float64, copy=False) for part in start)
        terms = [bias[None]] if self.level is None else [bias[None], -sign * self.level[None]]
        if self.centres is not None:
            # Products of halves are exact, and so is fsum, however much cancels.
            used = (self.centres != 0) & weight.any(1)
            terms += [sign * x * w for x in _halves(self.centres[used, None]) for w in _halves(weight[used])]
        shifted = np.array([math.fsum(column) for column in np.concatenate(terms).T.tolist()])
        return _arrays.like(start.bias, shifted)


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


def _narrowed(objective: Objective, features: Array | None) -> Objective:
    if features is None:
        return objective
    data, matrix = objective.data, objective.data.matrix
    if matrix.values.is_cpu:
        matrix = columns.narrowed(matrix, features)
    else:
        assert matrix.indices is not None
        indices = torch.searchsorted(_arrays.upload(features, matrix.values), matrix.indices.long())
        matrix = matrix._replace(indices=indices.to(matrix.indices.dtype), shape=(matrix.shape[0], len(features)))
    penalty = objective.penalty.restricted(objective.own(features))
    return objective.but(data=Operator.of(matrix, data.squared_norms, data.ranks, data.backend_name), penalty=penalty)


def _with_centred_columns(objective: Objective, only_if_needed: bool) -> tuple[Objective, Array | None]:
    data = objective.data
    # Only on the CPU are the centres taken off as the entries are read. Elsewhere they cost a copy.
    needs_copy = not data.stored.values.is_cpu or data.backend_name == "triton"
    is_optional = needs_copy or objective.room is not None or only_if_needed
    centres = centres_for(data, objective.host_mass, objective.mean_squared_norm, only_if_needed=is_optional)
    if centres is None:
        return objective, None
    matrix = data.stored._replace(centres=_arrays.upload(centres, objective.mass_tensor))
    if needs_copy:
        matrix = matrix.written_out()
    is_compiled = matrix.values.is_cpu and not data.is_half
    squared_norms = statistics.row_squares(matrix) if is_compiled else _in_place.row_squares(matrix)
    return objective.but(data=Operator.of(matrix, squared_norms, data.ranks, data.backend_name)), centres


def undoes_small_offsets(objective: Objective, method: str) -> bool:
    """Tell whether the solve will rest on whole Hessians, to which an offset makes no difference short of rounding."""
    loss, costs = objective.loss, Costs.of(objective)
    is_plain = objective.penalty.is_quadratic and not loss.needs_smoothing and objective.data.on_host
    return method in ("auto", "newton") and is_plain and costs.hessian(costs.first_rows) < _CHEAP * costs.iteration


def _with_centred_targets(objective: Objective) -> tuple[Objective, Array | None]:
    if not depends_on_residual(objective.loss):
        return objective, None
    if not _may_have_far_targets(objective):
        return objective, None
    level = objective.best_constant()
    residuals = objective.targets - level
    if not objective.target_size > _FAR_TARGETS * math.sqrt(objective.mean_product(residuals, residuals)):
        return objective, None
    size = max(objective.ranks.gather(float((abs(residuals) * (objective.mass > 0)[:, None]).max())))
    centred = objective.with_targets(_arrays.as_tensor(residuals)).but(target_size=size)
    return centred, _arrays.to_host(level).astype(np.float64)


def _may_have_far_targets(objective: Objective) -> bool:
    """Judge by a few examples, which spares a table of all targets."""
    span = slice(None, None, max(1, objective.num_examples // _FEW_EXAMPLES))
    few = _arrays.to_host(objective.coded_targets.stored[span])[objective.host_mass[span] > 0]
    spread = float(abs(few - few[:1]).mean()) if len(few) else 0.0
    return objective.ranks.any(_LEEWAY * objective.target_size > _FAR_TARGETS * spread)
