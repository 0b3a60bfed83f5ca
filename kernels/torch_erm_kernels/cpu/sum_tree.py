"""A tree of sums, for probabilities that change between draws.

The levels lie in one array, leaves first, and ``starts`` holds where each begins. A node has eight children, which
fill a cache line. A parent is always summed anew from its children, so rounding errors cannot build up.
"""

from __future__ import annotations

import numpy as np

from ..interface import Array
from .jit import exact_helper, exact_kernel, prefetch

_FAN = 8


class SumTree:
    """Holds ``size`` priorities in ``leaves``. Call ``rebuild`` after writing to them directly."""

    def __init__(self, size: int) -> None:
        self.size = size
        widths = [-(-size // _FAN) * _FAN]
        while widths[-1] > _FAN:
            widths.append(-(-widths[-1] // _FAN**2) * _FAN)
        self.starts = np.cumsum([0, *widths])
        # Aligned, so that a node's children do not straddle two cache lines.
        room = np.zeros(self.starts[-1] + 1 + _FAN)
        self.nodes = room[-room.ctypes.data // 8 % _FAN :][: self.starts[-1] + 1]

    @property
    def leaves(self) -> Array:
        return self.nodes[: self.size]

    @property
    def total(self) -> float:
        return float(self.nodes[-1])

    def rebuild(self) -> None:
        _rebuild(self.nodes, self.starts)

    def draw_and_divide(self, fractions: Array, divisor: float) -> Array:
        """Draw leaves one after another, and divide each one's priority before the next draw."""
        found = np.zeros(len(fractions), dtype=np.int64)
        _draw_and_divide(self.nodes, self.starts, fractions, divisor, found)
        return found


@exact_helper
def _sum_children(nodes: Array, starts: Array, level: int, parent: int) -> None:
    total = 0.0
    for child in range(np.uint64(_FAN)):
        total += nodes[np.uint64(starts[level] + parent * _FAN) + child]
    nodes[np.uint64(starts[level + 1] + parent)] = total


@exact_helper
def _descend(nodes: Array, first: int, target: float) -> tuple[int, float]:
    # Halves the children three times. It never enters an empty half, so rounding cannot land on an empty leaf.
    at = np.uint64(first)
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    left = (nodes[at] + nodes[at + one]) + (nodes[at + two] + nodes[at + three])
    far = at + four
    right = (nodes[far] + nodes[far + one]) + (nodes[far + two] + nodes[far + three])
    turn = np.uint64((target >= left) & (right > 0))
    at, target = at + turn * four, target - left * turn
    left = nodes[at] + nodes[at + one]
    turn = np.uint64((target >= left) & (nodes[at + two] + nodes[at + three] > 0))
    at, target = at + turn * two, target - left * turn
    turn = np.uint64((target >= nodes[at]) & (nodes[at + one] > 0))
    return int(np.int64(at + turn)) - first, target - nodes[at] * turn


@exact_kernel
def _rebuild(nodes: Array, starts: Array) -> None:
    for level in range(len(starts) - 1):
        for parent in range((starts[level + 1] - starts[level]) // _FAN):
            _sum_children(nodes, starts, level, parent)


@exact_kernel
def refresh_above(nodes: Array, starts: Array, index: Array) -> None:
    for level in range(len(starts) - 1):
        parents = (starts[level + 1] - starts[level]) // _FAN
        for place in range(min(parents, len(index))):
            _sum_children(nodes, starts, level, place if parents <= len(index) else index[place] >> (3 * level + 3))


@exact_kernel
def find_leaves(nodes: Array, starts: Array, targets: Array, found: Array, count: int) -> None:
    # Level by level, so that the cache misses of different draws overlap.
    for level in range(len(starts) - 2, -1, -1):
        for draw in range(np.uint64(count)):
            child, targets[draw] = _descend(nodes, starts[level] + found[draw] * _FAN, targets[draw])
            found[draw] = found[draw] * _FAN + child
            if level:
                prefetch(nodes, starts[level - 1] + found[draw] * _FAN)


@exact_kernel
def _draw_and_divide(nodes: Array, starts: Array, fractions: Array, divisor: float, found: Array) -> None:
    for draw in range(len(found)):
        node, target = 0, fractions[draw] * nodes[-1]
        for level in range(len(starts) - 2, -1, -1):
            child, target = _descend(nodes, starts[level] + node * _FAN, target)
            node = node * _FAN + child
        found[draw] = node
        # The lower bound keeps the total positive, however often a leaf is divided.
        nodes[node] = max(nodes[node] / divisor, 1e-300)
        for level in range(len(starts) - 1):
            node //= _FAN
            _sum_children(nodes, starts, level, node)
