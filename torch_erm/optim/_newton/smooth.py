"""L-BFGS around a sampled Hessian, for problems without an L1 term."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ..._problem import Problem
from .base import SecondOrder, Trial
from .hessian import Costs, cholesky, cholesky_solve, hessian_diagonal, sampled_hessian

_MOST_PAIRS = 12
_MOST_TRIALS = 40
# A Hessian is stale once the examples' curvatures have changed by this share of their sum.
_STALE = 0.25
# A line search ends once the slope is down to this share.
_FLAT = 0.2


class QuasiNewton(SecondOrder):
    """Newton's method where the Hessian is cheap, diagonally scaled L-BFGS where it is out of reach, and all between.

    The preconditioner is a Hessian for each output, from a sample of rows that costs about as much as an iteration.
    Whenever the iterations since the last one have cost more than a better one would, it is replaced.
    """

    def __init__(self, params: Iterable[Tensor], problem: Problem, seed: int) -> None:
        super().__init__(params, problem)
        self._seed, self._costs = seed, Costs.of(problem)
        costs = self._costs
        allowance = costs.iteration * (10 if problem.loss.name == "squared" else 1)
        rows = max(costs.fewest_rows, allowance / costs.row)
        # With 0 rows, only the diagonal is used.
        self._memory["rows"] = rows if costs.hessian(rows) < 30 * costs.iteration else 0.0
        self._penalised = torch.ones_like(self._memory["x"][:, :1])
        self._penalised[-1] = 0

    def _iterate(self) -> None:
        problem, x, cache = self._bound().problem, self._memory["x"], self._cache
        gradient = torch.addcmul(self._gradient(), self._penalised, x, value=problem.l2)
        if "previous" in cache and cache["previous"][2] == self._memory["gamma"]:
            step, change = (x - cache["previous"][0]).view(-1), (gradient - cache["previous"][1]).view(-1)
            bend = float(step @ change)
            if bend > 0:
                cache["pairs"] = [*cache["pairs"][1 - _MOST_PAIRS :], (step, change, bend)]
        cache["previous"] = x, gradient, self._memory["gamma"]
        self._review_preconditioner()
        direction = self._direction(gradient)
        slope = float(direction.view(-1) @ gradient.view(-1))
        if not slope < 0 or not self._search(direction, slope):
            # Rounding has taken over. Start afresh from the data.
            cache.clear()

    def _review_preconditioner(self) -> None:
        problem, costs, cache, memory = self._bound().problem, self._costs, self._cache, self._memory
        spent = cache["age"] * costs.iteration if "age" in cache else math.inf
        rows = memory["rows"]
        more = 4 * rows or costs.fewest_rows
        if "age" in cache and rows < costs.num_rows and spent > 4 * costs.iteration + costs.hessian(more):
            rows = more
        elif "age" in cache:
            cache["age"] += 1
            price = costs.hessian(rows) if rows else 6 * costs.iteration
            if problem.loss.name == "squared" or spent + costs.iteration < price / 3:
                return
        curvature = self._curvature(self._here())
        if "age" in cache:
            sums = torch.stack([(curvature - cache["curvature"]).abs_().sum(), curvature.sum()])
            changed, total = problem._sum_over_ranks(sums).tolist()
            if changed <= _STALE * total and rows == memory["rows"] and cache["age"] < 20:
                return
        keeps_pairs = "age" in cache and changed <= _STALE * total
        memory["rows"] = rows
        cache |= {"age": 0, "curvature": curvature, "pairs": cache["pairs"] if keeps_pairs else []}
        self._build_preconditioner(curvature[:, :1] if problem.loss.name == "squared" else curvature)

    def _build_preconditioner(self, curvature: Tensor) -> None:
        problem, rows = self._bound().problem, self._memory["rows"]
        matrix, columns = problem._examples.matrix, curvature.T.contiguous().numpy()
        # Keeps the steps finite where the loss is flat and nothing is penalised.
        ridge = self._penalised[:, 0] * problem.l2 + (1e-10 * problem.l2 or 1e-14)
        if not rows:
            diagonal = torch.stack([hessian_diagonal(matrix, column) for column in columns], 1)
            self._cache["preconditioner"] = problem._sum_over_ranks(diagonal) + ridge[:, None]
            return
        share, size = rows / self._costs.num_rows, len(ridge) - (not problem.fit_intercept)
        factors = []
        for column in columns:
            hessian = sampled_hessian(
                problem, matrix, column, 1 if share > 0.4 else share, self._seed + self.iterations
            )
            hessian.diagonal().add_(ridge)
            if problem.fit_intercept and hessian[-1, -1] < 1e-8 * problem.l2:
                hessian[-1, -1] = problem.l2
            factors.append(cholesky(hessian[:size, :size]))
        self._cache["preconditioner"] = factors

    def _precondition(self, vector: Tensor) -> Tensor:
        preconditioner, problem = self._cache["preconditioner"], self._bound().problem
        vector = vector.view_as(self._memory["x"])
        if isinstance(preconditioner, Tensor):
            result = vector / preconditioner
        else:
            result, size = torch.zeros_like(vector), len(preconditioner[0])
            width = vector.shape[1] // len(preconditioner)
            for place, factor in enumerate(preconditioner):
                outputs = slice(place * width, (place + 1) * width)
                result[:size, outputs] = cholesky_solve(factor, vector[:size, outputs])
        if problem.loss.name == "multinomial":
            # A shift that all classes share changes no probability, so only the penalty would ever undo it.
            result -= result.mean(1, keepdim=True)
        return result.view(-1)

    def _direction(self, gradient: Tensor) -> Tensor:
        pairs, is_multinomial = self._cache["pairs"], self._bound().problem.loss.name == "multinomial"
        vector = (gradient.mean(1, keepdim=True) - gradient if is_multinomial else -gradient).view(-1)
        shares = []
        for step, change, bend in reversed(pairs):
            shares.append(float(step @ vector) / bend)
            vector.sub_(change, alpha=shares[-1])
        vector = self._precondition(vector)
        if pairs and not self._memory["rows"]:
            _, change, bend = pairs[-1]
            vector *= bend / (float(change @ self._precondition(change)) or bend)
        for (step, change, bend), share in zip(pairs, reversed(shares), strict=True):
            vector.add_(step, alpha=share - float(change @ vector) / bend)
        return vector.view_as(gradient)

    def _search(self, direction: Tensor, first_slope: float) -> bool:
        """Move along ``direction`` to where the objective is nearly flat. Trials need no pass over the data."""
        problem, x, here = self._bound().problem, self._memory["x"], self._here()
        change = self._predict(direction)
        weighted = change * problem._examples.mass[:, None]
        along = direction[:-1].view(-1)
        linear, quadratic = problem.l2 * float(along @ x[:-1].view(-1)), problem.l2 * float(along @ along)
        best: tuple[float, float, Trial] | None = None
        (low, low_slope), (high, high_slope), length = (0.0, first_slope), (math.inf, math.inf), 1.0
        for attempt in range(_MOST_TRIALS):
            trial = self._try(torch.add(here.predictions, change, alpha=length), weighted)
            rise = trial.loss - here.loss + length * (linear + length * quadratic / 2)
            slope = trial.slope + linear + length * quadratic
            descends = rise <= 1e-4 * length * first_slope + 4e-16 * here.loss
            if descends and abs(slope) <= _FLAT * -first_slope:
                best = rise, length, trial
                break
            if descends and (best is None or rise < best[0]):
                best = rise, length, trial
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
                length = low + (high - low) * min(max(fraction, margin if low else 1e-3), 1 - margin)
        if best is not None:
            self._move_to(torch.add(x, direction, alpha=best[1]), best[2])
        return best is not None
