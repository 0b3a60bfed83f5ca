"""L-BFGS around a sampled Hessian, for problems without an L1 term."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np
from torch import Tensor

from torch_erm_kernels.cpu.dense import cholesky, cholesky_solve, dot, two_loop_half
from torch_erm_kernels.interface import Array

from ..._problem import Problem
from .base import SecondOrder, Trial
from .costs import Costs
from .hessian import drift, hessian_diagonal, sampled_hessian

_MOST_PAIRS = 12
_MOST_TRIALS = 40
# A Hessian is stale once the examples' curvatures have changed by this share of their sum.
_STALE = 0.15
# A line search ends once the slope is down to this share.
_FLAT = 0.1


class _Pairs:
    """L-BFGS's memory: the latest steps, and the changes in the gradient that they made."""

    def __init__(self, size: int) -> None:
        self.steps, self.changes = np.empty((2, _MOST_PAIRS, size))
        self.bends, self.count = np.empty(_MOST_PAIRS), 0

    def add(self, step: Array, change: Array) -> None:
        if (bend := dot(step, change)) > 1e-290:
            slot = self.count % _MOST_PAIRS
            self.steps[slot], self.changes[slot], self.bends[slot] = step.reshape(-1), change.reshape(-1), bend
            self.count += 1

    def apply(self, vector: Array, precondition: Callable[[Array], Array], rescale: bool) -> Array:
        """Multiply by the estimate of the inverse Hessian. ``vector`` is used up."""
        if not self.count:
            return precondition(vector)
        order, shares = np.arange(max(0, self.count - _MOST_PAIRS), self.count) % _MOST_PAIRS, np.empty(_MOST_PAIRS)
        two_loop_half(self.changes, self.steps, self.bends, order[::-1].copy(), shares, vector.reshape(-1), False)
        vector = precondition(vector)
        if rescale:
            change, bend = self.changes[order[-1]].reshape(vector.shape), self.bends[order[-1]]
            vector *= bend / (dot(change, precondition(change)) or bend)
        two_loop_half(self.steps, self.changes, self.bends, order, shares, vector.reshape(-1), True)
        return vector


class QuasiNewton(SecondOrder):
    """Newton's method where the Hessian is cheap, diagonally scaled L-BFGS where it is out of reach, and all between.

    The preconditioner is a Hessian for each output, from a sample of rows that costs about as much as an iteration.
    Whenever the iterations since the last one have cost more than a better one would, it is replaced.
    """

    def __init__(self, params: Iterable[Tensor], problem: Problem, seed: int) -> None:
        super().__init__(params, problem)
        self._seed = seed
        self._costs = costs = Costs.of(problem)
        rows = costs.first_rows(problem)
        # With 0 rows, only the diagonal is used.
        self._memory["rows"] = rows if costs.hessian(rows) < 30 * costs.iteration else 0.0
        self._ridge = np.full((len(self._x), 1), problem.l2)
        self._ridge[-1] = 0

    def _iterate(self) -> None:
        x, cache = self._x, self._cache
        gradient = self._gradient() + self._ridge * x
        if "pairs" not in cache:
            cache["pairs"] = _Pairs(x.size)
        if "previous" in cache:
            cache["pairs"].add(x - cache["previous"][0], gradient - cache["previous"][1])
        cache["previous"] = x, gradient
        self._review_preconditioner()
        direction = cache["pairs"].apply(self._centred(-gradient), self._precondition, not self._memory["rows"])
        slope = dot(direction, gradient)
        if not slope < 0 or not self._search(direction, slope):
            # Rounding has taken over. Start afresh from the data.
            cache.clear()

    def _review_preconditioner(self) -> None:
        costs, cache, rows = self._costs, self._cache, self._memory["rows"]
        if "age" not in cache:
            self._build_preconditioner(self._curvature(self._here()))
            return
        cache["age"] += 1
        cache["effort"] = cache.get("effort", 0.0) + costs.iteration
        more = min(4 * rows or costs.fewest_rows, costs.num_rows)
        grows = more > rows and cache["effort"] > 5 * costs.iteration + costs.hessian(more)
        price = costs.hessian(rows) / 3 if rows else 8 * costs.iteration
        if not grows and (self._problem.loss.name == "squared" or cache["age"] * costs.iteration < price):
            return
        curvature = self._curvature(self._here())
        # A step far from 1 shows a poor model, as when a few examples have crossed a kink.
        is_stale = drift(self._problem, curvature, cache["curvature"]) > _STALE * (0.5 < cache["length"] < 2)
        if is_stale and rows:
            cache["pairs"].count = 0
        if grows:
            self._memory["rows"], cache["effort"] = more, 0.0
        if grows or is_stale or cache["age"] >= 20:
            self._build_preconditioner(curvature)

    def _build_preconditioner(self, curvature: Array) -> None:
        problem, rows = self._problem, self._memory["rows"]
        self._cache |= {"age": 0, "curvature": curvature}
        matrix, ridge = problem._examples.matrix, self._ridge[:, 0] + (0.0 if problem.l2 else 1e-14)
        # Where the loss is flat, the bias is given the weights' curvature.
        least = max(problem.l2, 1e-14)
        if not rows:
            diagonal = self._total(np.stack([hessian_diagonal(matrix, each) for each in curvature], 1)) + ridge[:, None]
            diagonal[-1, diagonal[-1] < 1e-8 * min(least, 1)] = least
            self._cache["preconditioner"] = diagonal
            return
        share, size, factors = rows / self._costs.num_rows, len(ridge) - (not problem.fit_intercept), []
        for each in curvature:
            hessian = sampled_hessian(problem, matrix, each, share, self._seed + self.iterations)
            hessian.flat[:: len(ridge) + 1] += ridge
            if hessian[-1, -1] < 1e-8 * min(least, 1):
                hessian[-1, -1] = least
            factors.append(cholesky(hessian[:size, :size]))
        self._cache["preconditioner"] = factors

    def _precondition(self, vector: Array) -> Array:
        preconditioner = self._cache["preconditioner"]
        if not isinstance(preconditioner, list):
            return self._centred(vector / preconditioner)
        result, size = np.zeros(vector.shape), len(preconditioner[0])
        for output in range(vector.shape[1]):
            result[:size, output] = cholesky_solve(preconditioner[output % len(preconditioner)], vector[:size, output])
        return self._centred(result)

    def _centred(self, vector: Array) -> Array:
        # A shift that all classes share changes no probability, so only the penalty would ever undo it.
        if self._problem.loss.name == "multinomial":
            vector -= vector.mean(1, keepdims=True)
        return vector

    def _search(self, direction: Array, first_slope: float) -> bool:
        """Move along ``direction`` to where the objective is nearly flat. Trials need no pass over the data."""
        problem, x, here = self._problem, self._x, self._here()
        change = self._predict(self._rows, direction)
        linear, quadratic = problem.l2 * dot(direction[:-1], x[:-1]), problem.l2 * dot(direction[:-1], direction[:-1])
        best: tuple[float, float, Trial] | None = None
        (low, low_slope), (high, high_slope), length = (0.0, first_slope), (math.inf, math.inf), 1.0
        for attempt in range(_MOST_TRIALS):
            trial, slope = self._try_along(here, change, length)
            rise = trial.loss - here.loss + length * (linear + length * quadratic / 2)
            slope += linear + length * quadratic
            descends = rise <= 1e-4 * length * first_slope + 1e-14 * here.loss
            is_flat = abs(slope) <= _FLAT * -first_slope
            if descends and (is_flat or best is None or rise < best[0]):
                best = rise, length, trial
                if is_flat:
                    break
            if descends and slope < 0:
                low, low_slope = length, slope
            else:
                high, high_slope = length, slope
            if high == math.inf:
                length *= min(max(first_slope / min(first_slope - slope, -1e-300), 1.5) * 1.2, 8)
            else:
                # The secant's root, but kept off the ends, where a kink can trap it.
                fraction = low_slope / (low_slope - high_slope) if 0 < high_slope < math.inf else 0.2
                margin = 0.02 if attempt < 2 else 0.25
                length = low + (high - low) * min(max(fraction, margin), 1 - margin)
        if best is not None:
            self._move_to(x + best[1] * direction, best[2])
            self._cache["length"] = best[1]
        return best is not None
