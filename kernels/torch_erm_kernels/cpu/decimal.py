"""Decimal text to the nearest float64.

Short numbers need one exact multiplication or division. Up to 19 digits are multiplied by a 64-bit power of five and,
if that leaves the rounding in doubt, by the next 64 bits (the idea of Eisel and Lemire). What is still in doubt is left
to Python.
"""

from __future__ import annotations

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ..interface import Array
from .jit import exact_helper

EXACT, IN_DOUBT, INVALID = range(3)
_REACH = 280
_ZERO, _NINE, _PLUS, _MINUS, _POINT, _E = b"09+-.e"


def _power_of_five(exponent: int) -> tuple[int, int, int]:
    """Return the leading 128 bits of ``5**exponent``, rounded down, in two halves, and the power of two they lack."""
    power = 5 ** abs(exponent)
    shift = power.bit_length() - 128 if exponent >= 0 else -power.bit_length() - 127
    bits = (power << 128) >> (shift + 128) if exponent >= 0 else (1 << -shift) // power
    return bits >> 64, bits & (2**64 - 1), shift


_POWERS = [_power_of_five(exponent) for exponent in range(-_REACH, _REACH + 1)]
_HIGH, _LOW = (np.array([power[half] for power in _POWERS], dtype=np.uint64) for half in (0, 1))
_SHIFT = np.array([power[2] for power in _POWERS])
_TENS = np.array([float(10**exponent) for exponent in range(23)])


def _type_high_product(typing_context: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return numba.uint64(numba.uint64, numba.uint64), generate


def _type_leading_zeros(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], ir.IntType(1)(0))

    return numba.int64(numba.uint64), generate


_high_product: Any = intrinsic(_type_high_product)
_leading_zeros: Any = intrinsic(_type_leading_zeros)


@exact_helper
def is_digit(byte: int) -> bool:
    return _ZERO <= byte <= _NINE


@exact_helper
def _to_float(digits: Any, exponent: int) -> tuple[float, int]:
    one = np.uint64(1)
    if digits <= one << np.uint64(53) and abs(exponent) <= 22:
        return (float(digits) * _TENS[exponent] if exponent >= 0 else float(digits) / _TENS[-exponent]), EXACT
    if digits == 0:
        return 0.0, EXACT
    if abs(exponent) > _REACH:
        return 0.0, IN_DOUBT
    zeros, row = _leading_zeros(digits), exponent + _REACH
    digits <<= np.uint64(zeros)
    carried = _high_product(digits, _LOW[row])
    low = digits * _HIGH[row] + carried
    high = _high_product(digits, _HIGH[row]) + np.uint64(low < carried)
    # The true product lies within 2 units of `low` above this one. That matters only right at a halfway point.
    dropped = np.uint64(10) + (high >> np.uint64(63))
    half = one << (dropped - one)
    rest = high & (half + half - one)
    if (rest == half and low == 0) or (rest == half - one and low >= ~np.uint64(2)):
        return 0.0, IN_DOUBT
    mantissa = (high >> dropped) + np.uint64(rest >= half)
    return math.ldexp(float(mantissa), int(np.int64(dropped)) + 128 + _SHIFT[row] + exponent - zeros), EXACT


@exact_helper
def read_number(text: Array, at: int) -> tuple[float, int, int]:
    """Read a number from ``text[at]`` on. Return it, where it ends, and EXACT, IN_DOUBT or INVALID."""
    negative = text[at] == _MINUS
    at += negative or text[at] == _PLUS
    digits, count, significant, exponent, past_point = np.uint64(0), 0, 0, 0, False
    while True:
        byte = text[np.uint64(at)]
        if is_digit(byte):
            digits = digits * np.uint64(10) + np.uint64(byte - _ZERO)
            significant += (significant > 0) | (byte != _ZERO)
            count += 1
            exponent -= past_point
        elif byte == _POINT and not past_point:
            past_point = True
        else:
            break
        at += 1
    if count == 0:
        return 0.0, at, INVALID
    written = 0
    if text[at] | 32 == _E:
        at += 1
        sign = -1 if text[at] == _MINUS else 1
        at += sign < 0 or text[at] == _PLUS
        if not is_digit(text[at]):
            return 0.0, at, INVALID
        while is_digit(text[at]):
            written = min(written * 10 + (text[at] - _ZERO), 10**15)
            at += 1
        written *= sign
    if significant > 19:
        return 0.0, at, IN_DOUBT
    value, status = _to_float(digits, exponent + written)
    return (-value if negative else value), at, status
