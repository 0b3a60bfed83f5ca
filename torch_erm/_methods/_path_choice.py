"""Which shortcut suits a problem and its penalties, if any does, and what its folds can share."""

from __future__ import annotations

import enum
import functools

import numpy as np
import torch

from torch_erm_kernels.cpu.gram import BLAS_ADVANTAGE
from torch_erm_kernels.interface import Array

from .._core._objective import Objective
from .._core._penalties import Penalty
from ..data._column_store import BYTES_FOR_AN_ENTRY, ColumnStore
from ..losses._base import is_compiled
from ._costs import Costs
from ._path_method import Shortcut
from .direct._kernel_ridge import RowRidge, row_gram
from .direct._normal_equations import FromSums
from .direct._row_space import ReducedSolver, RowSpace
from .direct._sums import Sums, sums_of
from .direct._tiny import Tiny, is_tiny
from .proximal._screened_path import ColumnPath
from .smooth._batched_folds import Fold, FoldsTogether, Proving

# In iterations, what a general method takes for a first penalty and for each later one. A Gram matrix may cost as much.
_RIDGE_ITERATIONS = 40, 15
_LASSO_ITERATIONS = 12, 2
_OTHER_ITERATIONS = 12, 8
# Features are few if a whole Hessian costs at most this many iterations.
_CHEAP_HESSIAN = 10
# A square matrix has at most this many rows, and takes this many bytes an entry with its copies.
_LARGEST_SQUARE = 6000
_BYTES_FOR_A_SQUARE = 48
# Rows are long if they have this multiple of their number in entries.
_LONG = 4
# Products in float32 pay for a refinement if the matrix has this many rows for each right-hand side.
_ROWS_FOR_A_REFINEMENT = 256


class Kind(enum.Enum):
    FROM_SUMS = enum.auto()
    ROW_RIDGE = enum.auto()
    ROW_SPACE = enum.auto()
    COLUMN_PATH = enum.auto()
    TINY = enum.auto()


def kind_for(objective: Objective, penalties: list[Penalty], fits: int, room: float) -> Kind | None:
    """``fits`` says how often the penalties will be gone through, and ``room`` how many bytes a shortcut may take."""
    data, loss = objective.data, objective.loss
    is_plain = data.on_host and data.ranks.size == 1 and not data.is_half and is_compiled(loss) and loss.is_convex
    if not (room and is_plain) or any(penalty.as_elastic_net() is None for penalty in penalties):
        return None
    costs, (n, d) = Costs.of(objective), data.stored.shape

    def pays(size: int, cost: float, iterations: tuple[int, int]) -> bool:
        budget = costs.iteration * (iterations[0] + iterations[1] * (len(penalties) * fits - 1))
        return cost < budget and size <= _LARGEST_SQUARE and _BYTES_FOR_A_SQUARE * size**2 <= room

    quadratic = sum(penalty.is_quadratic for penalty in penalties)
    is_ridge, by_rows = quadratic == len(penalties), n**2 * (d + n / 2) / BLAS_ADVANTAGE + 8 * n**2
    if not all(each.is_coercive for each in penalties):
        is_cheap = loss.has_constant_curvature and d < n and pays(d, costs.hessian(n), _RIDGE_ITERATIONS)
        return Kind.FROM_SUMS if is_cheap else None
    if loss.has_constant_curvature:
        if is_ridge and by_rows < costs.hessian(n) and pays(n, by_rows, _RIDGE_ITERATIONS):
            return Kind.ROW_RIDGE
        if pays(d, costs.hessian(n), _RIDGE_ITERATIONS if is_ridge else _LASSO_ITERATIONS):
            return Kind.FROM_SUMS
    elif is_ridge and data.counts.entries >= _LONG * n**2 and pays(n, by_rows, _OTHER_ITERATIONS):
        return Kind.ROW_SPACE
    if objective.num_outputs > 1 or BYTES_FOR_AN_ENTRY * data.counts.entries > room:
        return None
    if is_ridge and is_tiny(objective):
        return Kind.TINY
    is_narrow = costs.hessian(n) < _CHEAP_HESSIAN * costs.iteration and not loss.has_constant_curvature
    if is_ridge:
        return Kind.COLUMN_PATH if is_narrow and len(penalties) > 2 and not loss.needs_smoothing else None
    # Copying sparse columns takes whole passes, which one solve earns back only if it gets Hessians too.
    pays_for_copies = not data.is_sparse or is_narrow or len(penalties) * fits > 1
    return Kind.COLUMN_PATH if pays_for_copies and not quadratic and not loss.needs_smoothing else None


class Shortcuts:
    """Builds one kind of shortcut for an objective and for its folds."""

    def __init__(
        self, kind: Kind, objective: Objective, penalties: list[Penalty], fits: int, solve_reduced: ReducedSolver
    ) -> None:
        self._kind = kind
        self._objective = objective
        self._solve_reduced = solve_reduced
        # A difference of sums cannot show a column to be empty, which only matters without a penalty.
        self._subtracts = all(penalty.is_coercive for penalty in penalties)
        self._together: FoldsTogether | None = None
        can_refine = objective.loss.has_constant_curvature and all(
            penalty.strong_convexity and penalty.is_quadratic for penalty in penalties
        )
        right_sides = len(penalties) * fits * objective.num_outputs
        pays = min(objective.data.stored.shape) >= _ROWS_FOR_A_REFINEMENT * right_sides
        self._precision = objective.data.dtype if can_refine and pays else torch.float64

    def expect(self, folds: list[Fold], tol: float) -> None:
        """Learn of the folds that will be asked for, and solve them at once where that pays."""
        is_ridge = all(penalty.is_quadratic for fold in folds for penalty in fold.penalties)
        if self._kind is Kind.COLUMN_PATH and is_ridge and len(folds) > 1 and self._objective.has_compiled_steps:
            self._together = FoldsTogether(self._objective, folds, tol)

    def build(self, fold: Objective, penalties: list[Penalty], counts: Array | None, tol: float) -> Shortcut:
        """``fold`` is the objective with each example counted ``counts`` times."""
        if self._kind is Kind.FROM_SUMS:
            return FromSums(fold, self._sums_of(fold, counts), len(penalties), tol)
        if self._kind is Kind.ROW_RIDGE:
            return RowRidge(fold, self._row_gram, penalties)
        if self._kind is Kind.ROW_SPACE:
            return RowSpace(fold, self._row_gram, penalties, tol, self._solve_reduced)
        if self._kind is Kind.TINY:
            return Tiny(fold, tol)
        if self._together is not None and counts is not None:
            return Proving(fold, penalties, self._together.solutions(counts))
        return ColumnPath(fold, self._store, penalties, tol)

    @functools.cached_property
    def _sums(self) -> Sums:
        return sums_of(self._objective, None, self._precision)

    @functools.cached_property
    def _row_gram(self) -> Array:
        return row_gram(self._objective.data, self._precision)

    @functools.cached_property
    def _store(self) -> ColumnStore:
        return ColumnStore(self._objective.data)

    def _sums_of(self, fold: Objective, counts: Array | None) -> Sums:
        if counts is None:
            return self._sums
        if self._subtracts and counts.max() == 1 and self._objective.host_mass[counts == 0].sum() < 1 / 2:
            return self._sums.without(sums_of(self._objective, np.flatnonzero(counts == 0)))
        return sums_of(fold, np.flatnonzero(counts))
