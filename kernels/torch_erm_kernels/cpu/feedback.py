"""One call for each draw and each update of the adaptive sampler.

A row of ``book`` holds an example's score, its draws in this epoch, and the serial number of its last feedback, side by
side so that they cost one cache miss. Its leaf in the tree is its score times ``factor`` for each draw.
"""

from __future__ import annotations

import math

import numpy as np

from ..interface import Array
from .jit import exact_helper, exact_kernel, prefetch
from .sum_tree import find_leaves, refresh_above

Tree = tuple[Array, Array]
SCORE, VISITS, SCORED_AT = range(3)


@exact_helper
def _priority(book: Array, j: int, factor: float) -> float:
    priority: float = book[j, SCORE]
    visits = int(book[j, VISITS])
    return priority * (factor if visits == 1 else factor**visits)


@exact_kernel
def fill_leaves(nodes: Array, book: Array, factor: float) -> None:
    for j in range(len(book)):
        nodes[j] = _priority(book, j, factor)


@exact_kernel
def draw(
    tree: Tree, floor: Tree, book: Array, share: float, factor: float, randoms: Array, found: Array, chances: Array
) -> None:
    """Fill ``found``, which starts as zeros, and ``chances``, the probability of each in one draw.

    A ``share`` of the draws follows the tree ``floor``, or is uniform if that has no nodes. Each takes two ``randoms``.
    """
    nodes, count, size, is_uniform = tree[0], len(found), len(book), len(floor[0]) == 0
    # The draws from the tree go first, and then all are shuffled.
    adaptive = 0
    for place in range(count):
        adaptive += randoms[place] >= share
    for place in range(count):
        chances[place] = randoms[count + place] * (
            nodes[-1] if place < adaptive else 1.0 if is_uniform else floor[0][-1]
        )
    find_leaves(nodes, tree[1], chances, found, adaptive)
    if not is_uniform:
        find_leaves(floor[0], floor[1], chances[adaptive:], found[adaptive:], count - adaptive)
    for place in range(count):
        j = int(chances[place] * size) if is_uniform and place >= adaptive else found[place]
        prefetch(nodes, j)
        prefetch(book, 3 * j)
        # Given the side of `share` that it fell on, a random number is still uniform.
        fraction = randoms[place] / share if randoms[place] < share else (randoms[place] - share) / (1 - share)
        other = np.uint64(min(int(fraction * (place + 1)), place))
        found[place] = found[other]
        found[other] = j
    scale = (1 - share) / nodes[-1] if share < 1 else 0.0
    for place in range(count):
        j = found[place]
        chances[place] = scale * nodes[j] + share * (1 / size if is_uniform else floor[0][j] / floor[0][-1])
    if factor < 1:
        for j in found:
            book[j, VISITS] += 1
            nodes[j] = _priority(book, j, factor)
        refresh_above(nodes, tree[1], found)


@exact_kernel
def record(tree: Tree, book: Array, factor: float, index: Array, values: Array, unit: float, serial: int) -> bool:
    """Take new scores, unless newer ones are held. If an index or a value is bad, change nothing and return False."""
    for place in range(len(index)):
        if not (0 <= index[place] < len(book) and 0 <= values[place] < math.inf):
            return False
    for place in range(len(index)):
        j = index[place]
        if book[j, SCORED_AT] <= serial:
            # The cap keeps the sums finite.
            book[j, SCORE], book[j, SCORED_AT] = min(values[place] / unit, 1e200), serial
            tree[0][j] = _priority(book, j, factor)
    refresh_above(tree[0], tree[1], index)
    return True
