"""Each loss's mathematics in torch. Letters: prediction z, target y, dual value a, step curvature q."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..interface import Examples, LossCode, LossSpec, LossTerms


class Formulas:
    """A loss on (n, k) tensors. Only convex losses have a conjugate, and of those all but Poisson's a dual step."""

    def __init__(self, parameter: float = 0.0) -> None:
        self.parameter = parameter

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        """Return terms whose sum along a row is that example's loss."""
        raise NotImplementedError

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def curvature(self, z: Tensor, y: Tensor, derivative: Tensor) -> Tensor:
        """Return the second derivative, given the first. Where it can be negative, return a positive stand-in."""
        raise NotImplementedError

    def conjugate(self, a: Tensor, y: Tensor) -> Tensor:
        """Return terms of the convex conjugate at ``-a``, for ``a`` inside its domain."""
        raise NotImplementedError

    def feasible(self, a: Tensor, y: Tensor) -> Tensor:
        """Move ``a`` into the conjugate's domain."""
        raise NotImplementedError

    def dual_step(self, z: Tensor, y: Tensor, a: Tensor, q: Tensor) -> Tensor:
        """Return the ``b`` that maximises ``-conjugate(b) - z (b - a) - (q / 2) (b - a)²``."""
        raise NotImplementedError


class _Squared(Formulas):
    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).square().mul(0.5)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return z - y

    def curvature(self, z: Tensor, y: Tensor, derivative: Tensor) -> Tensor:
        return torch.ones_like(z)

    def conjugate(self, a: Tensor, y: Tensor) -> Tensor:
        return a * (0.5 * a - y)

    def feasible(self, a: Tensor, y: Tensor) -> Tensor:
        return a

    def dual_step(self, z: Tensor, y: Tensor, a: Tensor, q: Tensor) -> Tensor:
        return self.feasible(a + (y - z - a) / (1 + q), y)


class _Huber(_Squared):
    def value(self, z: Tensor, y: Tensor) -> Tensor:
        derivative = self.derivative(z, y)
        return derivative * (z - y - 0.5 * derivative)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).clamp(-self.parameter, self.parameter)

    def curvature(self, z: Tensor, y: Tensor, derivative: Tensor) -> Tensor:
        return (derivative.abs() < self.parameter).to(z.dtype)

    def feasible(self, a: Tensor, y: Tensor) -> Tensor:
        return a.clamp(-self.parameter, self.parameter)


class _Hinges(Formulas):
    """The maximum of ``b (1 - y z) - gamma b² / 2`` over ``0 <= b <= upper``."""

    def __init__(self, gamma: float, upper: float) -> None:
        self.gamma = gamma
        self.upper = upper

    def _slope(self, shortfall: Tensor) -> Tensor:
        return (shortfall / self.gamma).clamp(0, self.upper) if self.gamma else (shortfall > 0).to(shortfall.dtype)

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        shortfall = 1 - y * z
        derivative = self._slope(shortfall)
        return derivative * torch.sub(shortfall, derivative, alpha=0.5 * self.gamma)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return -y * self._slope(1 - y * z)

    def curvature(self, z: Tensor, y: Tensor, derivative: Tensor) -> Tensor:
        return ((derivative != 0) & (1 - y * z <= self.gamma * self.upper)).to(z.dtype) / (self.gamma or 1.0)

    def conjugate(self, a: Tensor, y: Tensor) -> Tensor:
        return a * (0.5 * self.gamma * a - y)

    def feasible(self, a: Tensor, y: Tensor) -> Tensor:
        return y * (a * y).clamp(0, self.upper)

    def dual_step(self, z: Tensor, y: Tensor, a: Tensor, q: Tensor) -> Tensor:
        # With no curvature at all, the step runs to the end of the domain.
        return self.feasible(a + (y - z - self.gamma * a) / (q + self.gamma).clamp(min=1e-30), y)


class _Logistic(Formulas):
    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(y * z)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        flipped = -y
        return flipped * torch.sigmoid(flipped * z)

    def curvature(self, z: Tensor, y: Tensor, derivative: Tensor) -> Tensor:
        return derivative.abs() * (1 - derivative.abs())

    def conjugate(self, a: Tensor, y: Tensor) -> Tensor:
        b = a * y
        return _x_log_x(b) + (1 - b) * torch.log1p(-b.clamp(max=1 - torch.finfo(b.dtype).eps))

    def feasible(self, a: Tensor, y: Tensor) -> Tensor:
        return y * (a * y).clamp(0, 1)

    def dual_step(self, z: Tensor, y: Tensor, a: Tensor, q: Tensor) -> Tensor:
        # The new value's logit t solves t + q sigmoid(t) = c. Bisection is slow, and plainly right.
        c = q * a * y - y * z
        low, high = (c - q).clamp(-800, 800), c.clamp(-800, 800)
        for _ in range(62):
            middle = (low + high) / 2
            above = middle + q * torch.sigmoid(middle) > c
            low, high = torch.where(above, low, middle), torch.where(above, middle, high)
        return y * torch.sigmoid(low)


class _Multinomial(Formulas):
    """Softmax cross-entropy. The dual value is ``y`` minus a probability vector."""

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return -y * torch.log_softmax(z, 1)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.softmax(z, 1) - y

    def curvature(self, z: Tensor, y: Tensor, derivative: Tensor) -> Tensor:
        return derivative.abs() * (1 - derivative.abs())

    def conjugate(self, a: Tensor, y: Tensor) -> Tensor:
        return _x_log_x(y - a)

    def feasible(self, a: Tensor, y: Tensor) -> Tensor:
        others = (-a).clamp(min=0) * (1 - y)
        others = others / others.sum(1, keepdim=True).clamp(min=1)
        return y * others.sum(1, keepdim=True) - others

    def dual_step(self, z: Tensor, y: Tensor, a: Tensor, q: Tensor) -> Tensor:
        # Newton's method in the logarithms t of the new probabilities: t + q (p - old) = z - shift, and Σ p = 1.
        old, z = (y - a).clamp(min=0), torch.log_softmax(z, 1)
        t = z
        # Far above its root, t falls by about 1 in a round. A fixed count spares a device the wait for a test.
        for _ in range(40):
            p = t.exp()
            share, residual = 1 / (1 + q * p), z - t + q * (old - p)
            shift = ((p * (1 + share * residual)).sum(1, keepdim=True) - 1) / (p * share).sum(1, keepdim=True)
            z, t = z - shift, (t + share * (residual - shift)).clamp(max=0)
        return y - torch.softmax(t, 1)


class _Poisson(Formulas):
    """Half the deviance. The dual value is ``y`` minus a mean."""

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        is_positive = y > 0
        excess = torch.where(is_positive, z - torch.where(is_positive, y, 1.0).log(), 0.0)
        return torch.where(is_positive, y * (excess.expm1() - excess), z.exp())

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp() - y

    def curvature(self, z: Tensor, y: Tensor, derivative: Tensor) -> Tensor:
        return (derivative + y).clamp(min=0)

    def conjugate(self, a: Tensor, y: Tensor) -> Tensor:
        mean, count = y - a, y.clamp(min=torch.finfo(y.dtype).tiny)
        near = mean * torch.log1p(-a / count) - a * count.log()
        return torch.where(a.abs() < y / 2, near, _x_log_x(mean) - _x_log_x(y)) + a

    def feasible(self, a: Tensor, y: Tensor) -> Tensor:
        return torch.minimum(a, y)


class _Quantile(Formulas):
    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y) * self.derivative(z, y)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (z > y).to(z.dtype) * (1 - self.parameter) - (z < y).to(z.dtype) * self.parameter

    def curvature(self, z: Tensor, y: Tensor, derivative: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def conjugate(self, a: Tensor, y: Tensor) -> Tensor:
        return -a * y

    def feasible(self, a: Tensor, y: Tensor) -> Tensor:
        return a.clamp(self.parameter - 1, self.parameter)

    def dual_step(self, z: Tensor, y: Tensor, a: Tensor, q: Tensor) -> Tensor:
        return self.feasible(a + (y - z) / q.clamp(min=1e-30), y)


class _Sigmoid(Formulas):
    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.sigmoid(-y * z)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return -y * torch.sigmoid(z) * torch.sigmoid(-z)

    def curvature(self, z: Tensor, y: Tensor, derivative: Tensor) -> Tensor:
        return derivative.abs()


class _Cauchy(Formulas):
    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return self.parameter**2 / 2 * torch.log1p(((z - y) / self.parameter).square())

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y) / (1 + ((z - y) / self.parameter).square())

    def curvature(self, z: Tensor, y: Tensor, derivative: Tensor) -> Tensor:
        return 1 / (1 + ((z - y) / self.parameter).square())


class _Tukey(Formulas):
    def _closeness(self, z: Tensor, y: Tensor) -> Tensor:
        return ((z - y) / self.parameter).square().clamp(max=1)

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        u = self._closeness(z, y)
        return self.parameter**2 / 6 * u * (3 - u * (3 - u))

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y) * (1 - self._closeness(z, y)).square()

    def curvature(self, z: Tensor, y: Tensor, derivative: Tensor) -> Tensor:
        return (1 - self._closeness(z, y)).square()


def _x_log_x(x: Tensor) -> Tensor:
    return x * x.clamp(min=torch.finfo(x.dtype).tiny).log()


def formulas(loss: LossSpec | Formulas) -> Formulas:
    if isinstance(loss, Formulas):
        return loss
    match loss.code:
        case LossCode.HINGE:
            return _Hinges(0.0, 1.0)
        case LossCode.SQUARED_HINGE:
            return _Hinges(1.0, math.inf)
        case LossCode.SMOOTHED_HINGE:
            return _Hinges(loss.parameter, 1.0)
        case code:
            return _BY_CODE[code](loss.parameter)


_BY_CODE: dict[LossCode, type[Formulas]] = {
    LossCode.SQUARED: _Squared,
    LossCode.HUBER: _Huber,
    LossCode.LOGISTIC: _Logistic,
    LossCode.MULTINOMIAL: _Multinomial,
    LossCode.SIGMOID: _Sigmoid,
    LossCode.CAUCHY: _Cauchy,
    LossCode.TUKEY: _Tukey,
    LossCode.POISSON: _Poisson,
    LossCode.QUANTILE: _Quantile,
}


def loss_terms(examples: Examples, predictions: Tensor) -> LossTerms:
    loss = formulas(examples.loss)
    total = (examples.sample_weight[:, None] * loss.value(predictions, examples.targets)).sum()
    return LossTerms(total, loss.derivative(predictions, examples.targets))


def conjugate_total(examples: Examples, duals: Tensor) -> Tensor:
    return (examples.sample_weight[:, None] * formulas(examples.loss).conjugate(duals, examples.targets)).sum()
