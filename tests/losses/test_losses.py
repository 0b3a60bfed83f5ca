import numpy as np
import pytest
import scipy.optimize
import torch

import plain
import plain_models
import torch_erm as erm
from torch_erm.losses import _BY_NAME
from torch_erm.losses._base import formulas_of


def points(name, count=200):
    rng = np.random.default_rng(0)
    if name == "multinomial":
        return rng.normal(0, 2, (count, 3)), np.eye(3)[rng.integers(3, size=count)]
    y = rng.normal(0, 2, (count, 1))
    return rng.normal(0, 3, (count, 1)), y if name in plain.REGRESSION else np.sign(y)


def test_every_loss_is_enrolled():
    assert set(_BY_NAME) == set(plain_models.FORMULAS)


@pytest.mark.parametrize("loss", [_BY_NAME["poisson"](), _BY_NAME["quantile"](plain_models.QUANTILE)], ids=repr)
def test_a_loss_for_counts_or_quantiles_has_its_formula_and_its_conjugate(loss):
    z, y = torch.linspace(-3, 3, 40, dtype=torch.float64).requires_grad_(), torch.arange(40.0).double() % 4
    np.testing.assert_allclose(loss(z, y).detach(), plain_models.FORMULAS[loss.name](z.detach().numpy(), y.numpy()))
    torch.testing.assert_close(slope := loss.derivative(z, y), torch.autograd.grad(loss(z, y).sum(), z)[0])
    torch.testing.assert_close(loss(z, y) + loss.conjugate(slope, y), slope * z)
    assert loss.conjugate(-y - 1, y).isinf().all()


@pytest.mark.parametrize("name", plain.FORMULAS)
def test_value_and_derivative_match_the_plain_formula(name):
    z, y = points(name)
    loss, formula = _BY_NAME[name](), plain.FORMULAS[name]
    tracked = torch.tensor(z, requires_grad=True)
    values = loss(tracked, torch.tensor(y))
    values.sum().backward()
    steps = 1e-6 * np.eye(z.shape[1])
    numerical = np.stack([(formula(z + step, y) - formula(z - step, y)).sum(1) / 2e-6 for step in steps], 1)
    np.testing.assert_allclose(values.detach(), formula(z, y).sum(1), rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(loss.derivative(torch.tensor(z), torch.tensor(y)), numerical, atol=1e-7)
    np.testing.assert_allclose(tracked.grad, numerical, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in plain.FORMULAS if name not in ("hinge", "multinomial")])
def test_smoothness_is_the_largest_second_derivative(name):
    values = plain.FORMULAS[name](np.arange(-8, 8, 1e-3), 1.0)
    assert np.abs(np.diff(values, 2)).max() / 1e-6 == pytest.approx(_BY_NAME[name]().smoothness, rel=1e-3)


@pytest.mark.parametrize("name", plain.CONVEX)
def test_conjugate_matches_a_numerical_supremum(name):
    loss, formula = _BY_NAME[name](), plain.FORMULAS[name]
    z, y = points(name, 8)
    slopes = 0.7 * loss.derivative(torch.tensor(z), torch.tensor(y))
    for slope, target, found in zip(slopes.numpy(), y, loss.conjugate(slopes, torch.tensor(y)), strict=True):
        best = scipy.optimize.minimize(
            lambda u, slope=slope, target=target: formula(u[None], target[None]).sum() - slope @ u,
            np.full(len(slope), 0.5),
            method="Nelder-Mead",
            options={"xatol": 1e-10, "fatol": 1e-12, "maxiter": 5000},
        )
        assert float(found) == pytest.approx(-best.fun, abs=1e-7)


@pytest.mark.parametrize("name", ["logistic", "hinge", "squared_hinge", "smoothed_hinge", "huber"])
def test_conjugate_is_infinite_outside_its_domain(name):
    assert _BY_NAME[name]().conjugate(torch.tensor([1.5]), torch.tensor([1.0])) == np.inf


@pytest.mark.parametrize("name", [name for name in plain.CONVEX if name != "multinomial"])
def test_dual_step_beats_every_point_of_a_grid(name):
    loss = _BY_NAME[name]()
    z, y = map(torch.tensor, points(name, 40))
    old, q = -0.5 * loss.derivative(z.flip(0), y), torch.logspace(-3, 3, 40, dtype=torch.float64)[:, None]
    new = formulas_of(loss).dual_step(z, y, old, q)

    def gain(dual):
        return -loss.conjugate(-dual, y)[:, None] - z * (dual - old) - q / 2 * (dual - old) ** 2

    for shift in (-1, -0.1, -1e-3, 1e-3, 0.1, 1):
        assert (gain(new) >= gain(new + shift) - 1e-12).all()


def test_parameters_change_the_loss():
    z, y = torch.tensor([-3.0]), torch.tensor([1.0])
    assert erm.losses.Huber(2)(z, y) == pytest.approx(2 * (4 - 1))
    assert erm.losses.SmoothedHinge(0.5)(z, y) == pytest.approx(4 - 0.25)
    assert erm.losses.Cauchy(2)(z, y) == pytest.approx(2 * np.log(5))
    assert erm.losses.Tukey(2)(z, y) == pytest.approx(4 / 6)
    with pytest.raises(ValueError, match="gamma must be finite and above 0"):
        erm.losses.SmoothedHinge(0)
