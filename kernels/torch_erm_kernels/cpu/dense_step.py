"""The two ends of a step of preconditioned dfSDCA with a dense gradient. The metric's products come between them.

Every array has a row for each output, and any strides. ``columns`` are the parameter's columns that are in use, or
``None`` for all. They are those from ``start`` on in the arrays that cover all parameters.
"""

from __future__ import annotations

from ..interface import Array
from .jit import kernel
from .rows import row_at, unsigned

# So many columns at a time stay in the cache, if an array has its columns first.
_TILE = 256


@kernel
def write_slopes(
    param: Array,
    gradient: Array,
    columns: Array | None,
    span: tuple[int, int],
    memory: Array,
    decay: float,
    theta: float,
    slopes: Array,
) -> None:
    """Write ``gradient + memory + decay * param``, and add ``theta * gradient`` to the memory."""
    start, stop = span
    for first in range(start, stop, _TILE):
        for c in range(unsigned(len(param))):
            for place in range(first, min(first + _TILE, stop)):
                i, at = unsigned(row_at(columns, unsigned(place - start))), unsigned(place)
                slopes[c, at] = memory[c, at] + decay * param[c, i] + gradient[c, i]
                memory[c, at] += theta * gradient[c, i]


@kernel
def subtract(param: Array, columns: Array | None, span: tuple[int, int], step: Array, length: float) -> None:
    start, stop = span
    for first in range(start, stop, _TILE):
        for c in range(unsigned(len(param))):
            for place in range(first, min(first + _TILE, stop)):
                param[c, unsigned(row_at(columns, unsigned(place - start)))] -= length * step[c, unsigned(place)]
