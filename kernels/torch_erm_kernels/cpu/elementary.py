"""exp and log in plain arithmetic. Loops over them vectorise, which loops over the C library's do not."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .jit import ordered_helper

_LOG_2_HIGH = math.ldexp(round(math.ldexp(math.log(2), 32)), -32)
_LOG_2_LOW = -4.2009150726810846e-11
# Adding this leaves a number's nearest integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
# Those of the powers from 13 down to 2.
_EXP_PAIRS = tuple(zip(_EXP_SERIES[:-2:2], _EXP_SERIES[1:-2:2], strict=True))
_ATANH_PAIRS = tuple((2 / power, 2 / (power - 2)) for power in range(21, 2, -4))
_SINGLE_ROUNDER = np.float32(1.5 * 2.0**23)
_SINGLE_LOG_2_HIGH = np.float32(math.ldexp(round(math.ldexp(math.log(2), 12)), -12))
_SINGLE_LOG_2_LOW = np.float32(math.log(2) - float(_SINGLE_LOG_2_HIGH))
_SINGLE_TWOS_FOR_ONE = np.float32(1 / math.log(2))
_SINGLE_SERIES = tuple(map(np.float32, _EXP_SERIES[-8:]))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@ordered_helper
def bounded_exp(x: float) -> float:
    """Return ``exp(x)`` for ``x <= 700``, to about one unit in the last place, but never below 1e-304."""
    x = -700.0 if x < -700.0 else x
    shifted = x * (1 / math.log(2)) + _ROUNDER
    twos = shifted - _ROUNDER
    rest = (x - twos * _LOG_2_HIGH) - twos * _LOG_2_LOW
    # Two chains of half the length keep the processor busier than one.
    even, odd, square = 0.0, 0.0, rest * rest
    for of_odd, of_even in _EXP_PAIRS:
        odd = odd * square + of_odd
        even = even * square + of_even
    series = 1 + (rest + square * (even + rest * odd))
    return series * float(np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64))


@ordered_helper
def single_exp(x: Any) -> Any:
    """Return ``exp(x)`` in float32 to about one unit in the last place, for ``|x| <= 80``."""
    shifted = np.float32(x * _SINGLE_TWOS_FOR_ONE + _SINGLE_ROUNDER)
    twos, series = shifted - _SINGLE_ROUNDER, np.float32(0)
    rest = (x - twos * _SINGLE_LOG_2_HIGH) - twos * _SINGLE_LOG_2_LOW
    for coefficient in _SINGLE_SERIES:
        series = series * rest + coefficient
    return series * np.int32((shifted.view(np.int32) + 127) << 23).view(np.float32)


@ordered_helper
def _twice_atanh(ratio: float) -> float:
    """Return ``log((1 + ratio) / (1 - ratio))``, for a quotient between √½ and √2."""
    even, odd, square = 0.0, 0.0, ratio * ratio
    for of_odd, of_even in _ATANH_PAIRS:
        odd = odd * (square * square) + of_odd
        even = even * (square * square) + of_even
    return ratio * (2 + square * (even + square * odd))


@ordered_helper
def log_and_inverse_of_one_plus(x: float) -> tuple[float, float]:
    """Return ``log(1 + x)`` and ``1 / (1 + x)`` for ``0 <= x <= 1``, with one division for both."""
    halved = 1.0 if x > math.sqrt(2) - 1 else 0.0
    below = x + (2 + halved)
    shared = 1 / (below * (1 + x))
    return _twice_atanh((x - halved) * ((1 + x) * shared)) + halved * math.log(2), below * shared


@ordered_helper
def log_of_positive(x: float) -> float:
    """Return ``log(x)``, to about one unit in the last place. At 0 it gives a finite number, as ``x log x`` needs."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = float(np.int64(bits - (twos << 52)).view(np.float64))
    return _twice_atanh((mantissa - 1) / (mantissa + 1)) + float(np.int32(twos)) * math.log(2)


@ordered_helper
def log_of_one_plus(x: float) -> float:
    """Return ``log(1 + x)`` for ``x >= -1``, also where ``1 + x`` rounds."""
    whole = 1 + x
    return log_of_positive(whole) + (x - (whole - 1)) / (whole if whole > 0.5 else 1.0)
