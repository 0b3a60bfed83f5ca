"""Each loss's mathematics for one example. Letters: prediction z, target y, dual value a, step curvature q."""

from __future__ import annotations

import math

from ..interface import Array, LossCode, LossSpec
from .elementary import bounded_exp, log_and_inverse_of_one_plus, log_of_one_plus, log_of_positive
from .jit import helper, ordered_helper, use_widest_vectors
from .rows import count_of, unsigned

_CODES = [int(code) for code in LossCode]
SQUARED, LOGISTIC, HINGE, SQUARED_HINGE, SMOOTHED_HINGE, HUBER, MULTINOMIAL, SIGMOID, CAUCHY, TUKEY = _CODES[:10]
POISSON, QUANTILE = _CODES[10:]

# Within these predictions, a mean over a count that is not negligible stays among the normal numbers.
_LOWEST_LOG_MEAN = -300.0
_HIGHEST_LOG_MEAN = 400.0
_NEGLIGIBLE_COUNT = 1e-100
# The width that stands for a kink's.
_SHARPEST = 1e-300
# A logit whose probability counts for nothing, and a Newton step in one that leaves an error of its square.
_NEVER = -600.0
_SETTLED = 2.0**-20

Loss = tuple[int, float]


def as_numbers(loss: LossSpec) -> Loss:
    return int(loss.code), float(loss.parameter)


@helper
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@helper
def has_kink(loss: Loss) -> bool:
    return loss[0] == HINGE or loss[0] == QUANTILE


@helper
def derivative(loss: Loss, z: float, y: float) -> float:
    code, parameter = loss
    if code == SQUARED:
        return z - y
    if code == LOGISTIC:
        return -y / (1 + math.exp(y * z))
    if code == HINGE:
        return -y if y * z < 1 else 0.0
    if code == SQUARED_HINGE:
        return -y * max(1 - y * z, 0.0)
    if code == SMOOTHED_HINGE:
        return -y * _clip((1 - y * z) / parameter, 0.0, 1.0)
    if code == HUBER:
        return _clip(z - y, -parameter, parameter)
    if code == POISSON:
        return math.exp(z) - y
    if code == QUANTILE:
        return 1 - parameter if z > y else -parameter if z < y else 0.0
    if code == SIGMOID:
        tail = math.exp(-abs(z))
        return -y * tail / ((1 + tail) * (1 + tail))
    ratio = (z - y) / parameter
    if code == CAUCHY:
        return (z - y) / (1 + ratio * ratio)
    inside = max(1 - ratio * ratio, 0.0)
    return (z - y) * inside * inside


@helper
def convex_terms(loss: Loss, z: float, y: float) -> tuple[float, float]:
    if loss[0] == LOGISTIC:
        return logistic_terms(loss, z, y)
    if loss[0] == POISSON:
        return poisson_terms(loss, z, y)
    return piecewise_terms(loss, z, y)


@helper
def logistic_terms(loss: Loss, z: float, y: float) -> tuple[float, float]:
    tail = bounded_exp(-abs(z))
    of_tail, share = log_and_inverse_of_one_plus(tail)
    return (0.0 if y * z > 0 else -y * z) + of_tail, -y * (tail if y * z > 0 else 1.0) * share


@ordered_helper
def piecewise_terms(loss: Loss, z: float, y: float) -> tuple[float, float]:
    """A piecewise quadratic loss's slope is its residual, scaled and clipped. That takes no branch, and vectorises."""
    code, parameter = loss
    convexity = _dual_convexity(loss)
    is_hinged = (code == HINGE) | (code == SQUARED_HINGE) | (code == SMOOTHED_HINGE)
    steepest = math.inf if (code == SQUARED) | (code == SQUARED_HINGE) else 1.0 if is_hinged else parameter
    low = 0.0 if is_hinged & (y < 0) else -steepest
    high = 0.0 if is_hinged & (y > 0) else 1 - parameter if code == QUANTILE else steepest
    derivative = (z - y) * (1 / max(convexity, _SHARPEST))
    derivative = low if derivative < low else high if derivative > high else derivative
    return derivative * (z - y - convexity / 2 * derivative), derivative


@helper
def non_convex_terms(loss: Loss, z: float, y: float) -> tuple[float, float]:
    code, parameter = loss
    loss_derivative = derivative(loss, z, y)
    if code == SIGMOID:
        return 1 / (1 + math.exp(y * z)), loss_derivative
    if code == CAUCHY:
        return parameter**2 / 2 * math.log1p(((z - y) / parameter) ** 2), loss_derivative
    ratio = min(((z - y) / parameter) ** 2, 1.0)
    return parameter**2 / 6 * ratio * (3 - ratio * (3 - ratio)), loss_derivative


@ordered_helper
def poisson_terms(loss: Loss, z: float, y: float) -> tuple[float, float]:
    """Through the ratio of the mean to the count, the loss keeps its digits where the two are large and close."""
    mean = bounded_exp(_clip(z, _LOWEST_LOG_MEAN, _HIGHEST_LOG_MEAN))
    ratio = mean / max(y, _NEGLIGIBLE_COUNT)
    value = y * ((ratio - 1) - log_of_positive(ratio) + max(_LOWEST_LOG_MEAN - z, 0.0))
    return (value if y > _NEGLIGIBLE_COUNT else mean) if z <= _HIGHEST_LOG_MEAN else math.inf, mean - y


@ordered_helper
def poisson_conjugate(loss: Loss, a: float, y: float) -> float:
    mean, count = max(y - a, 0.0), max(y, _NEGLIGIBLE_COUNT)
    far = log_of_positive(mean) - log_of_positive(count)
    of_ratio = log_of_one_plus(-a / count) if abs(a) < count / 2 else far
    return mean * of_ratio + a * (1 - log_of_positive(count))


@helper
def _dual_convexity(loss: Loss) -> float:
    """The piecewise quadratic losses all have the conjugate ``this * a² / 2 - a y``, each on its own interval."""
    if loss[0] == QUANTILE:
        return 0.0
    return loss[1] if loss[0] == HINGE or loss[0] == SMOOTHED_HINGE else 1.0


@helper
def logistic_conjugate(loss: Loss, a: float, y: float) -> float:
    b = _clip(a * y, 0.0, 1.0)
    return abs(b) * log_of_positive(abs(b)) + (1 - b) * log_of_one_plus(-b)


@helper
def piecewise_conjugate(loss: Loss, a: float, y: float) -> float:
    return a * (_dual_convexity(loss) / 2 * a - y)


@helper
def curvature(loss: Loss, z: float, y: float, derivative: float) -> float:
    """Return the second derivative, given the first. Where it can be negative, return a positive stand-in."""
    code, parameter = loss
    size = abs(derivative)
    if code == LOGISTIC or code == MULTINOMIAL:
        return size * (1 - size)
    if code == SQUARED_HINGE:
        return 1.0 if size > 0 else 0.0
    if code == SMOOTHED_HINGE:
        return 1 / parameter if size > 0 and 1 - y * z <= parameter else 0.0
    if code == HUBER:
        return 1.0 if size < parameter else 0.0
    if code == POISSON:
        return max(derivative + y, 0.0)
    if code == SIGMOID:
        return size
    # For Cauchy and Tukey, that of the quadratic which touches the loss from above.
    return derivative / (z - y) if z != y else 1.0


@helper
def dual_step(loss: Loss, z: float, y: float, a: float, q: float) -> float:
    """Return the ``b`` that maximises ``-conjugate(-b) - z (b - a) - (q / 2) (b - a)²``."""
    code, parameter = loss
    if code == LOGISTIC:
        return y * _logistic_step(y * z, y * a, q)
    if code == SQUARED:
        return a + (y - z - a) / (1 + q)
    if code == HUBER:
        return _clip(a + (y - z - a) / (1 + q), -parameter, parameter)
    if code == SQUARED_HINGE:
        return y * max(y * (a + (y - z - a) / (1 + q)), 0.0)
    if code == QUANTILE:
        return _clip(a + (y - z) / max(q, 1e-30), parameter - 1, parameter)
    # The hinge is the smoothed hinge with gamma = 0.
    return y * _clip(y * (a + (y - z - parameter * a) / max(q + parameter, 1e-30)), 0.0, 1.0)


@helper
def residue(loss: Loss, z: float, derivative: float, y: float, a: float, q: float) -> float:
    # At a kink the derivative says nothing, but the step that is due does.
    return dual_step(loss, z, y, a, q) - a if has_kink(loss) else a + derivative


@helper
def _logistic_step(margin: float, old: float, q: float) -> float:
    """Solve ``t + q sigmoid(t) = c`` for the logit ``t`` of the new dual value, and return that value.

    By symmetry the root is taken to be negative. The left side is convex there, so Newton's method is safe as long as
    it is kept at or below the bound ``min(c, 0)``.
    """
    c = q * old - margin
    mirrored = c > 0.5 * q
    if mirrored:
        c, old = q - c, 1 - old
    bound = min(c, 0.0)
    # The root is here if the old value is still right.
    t = min(max(c - q * old, c - 0.5 * q), bound)
    b = 1 / (1 + math.exp(-t))
    for _ in range(100):
        derivative = b * (1 - b)
        inverse = 1 / (1 + q * derivative)
        step = (c - t - q * b) * inverse
        skew, share = 1 - 2 * b, 1 - inverse
        if not abs(step) > 0.02:
            # So near the root, its power series is good to 1e-10 and saves the last exponentials.
            curvature = 1 - 6 * derivative
            second = 0.5 * skew * inverse
            third = inverse * (curvature / 6 - 0.5 * share * skew * skew)
            fourth = (
                inverse
                * skew
                * ((1 - 12 * derivative) / 24 - share * (5 / 12 * curvature - 0.625 * share * skew * skew))
            )
            b += derivative * step * (1 + step * (second + step * (third + step * fourth)))
            break
        # Halley's correction, where it is small enough to trust.
        curving = 0.5 * share * skew * step
        t = min(t + step * (1 - curving * (1 - curving) if abs(curving) < 0.25 else 1), bound)
        b = 1 / (1 + math.exp(-t))
    return 1 - b if mirrored else b


@helper
def _to_log_softmax(z: Array, at: int, k: int) -> None:
    largest, total = -math.inf, 0.0
    for c in range(k):
        largest = max(largest, z[at + c])
    for c in range(k):
        total += math.exp(z[at + c] - largest)
    shift = largest + math.log(total)
    for c in range(k):
        z[at + c] -= shift


@helper
def to_derivatives(loss: Loss, z: Array, at: int, y: Array, j: int, outputs: int | None) -> None:
    """Replace example ``j``'s predictions, which start at ``z[at]``, by the loss's derivatives."""
    k = count_of(outputs)
    if outputs is not None and loss[0] == MULTINOMIAL:
        _to_log_softmax(z, at, k)
        for c in range(k):
            z[at + c] = math.exp(z[at + c]) - y[j * k + c]
        return
    for c in range(k):
        z[unsigned(at + c)] = derivative(loss, z[unsigned(at + c)], y[unsigned(j * k + c)])


@helper
def to_dual_steps(
    loss: Loss, z: Array, at: int, y: Array, a: Array, j: int, q: float, outputs: int | None, scratch: Array
) -> None:
    """Replace example ``j``'s predictions, which start at ``z[at]``, by its new dual values.

    ``scratch`` has 4 rows of at least k numbers.
    """
    k = count_of(outputs)
    if outputs is not None and loss[0] == MULTINOMIAL:
        _multinomial_step(z[at : at + k], y[j * k : j * k + k], a[j * k : j * k + k], q, scratch)
        return
    for c in range(k):
        own = unsigned(j * k + c)
        z[unsigned(at + c)] = dual_step(loss, z[unsigned(at + c)], y[own], a[own], q)


@helper
def _multinomial_step(z: Array, y: Array, a: Array, q: float, scratch: Array) -> None:
    """Solve ``log p + q (p - old) = z - shift`` and ``Σ p = 1`` by Newton's method in ``log p``, from the softmax."""
    use_widest_vectors()
    logs, wanted, chances, shares = scratch[0], scratch[1], scratch[2], scratch[3]
    top, total = -math.inf, 0.0
    for c in range(len(z)):
        top = max(top, z[c])
    # Spare places, which fill the last vector, are classes that never occur.
    for c in range(len(logs)):
        logs[c] = z[c] - top if c < len(z) else _NEVER
        total += bounded_exp(logs[c])
    shift = math.log(total)
    for c in range(len(logs)):
        logs[c] -= shift
        wanted[c] = logs[c] + (q * max(y[c] - a[c], 0.0) if c < len(z) else 0.0)
    shift = 0.0
    for _ in range(100):
        excess, slope, moves = -1.0, 0.0, 0
        for c in range(len(logs)):
            chances[c] = chance = bounded_exp(logs[c])
            shares[c] = share = 1 / (1 + q * chance)
            excess += chance * (1 + share * (wanted[c] - shift - logs[c] - q * chance))
            slope += chance * share
        shift += excess / slope
        for c in range(len(logs)):
            step = shares[c] * (wanted[c] - shift - logs[c] - q * chances[c])
            logs[c] = min(logs[c] + step, 0.0)
            chances[c] *= 1 + step
            moves += abs(step) > _SETTLED
        if not moves:
            break
    for c in range(len(z)):
        z[c] = y[c] - max(chances[c], 0.0)
