"""Tables and draws for the samplers with fixed probabilities. Callers bring the random numbers."""

from __future__ import annotations

import numpy as np

from ..interface import Array
from .jit import exact_kernel, helper


def alias_table(probabilities: Array, members: Array, offsets: Array) -> tuple[Array, Array]:
    """Build Walker's alias table for each group of members, none of which may have probability 0.

    A draw picks one of the group's slots uniformly, then takes ``members[slot]`` with probability ``keep[slot]`` and
    ``alias[slot]`` otherwise.
    """
    keep, alias = probabilities[members], members.copy()
    _fill_alias_table(keep, alias, members, offsets)
    return keep, alias


@exact_kernel
def _fill_alias_table(keep: Array, alias: Array, members: Array, offsets: Array) -> None:
    for group in range(len(offsets) - 1):
        start, stop = offsets[group], offsets[group + 1]
        total = 0.0
        for slot in range(start, stop):
            total += keep[slot]
        for slot in range(start, stop):
            keep[slot] = keep[slot] / total * (stop - start)
        # Two pointers sweep the light and the heavy slots, so no work lists are needed.
        heavy = start
        for slot in range(start, stop):
            light = slot
            while light <= slot and keep[light] < 1:
                while heavy < stop and keep[heavy] < 1:
                    heavy += 1
                if heavy == stop:
                    break
                alias[light] = members[heavy]
                keep[heavy] -= 1 - keep[light]
                light = heavy


@exact_kernel
def pick_by_alias(table: tuple[Array, Array, Array, Array], groups: Array, randoms: Array, picks: Array) -> None:
    """Fill ``picks`` with draws from ``groups``, over and over. Each takes two random numbers."""
    keep, members, alias, offsets = table
    for first in range(0, len(picks), len(groups)):
        for place in range(len(groups)):
            start, stop = offsets[groups[place]], offsets[groups[place] + 1]
            picks[first + place] = start + int(randoms[0, first + place] * (stop - start))
    # A loop of its own, without a branch, so that the cache misses overlap.
    for place in range(len(picks)):
        slot = np.uint64(picks[place])
        picks[place] = alias[slot] + (members[slot] - alias[slot]) * (randoms[1, place] < keep[slot])


def balanced_groups(scores: Array, count: int) -> Array:
    """Give each score, largest first, to the group with the smallest total so far. Return each one's group."""
    groups = np.empty(len(scores), dtype=np.int32)
    _assign_to_lightest(scores, np.argsort(scores), np.zeros(count), np.arange(count), groups)
    return groups


@exact_kernel
def _assign_to_lightest(scores: Array, rising: Array, totals: Array, names: Array, groups: Array) -> None:
    # totals and names form a binary heap with the lightest group on top.
    for place in range(len(rising) - 1, -1, -1):
        total, name, node = totals[0] + scores[rising[place]], names[0], 0
        groups[rising[place]] = name
        while 2 * node + 1 < len(totals):
            child = 2 * node + 1
            child += child + 1 < len(totals) and totals[child + 1] < totals[child]
            if totals[child] >= total:
                break
            totals[node], names[node], node = totals[child], names[child], child
        totals[node], names[node] = total, name


@exact_kernel
def list_by_group(groups: Array, scores: Array, cursors: Array, members: Array) -> None:
    """Write the members with a positive score into ``members``, each group from its cursor on."""
    for j in range(len(groups)):
        if scores[j] > 0:
            members[cursors[groups[j]]] = j
            cursors[groups[j]] += 1


def permutation(rng: np.random.Generator, count: int) -> Array:
    """Like ``rng.permutation(count)``, in a third of the time."""
    order = np.arange(count)
    shuffle(order, rng.random(count))
    return order


@exact_kernel
def shuffle(values: Array, fractions: Array) -> None:
    for slot in range(len(values)):
        other = np.uint64(fractions[slot] * (slot + 1))
        values[slot], values[other] = values[other], values[slot]


def uniform_subsets(rng: np.random.Generator, population: int, size: int, count: int) -> Array:
    """Return ``count`` independent uniform subsets of ``range(population)``, one in each row."""
    if size == 1:
        return rng.integers(population, size=(count, 1))
    picks = rng.integers(0, np.arange(population - size + 1, population + 1), size=(count, size))
    _resolve_repeats(picks, population, np.empty(1 << (2 * size).bit_length(), dtype=np.int64))
    # Floyd's method gives a uniform set but not a uniform order, and ranks take slices.
    rng.permuted(picks, axis=1, out=picks)
    return picks


@helper
def _insert(table: Array, value: int) -> bool:
    slot = value & (len(table) - 1)
    while table[slot] >= 0:
        if table[slot] == value:
            return False
        slot = (slot + 1) & (len(table) - 1)
    table[slot] = value
    return True


@exact_kernel
def _resolve_repeats(picks: Array, population: int, table: Array) -> None:
    count, size = picks.shape
    for row in range(count):
        for slot in range(len(table)):
            table[slot] = -1
        for place in range(size):
            if not _insert(table, picks[row, place]):
                picks[row, place] = population - size + place
                _insert(table, picks[row, place])


def chunk_offsets(costs: Array, capacity: float) -> Array:
    """Cut the examples into consecutive chunks, each filled until the next example would exceed ``capacity``."""
    offsets = np.empty(len(costs) + 1, dtype=np.int64)
    return offsets[: _cut_chunks(costs, capacity, offsets) + 1].copy()


@exact_kernel
def _cut_chunks(costs: Array, capacity: float, offsets: Array) -> int:
    offsets[0], count, load = 0, 1, costs[0]
    for j in range(1, len(costs)):
        load += costs[j]
        if load > capacity:
            offsets[count], load = j, costs[j]
            count += 1
    offsets[count] = len(costs)
    return count
