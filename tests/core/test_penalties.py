"""One table of penalties, against their definitions and through solve."""

import numpy as np
import pytest
import scipy.optimize
import torch

import plain
import torch_erm as erm
from cases import small_data
from torch_erm._core._penalties import ElasticNet, Penalty
from torch_erm._core._penalty_shape import PenaltyShape
from torch_erm._core._problem import objective_of, restated


class RowNorms(Penalty):
    """The example of docs/architecture.md."""

    def value(self, weight):
        return 0.1 * float(((weight**2).sum(1) ** 0.5).sum())

    def proximal_step(self, weight, gradient, curvature):
        moved = curvature * weight - gradient
        norms = (moved**2).sum(1)[:, None] ** 0.5
        return moved * (1 - 0.1 / norms.clip(min=0.1)) / curvature

    def conjugate(self, slope):
        return 0.0

    def feasible_scale(self, slope):
        return 0.1 / max(float((slope**2).sum(1).max()) ** 0.5, 0.1)


# Each row: the penalty, its value in NumPy as features × outputs, and the limits on a weight.
PENALTIES = {
    "l2": (ElasticNet(l2=0.1), lambda w: 0.05 * (w**2).sum(), (None, None)),
    "l1": (ElasticNet(l1=0.1), lambda w: 0.1 * np.abs(w).sum(), (None, None)),
    "box": (ElasticNet(0.05, 0.1, 0.0, 0.5), lambda w: 0.05 * (np.abs(w) + w**2).sum(), (0, 0.5)),
    "row_norms": (RowNorms(), lambda w: 0.1 * np.linalg.norm(w, axis=1).sum(), (None, None)),
}
every = pytest.mark.parametrize("name", PENALTIES)


def shaped(l1, l2, factors=None, box=None, groups=None):
    return PenaltyShape.checked(9, torch.float64, factors, box, groups).at(l1, l2)


def of_groups(w):
    return sum(0.1 * (1 + g) * np.linalg.norm(w[g::3]) + 0.1 * (1 + g) * (w[g::3] ** 2).sum() for g in range(3))


# These are for 9 features. tests/models.py has them in solves.
FACTORS, THIRDS = np.arange(9) / 4, np.arange(9) % 3
BY_FEATURE = {
    "weighted": (shaped(0.1, 0.2, FACTORS, (0, 0.5)), lambda w: 0.1 * FACTORS @ (abs(w) + w**2).sum(1), (0, 0.5)),
    "groups": (shaped(0.1, 0.2, 1 + THIRDS, None, THIRDS), of_groups, (None, None)),
    "positive_groups": (shaped(0.1, 0.2, 1 + THIRDS, (0, None), THIRDS), of_groups, (0, np.inf)),
}


@pytest.mark.parametrize("name", PENALTIES | BY_FEATURE)
@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_the_four_answers_agree_with_each_other(name, kind):
    (penalty, formula, limits), rng = (PENALTIES | BY_FEATURE)[name], np.random.default_rng(0)
    weight, gradient, curvature = (
        0.1 * rng.normal(size=(9, 2)),
        0.2 * rng.normal(size=(9, 2)),
        rng.uniform(1, 2, (9, 1)),
    )
    moved = np.asarray(penalty.proximal_step(kind(weight), kind(gradient), kind(curvature)))
    assert penalty.value(kind(moved)) == pytest.approx(formula(moved))

    def model(point):
        return (gradient * point + curvature * (point - weight) ** 2 / 2).sum() + formula(point)

    others = moved + 0.01 * rng.normal(size=(200, 9, 2)) * (rng.random((200, 9, 2)) < 0.2)
    assert all(model(other.clip(*limits) if limits[1] else other) >= model(moved) - 1e-15 for other in others)
    # The step's optimality: this slope is a subgradient, where the Fenchel-Young inequality is an equality.
    slope = curvature * (weight - moved) - gradient
    assert float(penalty.violation(kind(moved), kind(-slope)).max()) < 1e-14
    assert float(penalty.violation(kind(moved), kind(1 - slope)).max()) > 0.1
    assert penalty.feasible_scale(kind(slope)) == pytest.approx(1)
    assert formula(moved) + penalty.conjugate(kind(slope)) == pytest.approx((slope * moved).sum())


@every
@pytest.mark.parametrize("loss", ["squared", "multinomial"])
def test_solve_reaches_the_optimum_with_a_true_gap(name, loss):
    penalty, formula, limits = PENALTIES[name]
    X, y = small_data(loss, d=4, sparse=True)
    y = np.stack([y, y[::-1]], 1) if loss == "squared" else y
    problem = erm.Problem(X, y, loss=loss)
    result = erm.solve(restated(problem, objective_of(problem).replace(penalty=penalty)), method="newton", tol=1e-8)

    def value(x):
        rows = x.reshape(5, -1)
        return plain.objective(X, y, rows[:4].T, rows[4], loss=loss, l2=0) + formula(rows[:4])

    ours, k = np.vstack([result.weight.T, result.bias]).ravel(), len(result.bias)
    bounds = [limits] * (4 * k) + [(None, None)] * k
    peer = scipy.optimize.minimize(value, np.full(5 * k, 0.1), method="SLSQP", bounds=bounds, tol=1e-13).fun
    assert result.objective == pytest.approx(value(ours), rel=1e-12)
    assert result.objective - result.gap <= peer + 1e-13
    assert result.objective == pytest.approx(peer, rel=1e-4)
