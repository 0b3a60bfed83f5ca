"""Each loss's mathematics on tiles whose last axis is the outputs; ``live`` marks the entries that exist.

Letters: prediction z, target y, dual value a, step curvature q. Constants are small integers or powers of two, which
float32 holds exactly.
"""

import triton.language as tl

from ..interface import LossCode
from .launching import device_function

_CODES = [tl.constexpr(int(code)) for code in LossCode]
SQUARED, LOGISTIC, HINGE, SQUARED_HINGE, SMOOTHED_HINGE, HUBER, MULTINOMIAL, SIGMOID, CAUCHY, TUKEY = _CODES[:10]
POISSON, QUANTILE = _CODES[10:]
TINY = tl.constexpr(2.0**-100)


@device_function
def clip(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    # Unlike minimum and maximum, comparisons let a NaN through.
    return tl.where(x < low, low, tl.where(x > high, high, x))


@device_function
def positive_part(x: tl.tensor) -> tl.tensor:
    return tl.where(x < 0, 0, x)


@device_function
def _log1p(x: tl.tensor) -> tl.tensor:
    # The quotient undoes the rounding of 1 + x.
    whole = 1 + x
    return tl.where(whole == 1, x, tl.log(whole) * x / (whole - 1))


@device_function
def _sigmoid(x: tl.tensor) -> tl.tensor:
    tail = tl.exp(-tl.abs(x))
    return tl.where(x > 0, 1, tail) / (1 + tail)


@device_function
def _x_log_x(x: tl.tensor) -> tl.tensor:
    return tl.where(x > 0, x * tl.log(x), 0)


@device_function
def _log_softmax(z: tl.tensor, live: tl.tensor) -> tl.tensor:
    shifted = z - tl.max(tl.where(live, z, -float("inf")), -1, keep_dims=True)
    return tl.where(live, shifted - tl.log(tl.sum(tl.where(live, tl.exp(shifted), 0), -1, keep_dims=True)), 0)


@device_function
def derivative(z: tl.tensor, y: tl.tensor, parameter: tl.tensor, live: tl.tensor, LOSS: tl.constexpr) -> tl.tensor:
    if LOSS == SQUARED:
        derivative = z - y
    elif LOSS == HUBER:
        derivative = clip(z - y, -parameter, parameter)
    elif LOSS == LOGISTIC:
        derivative = -y * _sigmoid(-y * z)
    elif LOSS == MULTINOMIAL:
        derivative = tl.exp(_log_softmax(z, live)) - y
    elif LOSS == HINGE:
        derivative = tl.where(y * z < 1, -y, 0)
    elif LOSS == SQUARED_HINGE:
        derivative = -y * positive_part(1 - y * z)
    elif LOSS == SMOOTHED_HINGE:
        derivative = -y * clip((1 - y * z) / parameter, 0, 1)
    elif LOSS == POISSON:
        derivative = tl.exp(z) - y
    elif LOSS == QUANTILE:
        derivative = tl.where(z > y, 1 - parameter, tl.where(z < y, -parameter, 0))
    elif LOSS == SIGMOID:
        tail = tl.exp(-tl.abs(z))
        derivative = -y * tail / ((1 + tail) * (1 + tail))
    else:
        ratio = (z - y) * (z - y) / (parameter * parameter)
        derivative = (
            (z - y) / (1 + ratio) if LOSS == CAUCHY else (z - y) * positive_part(1 - ratio) * positive_part(1 - ratio)
        )
    return tl.where(live, derivative, 0)


@device_function
def value(
    z: tl.tensor, y: tl.tensor, derivative: tl.tensor, parameter: tl.tensor, live: tl.tensor, LOSS: tl.constexpr
) -> tl.tensor:
    """Return terms whose sum over the outputs is the loss. ``derivative`` is the derivative at ``z``."""
    if LOSS == LOGISTIC:
        terms = positive_part(-y * z) + _log1p(tl.exp(-tl.abs(z)))
    elif LOSS == MULTINOMIAL:
        terms = -y * _log_softmax(z, live)
    elif LOSS == HINGE:
        terms = positive_part(1 - y * z)
    elif LOSS == SMOOTHED_HINGE:
        terms = derivative * (z - y - parameter * derivative / 2)
    elif LOSS == POISSON:
        # Through the ratio of the mean to the count, the loss keeps its digits where the two are large and close.
        count = tl.where(y > 0, y, 1)
        ratio = tl.exp(z) / count
        near = y * (ratio - 1 - tl.log(tl.where(tl.abs(derivative) < y / 2, ratio, 1)))
        terms = tl.where(tl.abs(derivative) < y / 2, near, derivative - y * (z - tl.log(count)))
    elif LOSS == QUANTILE:
        terms = derivative * (z - y)
    elif LOSS == SIGMOID:
        terms = _sigmoid(-y * z)
    elif LOSS == CAUCHY:
        terms = parameter * parameter / 2 * _log1p((z - y) * (z - y) / (parameter * parameter))
    elif LOSS == TUKEY:
        ratio = clip((z - y) * (z - y) / (parameter * parameter), 0, 1)
        terms = parameter * parameter * ratio * (3 - ratio * (3 - ratio)) / 6
    else:
        terms = derivative * (z - y - derivative / 2)
    return tl.where(live, terms, 0)


@device_function
def conjugate(a: tl.tensor, y: tl.tensor, parameter: tl.tensor, live: tl.tensor, LOSS: tl.constexpr) -> tl.tensor:
    if LOSS == LOGISTIC:
        terms = _x_log_x(a * y) + tl.where(a * y < 1, (1 - a * y) * _log1p(-a * y), 0)
    elif LOSS == MULTINOMIAL:
        terms = _x_log_x(y - a)
    elif LOSS == HINGE or LOSS == SMOOTHED_HINGE:
        terms = a * (parameter * a / 2 - y)
    elif LOSS == POISSON:
        count = tl.where(y > 0, y, 1)
        near = (y - a) * _log1p(tl.where(tl.abs(a) < y / 2, -a / count, 0)) - a * tl.log(count)
        terms = tl.where(tl.abs(a) < y / 2, near, _x_log_x(y - a) - _x_log_x(y)) + a
    elif LOSS == QUANTILE:
        terms = -a * y
    else:
        terms = a * (a / 2 - y)
    return tl.where(live, terms, 0)


@device_function
def dual_step(
    z: tl.tensor, y: tl.tensor, a: tl.tensor, q: tl.tensor, parameter: tl.tensor, live: tl.tensor, LOSS: tl.constexpr
) -> tl.tensor:
    """Return the ``b`` that maximises ``-conjugate(b) - z (b - a) - (q / 2) (b - a)²``."""
    if LOSS == SQUARED:
        best = a + (y - z - a) / (1 + q)
    elif LOSS == HUBER:
        best = clip(a + (y - z - a) / (1 + q), -parameter, parameter)
    elif LOSS == SQUARED_HINGE:
        best = y * positive_part(y * (a + (y - z - a) / (1 + q)))
    elif LOSS == LOGISTIC:
        best = y * _logistic_step(tl.where(live, q * a * y - y * z, 0), q)
    elif LOSS == MULTINOMIAL:
        best = _multinomial_step(z, y, a, q, live)
    elif LOSS == QUANTILE:
        best = clip(a + (y - z) / tl.where(q > 0, q, TINY), parameter - 1, parameter)
    else:
        # The hinge is the smoothed hinge with a parameter of 0.
        best = y * clip(y * (a + (y - z - parameter * a) / tl.where(q + parameter > 0, q + parameter, TINY)), 0, 1)
    return best


@device_function
def _logistic_step(c: tl.tensor, q: tl.tensor) -> tl.tensor:
    """Solve ``t + q sigmoid(t) = c``, and return ``sigmoid(t)``.

    By symmetry the root is taken to be negative, where the left side is convex, so Newton's method descends on it.
    """
    mirrored = c > q / 2
    c = tl.where(mirrored, q - c, c)
    t = tl.where(c > 0, 0, c)
    rounds = 0
    while rounds < 100:
        b = _sigmoid(t)
        step = (t + q * b - c) / (1 + q * b * (1 - b))
        t -= step
        # Convergence is quadratic, so after a step this short nothing is left.
        rounds = tl.where(tl.max(tl.abs(step) / (1 + tl.abs(t))) > 2.0**-20, rounds + 1, 100)
    return _sigmoid(tl.where(mirrored, -t, t))


@device_function
def _multinomial_step(z: tl.tensor, y: tl.tensor, a: tl.tensor, q: tl.tensor, live: tl.tensor) -> tl.tensor:
    """Solve ``t + q (p - old) = z - shift`` and ``Σ p = 1`` by Newton's method in ``t = log p``, from the softmax."""
    old, z = positive_part(y - a), _log_softmax(z, live)
    t = z
    rounds = 0
    while rounds < 100:
        p = tl.where(live, tl.exp(t), 0)
        share, residual = 1 / (1 + q * p), z - t + q * (old - p)
        slope = tl.sum(p * share, -1, keep_dims=True)
        shift = (tl.sum(p * (1 + share * residual), -1, keep_dims=True) - 1) / tl.where(slope > 0, slope, 1)
        step = tl.where(live, share * (residual - shift), 0)
        z -= shift
        t = tl.where(t + step > 0, 0, t + step)
        rounds = tl.where(tl.max(tl.abs(step) / (1 + tl.abs(t))) > 2.0**-20, rounds + 1, 100)
    return y - tl.where(live, tl.exp(_log_softmax(t, live)), 0)
