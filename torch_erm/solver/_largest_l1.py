"""The least ``l1`` that leaves no penalised weight, where an automatic grid starts.

For a smooth loss that is the largest gradient at the null model. Where a non-smooth loss has several residuals of 0,
as with ratings or unbalanced classes, it has many subgradients, and the answer is the least over all of them.
"""

from __future__ import annotations

import math

import torch

from .._core._chunks import is_softmax, summarised
from .._core._intercept import with_best_intercept
from .._core._objective import Objective
from .._core._penalties import Penalty
from .._core._problem import Problem, objective_of, penalty_at
from .._support import _arrays
from .._support._arrays import Values
from ..data._blocks import spans_of
from ._driver import Driver
from ._path_solver import PathSolver
from ._presolve import Presolved, features_that_occur, restricted
from ._settings import Settings

# So that rounding leaves no weight at the first value, from a formula and from a fit.
_ABOVE = 1 + 1e-9
_ABOVE_A_FIT = 1 + 1e-4
# Under a non-smooth loss, the null model ties with others at the least l1 itself.
_ABOVE_A_TIE = 1 + 1e-3
# This multiple of the first value holds the penalised weights at 0, however the others move.
_FORBIDDING = 1e3
_TOL = 1e-9
# A residual below this share of a large one counts as 0.
_TIED = 1e-9
_MOST_SOLVES = 20
_MOST_HALVINGS = 6
_DERIVATIVES_AT_A_TIME = 1 << 22


def lightly_presolved(problem: Problem) -> Presolved:
    """Return the problem without empty columns, or offsets that would cost its statistics their digits."""
    objective = objective_of(problem)
    names = ["drop_empty_columns", "centre_if_far"][: 1 + objective.fit_intercept]
    return Presolved(objective, names, features_that_occur(objective))


def largest_l1(problem: Problem, presolved: Presolved) -> float:
    lasso = penalty_at(problem, 1.0, problem.l2)
    (own,) = restricted([lasso], presolved.features)
    gradient, is_unique = _gradient_at_null_model(presolved.objective)
    largest = _entry_strength(own, gradient)
    if lasso.holds_all_at_zero and is_unique:
        return (_ABOVE_A_TIE if problem.loss.needs_smoothing else _ABOVE) * largest
    if problem.loss.needs_smoothing:
        return _by_dinkelbach(problem, largest)
    # Some weights are not 0 under any l1, and come first.
    driver = _solved(problem, _FORBIDDING * largest, problem.l2)
    return _ABOVE_A_FIT * _entry_strength(own, driver.objective.gradient_at(driver.incumbent.evaluation())[:-1])


def _entry_strength(lasso: Penalty, gradient: Values) -> float:
    return float(lasso.entry_strengths(gradient).max()) or 1.0


def _gradient_at_null_model(objective: Objective) -> tuple[Values, bool]:
    """Return a subgradient in the weights, at the best intercept, and whether it is the only one.

    The outputs go one by one where they can, and X in chunks, so nothing large is held.
    """
    start = objective.cold_start()
    if is_softmax(objective) and objective.offset is None and not start.weight.any():
        # The cold start's intercept is the best.
        return summarised(objective.replace(chunk_bytes=math.inf), *start).gradient()[:-1], True
    if objective.loss.couples_outputs or start.weight.any():
        point = with_best_intercept(objective, objective.evaluate(*start))
        return objective.correlation(point.derivative), not objective.loss.needs_smoothing
    parts, is_unique = [], True
    for span in spans_of(objective.num_outputs, _DERIVATIVES_AT_A_TIME // int(objective.data.counts.rows)):
        alone = (objective.of_output(output) for output in range(span.start, span.stop))
        derivatives, flags = zip(*map(_derivative_at_null_model, alone), strict=True)
        weighted = (
            torch.cat([_arrays.as_tensor(each) for each in derivatives], 1) * objective.sample_weight_tensor[:, None]
        )
        parts.append(objective.data.chunked_transposed_times(weighted))
        is_unique &= all(flags)
    return objective.own(torch.cat(parts, 1)), is_unique


def _derivative_at_null_model(objective: Objective) -> tuple[Values, bool]:
    """For one output. Return subderivatives, which sum to 0 with an intercept, and whether they are unique."""
    weight, bias = objective.cold_start()
    point = with_best_intercept(
        objective, objective.evaluate(weight, bias, objective.zeros(objective.num_examples, 1) + bias)
    )
    if not objective.loss.needs_smoothing:
        return point.derivative, True
    step = _TIED * objective.residual_size + 8 * objective.epsilon * abs(point.bias)
    below, above = (objective.trial(point.predictions + shift).derivative for shift in (-step, step))
    ties = objective.ranks.sum(float(((above != below)[:, 0] & (objective.sample_weight > 0)).sum()))
    low, high = objective.mean(below), objective.mean(above)
    share = (-low / (high - low + (high == low))).clip(0, 1) if objective.fit_intercept else 0.5
    return below + share * (above - below), ties <= objective.fit_intercept


def _by_dinkelbach(problem: Problem, guess: float) -> float:
    """Dinkelbach's method: a model that beats the null model at one ``l1`` does so up to a higher one, tried next."""
    # An L2 term has no gradient at weights of 0, and would only slow the search.
    l2 = 0.0 if penalty_at(problem, 1.0, 0.0).allows_zero else problem.l2

    def parts_at(l1: float) -> tuple[float, float]:
        """Return the solution's objective without its L1 term, and that term's norm."""
        driver = _solved(problem, l1, l2)
        norm = driver.objective.penalty.with_strengths(1.0, 0.0).value(driver.best.weight)
        return driver.incumbent.best.objective - l1 * norm, norm

    null_rest, null_norm = parts_at(_FORBIDDING * guess)
    l1, is_above_a_model = guess / 2, False
    for attempt in range(_MOST_SOLVES):
        rest, norm = parts_at(l1)
        gain = null_rest - rest - l1 * (norm - null_norm)
        if gain > 10 * _TOL * null_rest and norm > null_norm:
            l1, is_above_a_model = _ABOVE_A_TIE * (null_rest - rest) / (norm - null_norm), True
        elif is_above_a_model:
            break
        elif attempt == _MOST_HALVINGS:
            # The null model seems to be the best under any penalty.
            return guess
        else:
            l1 /= 2
    return l1


def _solved(problem: Problem, l1: float, l2: float) -> Driver:
    penalties = [penalty_at(problem, l1, l2)]
    (driver,) = PathSolver(problem, Settings(tol=_TOL, seed=0), penalties).solve(penalties)
    return driver
