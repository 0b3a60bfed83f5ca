"""What each of the plan's names for a method stands for."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import torch

from torch_erm_kernels.interface import Array

from .._core._objective import Objective, Start
from .._core._penalties import Penalty
from .._core._problem import Problem, restated
from .._core._sums import Sums, sums_of
from .._methods._interface import Method
from .._methods._path_method import PathMethod
from .._methods._per_output import PerOutput
from .._methods.chunked._lbfgs import ChunkedLBFGS
from .._methods.chunked._proximal_newton import ChunkedProximalNewton
from .._methods.chunked._subsampled_newton import SubsampledNewton
from .._methods.direct._kernel_ridge import KernelRidge, row_gram
from .._methods.direct._normal_equations import NormalEquations
from .._methods.direct._row_space import ReducedSolver, RowSpace
from .._methods.direct._tiny import TinyDualAscent, TinyNewton
from .._methods.nonsmooth._interior_point import InteriorPoint
from .._methods.proximal._screened_path import ScreenedPath
from .._methods.proximal._working_set_newton import WorkingSetNewton
from .._methods.smooth._lbfgs import PreconditionedLBFGS
from ..data._column_store import ColumnStore
from ..optim._as_methods import DualEpochs, DualFreeEpochs, Epochs, parameters_at
from ..optim._block_descent import BlockCoordinateDescent
from ..optim._dfsdca import DFSDCA
from ..optim._sdca import SDCA
from ..samplers._adaptive import AdaptiveSampler
from ._plan import CHUNKED_METHODS, OPTIMIZERS, Plan
from ._settings import Settings

# Products in float32 pay for a refinement if the matrix has this many rows for each right-hand side.
_ROWS_FOR_A_REFINEMENT = 256

# Takes the objective, the start, tol and the seed.
_Constructor = Callable[[Objective, Start, float, int], Method]

_NEWTON_METHODS: dict[str, _Constructor] = {
    "chunked_proximal_newton": ChunkedProximalNewton,
    "subsampled_newton": SubsampledNewton,
    "chunked_lbfgs": ChunkedLBFGS,
    "interior_point": InteriorPoint,
    "lbfgs_per_output": functools.partial(PerOutput, PreconditionedLBFGS),
    "smoothed_lbfgs": PreconditionedLBFGS,
    "lbfgs": PreconditionedLBFGS,
    "proximal_newton_per_output": functools.partial(PerOutput, WorkingSetNewton),
    "smoothed_proximal_newton": WorkingSetNewton,
    "proximal_newton": WorkingSetNewton,
}


def build(
    name: str,
    plan: Plan,
    problem: Problem,
    objective: Objective,
    earlier: Method | None,
    settings: Settings,
    start: Start | None,
) -> Method:
    """Build any method but a path method. ``objective`` is the problem's after presolve.

    ``earlier`` has solved the penalty before this one on a path.
    """
    if name in OPTIMIZERS:
        return _optimizer(name, plan, restated(problem, objective), settings, start, start or objective.cold_start())
    if name in CHUNKED_METHODS:
        objective = objective.replace(chunk_bytes=plan.chunk_bytes)
    method = _NEWTON_METHODS[name](objective, start or objective.cold_start(), settings.tol, settings.fixed_seed)
    if earlier is not None:
        method.learn_from(earlier)
    return method


def _optimizer(name: str, plan: Plan, problem: Problem, settings: Settings, warm: Start | None, start: Start) -> Method:
    params, sampler = parameters_at(start, problem.fit_intercept), settings.sampler
    backend, seed = settings.backend, settings.fixed_seed
    if name == "coordinate_descent":
        return Epochs(BlockCoordinateDescent.for_problem(params, problem, sampler, backend=backend, seed=seed))
    if name == "dfsdca":
        return DualFreeEpochs(DFSDCA.for_problem(params, problem, sampler, backend=backend, seed=seed), warm)
    if name != "sdca":
        sampler = AdaptiveSampler.for_problem(problem, 1, rule="exact" if name == "adasdca" else "residue", seed=seed)
    return DualEpochs(SDCA(params, problem, sampler, backend=backend, seed=seed), warm, plan.fallback_epochs)


class PathMethods:
    """Builds the path methods, and keeps what the folds of one objective can share."""

    def __init__(
        self, objective: Objective, penalties: list[Penalty], folds: int, tol: float, solve: ReducedSolver
    ) -> None:
        self._objective = objective
        self._penalties = penalties
        self._folds = folds
        self._tol = tol
        self._solve_reduced = solve
        self._moves: dict[int, Array] = {}

    def build(self, name: str, objective: Objective, penalties: list[Penalty], counts: Array | None) -> PathMethod:
        """``objective`` has each example counted ``counts`` times, if it is a fold's."""
        tol, count = self._tol, len(penalties)
        builders: dict[str, Callable[[], PathMethod]] = {
            "kernel_ridge": lambda: KernelRidge(objective, self._row_gram, penalties),
            "normal_equations": lambda: NormalEquations(objective, self._sums_of(objective, counts), count, tol),
            "row_space": lambda: RowSpace(objective, self._row_gram, penalties, tol, self._solve_reduced),
            "tiny_newton": lambda: TinyNewton(objective, tol),
            "tiny_dual_ascent": lambda: TinyDualAscent(objective, tol),
            "screened_path": lambda: ScreenedPath(objective, self._columns, penalties, tol, self._moves),
        }
        return builders[name]()

    @functools.cached_property
    def _precision(self) -> torch.dtype:
        """Of a Gram matrix's products. Only ridge regression can refine what float32 has left."""
        objective, penalties = self._objective, self._penalties
        is_ridge = all(penalty.strong_convexity and penalty.is_quadratic for penalty in penalties)
        right_sides = len(penalties) * self._folds * objective.num_outputs
        pays = min(objective.data.stored.shape) >= _ROWS_FOR_A_REFINEMENT * right_sides
        return objective.data.dtype if objective.loss.has_constant_curvature and is_ridge and pays else torch.float64

    @functools.cached_property
    def _sums(self) -> Sums:
        return sums_of(self._objective, None, self._precision)

    @functools.cached_property
    def _row_gram(self) -> Array:
        return row_gram(self._objective.data, self._precision)

    @functools.cached_property
    def _columns(self) -> ColumnStore:
        return ColumnStore(self._objective.data)

    def _sums_of(self, fold: Objective, counts: Array | None) -> Sums:
        if counts is None:
            return self._sums
        # A difference of sums cannot show a column to be empty, which only matters without a penalty.
        can_subtract = all(penalty.is_coercive for penalty in self._penalties) and counts.max() == 1
        if can_subtract and self._objective.host_sample_weight[counts == 0].sum() < 1 / 2:
            return self._sums.without(sums_of(self._objective, np.flatnonzero(counts == 0)))
        return sums_of(fold, np.flatnonzero(counts))
