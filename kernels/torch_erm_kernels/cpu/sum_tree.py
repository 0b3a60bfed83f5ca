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
        self.nodes = np.zeros(self.starts[-1] + 1)

    @property
    def leaves(self) -> Array:
        return self.nodes[: self.size]

    @property
    def total(self) -> float:
        return float(self.nodes[-1])

    def rebuild(self) -> None:
        _rebuild(self.nodes, self.starts)

    def refresh(self, index: Array) -> None:
        """Bring the sums above these leaves up to date."""
        _refresh(self.nodes, self.starts, index)

    def find(self, fractions: Array) -> Array:
        """Return the leaf at each fraction of the total. While the total is positive, so is every leaf returned."""
        found = np.zeros(len(fractions), dtype=np.int64)
        _find(self.nodes, self.starts, fractions * self.total, found)
        return found

    def draw_and_divide(self, fractions: Array, divisor: float) -> Array:
        """Draw leaves one after another, and divide each one's priority before the next draw."""
        found = np.zeros(len(fractions), dtype=np.int64)
        _draw_and_divide(self.nodes, self.starts, fractions, divisor, found)
        return found


@exact_helper
def _sum_children(nodes: Array, starts: Array, level: int, parent: int) -> None:
    first = starts[level] + parent * _FAN
    low = (nodes[first] + nodes[first + 1]) + (nodes[first + 2] + nodes[first + 3])
    high = (nodes[first + 4] + nodes[first + 5]) + (nodes[first + 6] + nodes[first + 7])
    nodes[starts[level + 1] + parent] = low + high


@exact_helper
def _descend(nodes: Array, first: int, target: float) -> tuple[int, float]:
    # Takes the last positive child that starts at or below the target, so rounding never lands on an empty one.
    chosen, below, running = 0, 0.0, 0.0
    for child in range(_FAN):
        value = nodes[np.uint64(first + child)]
        take = (value > 0) & (running <= target)
        chosen, below = (child if take else chosen), (running if take else below)
        running += value
    return chosen, target - below


@exact_kernel
def _rebuild(nodes: Array, starts: Array) -> None:
    for level in range(len(starts) - 1):
        for parent in range((starts[level + 1] - starts[level]) // _FAN):
            _sum_children(nodes, starts, level, parent)


@exact_kernel
def _refresh(nodes: Array, starts: Array, index: Array) -> None:
    for level in range(len(starts) - 1):
        for leaf in index:
            _sum_children(nodes, starts, level, leaf >> (3 * level + 3))


@exact_kernel
def _find(nodes: Array, starts: Array, targets: Array, found: Array) -> None:
    # Level by level, so that the cache misses of different draws overlap.
    for level in range(len(starts) - 2, -1, -1):
        for draw in range(len(found)):
            child, targets[draw] = _descend(nodes, starts[level] + found[draw] * _FAN, targets[draw])
            found[draw] = found[draw] * _FAN + child
            if level:
                prefetch(nodes, starts[level - 1] + found[draw] * _FAN)
                prefetch(nodes, starts[level - 1] + found[draw] * _FAN + _FAN - 1)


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
