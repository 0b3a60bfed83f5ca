"""Any convex loss with an L2 penalty on few long rows.

The weights lie in the span of the rows. So with ``X Xᵀ = L Lᵀ``, the n × n matrix ``L`` has the same optimum as X, and
its weights ``v`` give X's as ``Xᵀ L⁻ᵀ v``.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch

from torch_erm_kernels import Matrix
from torch_erm_kernels.interface import Array

from ..._core._objective import Objective, Point, Start
from ..._core._penalties import Penalty
from ..._support import _arrays
from ...data._operator import Operator
from .._interface import Proof
from .._path_method import Shortcut, apart, bounds_together, origin_of, side_by_side
from ._kernel_ridge import penalties_in_a_pass

# Yields each penalty's solution to a tolerance, and the dual values that prove it.
ReducedSolver = Callable[[Objective, list[Penalty], float], Iterator[tuple[Start, Array]]]

_SHARE_OF_TOL = 0.5


class RowSpace(Shortcut):
    def __init__(
        self, objective: Objective, gram: Array, penalties: list[Penalty], tol: float, solve: ReducedSolver
    ) -> None:
        self.origin = origin_of(objective)
        self._penalties = penalties
        # An empty row would leave the factor singular.
        self._upper = torch.from_numpy(_arrays.cholesky(gram + np.diag(1e-300 + 0 * gram[0])))
        data = Operator.of(Matrix.from_dense(self._upper.T), gram.diagonal().copy(), objective.ranks)
        self._solutions = enumerate(solve(objective.but(data=data), penalties, _SHARE_OF_TOL * tol))
        self._ready: dict[int, Proof] = {}

    def attempts(self, place: int, objective: Objective) -> Iterator[Proof]:
        # A place may have been skipped, if its start was good enough.
        while place not in self._ready:
            places, solutions = zip(*itertools.islice(self._solutions, penalties_in_a_pass(objective)), strict=True)
            starts, duals = zip(*solutions, strict=True)
            objectives = [objective.but(penalty=self._penalties[each]) for each in places]
            bounds = bounds_together(objectives, list(duals))[0]
            self._ready = dict(zip(places, map(Proof, self._points(objectives, starts), bounds), strict=True))
        yield self._ready.pop(place)

    def _points(self, objectives: list[Objective], starts: tuple[Start, ...]) -> Iterator[Point]:
        data, reduced = objectives[0].data, torch.from_numpy(side_by_side([start.weight for start in starts]))
        weights = data.transposed_times(
            torch.linalg.solve_triangular(self._upper, reduced, upper=True).contiguous().numpy()
        )
        parts = (apart(each, len(starts)) for each in (weights, data.times(weights)))
        for objective, start, weight, scores in zip(objectives, starts, *parts, strict=True):
            yield objective.evaluate(weight, start.bias, scores + start.bias)
