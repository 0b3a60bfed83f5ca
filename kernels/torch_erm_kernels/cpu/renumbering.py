"""Numbers the columns that occur, so that work and memory go by those and not by a table's size."""

from __future__ import annotations

import numpy as np

from ..interface import Array
from .jit import exact_kernel, prefetch
from .rows import unsigned

# Most ids are frequent ones and hit the cache, so it takes a long reach to have enough misses under way.
_AHEAD = 256
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXER = np.uint64(0xBF58476D1CE4E5B9)


def renumbered(ids: Array, slots: Array, count: int, *, may_add: bool) -> tuple[Array, int]:
    """Return the ids' places, and how many places there are now; or -1 if an id has none, or is out of range.

    ``slots`` holds 1 + the place of each id that has one. New ids get theirs in order of appearance, which keeps the
    frequent ones together in the cache.
    """
    places = np.empty(len(ids), np.int32)
    return places, _renumber(ids, slots, count, may_add, places)


def distinct(ids: Array) -> tuple[Array, Array]:
    """Return the distinct ids in order of appearance, and the place of each id among them, by hashing."""
    bits = len(ids).bit_length() + 1
    found, places = np.empty(len(ids) + 1, np.int64), np.empty(len(ids), np.int32)
    return found[: _distinct(ids, np.zeros(1 << bits, np.int32), 64 - bits, found, places)], places


def checksum(array: Array, seed: int) -> int:
    """Return 64 bits that depend on the seed, and on each byte of the array and its position."""
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    whole = len(raw) // 8 * 8
    tail = int.from_bytes(raw[whole:].tobytes(), "little")
    return int(_checksum(raw[:whole].view(np.uint64), np.uint64((seed * int(_GOLDEN) + tail + len(raw)) % 2**64)))


@exact_kernel
def _renumber(ids: Array, slots: Array, count: int, may_add: bool, places: Array) -> int:
    last = len(ids) - 1
    for entry in range(len(ids)):
        prefetch(slots, np.int64(ids[unsigned(min(entry + _AHEAD, last))]))
        row = unsigned(np.int64(ids[entry]))
        if row >= unsigned(len(slots)):
            return -1
        if slots[row] == 0:
            if not may_add:
                return -1
            count += 1
            slots[row] = count
        places[entry] = slots[row] - 1
    return count


@exact_kernel
def _distinct(ids: Array, table: Array, shift: int, found: Array, places: Array) -> int:
    count, mask = 0, unsigned(len(table) - 1)
    for entry in range(len(ids)):
        key = np.int64(ids[entry])
        at = (unsigned(key) * _GOLDEN) >> unsigned(shift)
        while table[at] and found[unsigned(table[at] - 1)] != key:
            at = (at + unsigned(1)) & mask
        if table[at] == 0:
            found[count] = key
            count += 1
            table[at] = count
        places[entry] = table[at] - 1
    return count


@exact_kernel
def _checksum(words: Array, seed: np.uint64) -> np.uint64:
    total = seed
    for position in range(len(words)):
        word = words[position] + unsigned(position) * _GOLDEN
        word = (word ^ (word >> unsigned(32))) * _MIXER
        total += word ^ (word >> unsigned(29))
    return total
