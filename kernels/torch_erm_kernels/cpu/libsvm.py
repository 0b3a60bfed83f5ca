"""A parser for blocks of LIBSVM lines."""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np

from ..interface import Array
from .decimal import IN_DOUBT, INVALID, is_digit, read_number
from .jit import exact_helper, exact_kernel


class Fault(enum.IntEnum):
    NONE = 0
    LABEL = 1
    NO_LABEL = 2
    PAIR = 3
    VALUE = 4
    REPEAT = 5
    LIMIT = 6
    ZERO = 7
    TAGS = 8


class Parsed(NamedTuple):
    """A block's examples and its number of lines; or a fault, its token's offset, and the lines before it.

    Where examples have lists of labels, ``tags`` has those one after the other, and ``labels`` their lengths.
    """

    labels: Array
    lengths: Array
    indices: Array
    values: Array
    tags: Array
    lines: int
    fault: Fault
    fault_at: int


_NONE, _LABEL, _NO_LABEL, _PAIR, _VALUE, _, _LIMIT, _ZERO, _TAGS = map(int, Fault)
_SPACE, _TAB, _CR, _LF, _HASH, _COLON, _COMMA, _DIGIT_ZERO, _Q, _I, _D, _END_OF_FILE = b" \t\r\n#:,0qid\x1a"


def parse(block: bytes, lowest_index: int, max_index: int, largest_value: float, has_lists: bool = False) -> Parsed:
    """Parse text that ends in a line break."""
    text = np.frombuffer(block, dtype=np.uint8)
    if len(text) and text[-1] not in (_CR, _LF):
        raise ValueError("the block must end in a line break, which is what stops the parser's loops.")
    most_rows, most_entries = np.count_nonzero(text <= _CR), np.count_nonzero(text == _COLON)
    labels, lengths = np.empty(most_rows), np.empty(most_rows, dtype=np.int64)
    indices, values, starts = np.empty(most_entries, np.int64), np.empty(most_entries), np.empty(most_entries, np.int64)
    doubts = np.empty((most_rows + most_entries, 3), dtype=np.int64)
    tags = np.empty(most_rows + np.count_nonzero(text == _COMMA) if has_lists else 0, np.int64)
    rows, entries, lines, doubted, in_order, fault, fault_at = _parse(
        text, labels, tags if has_lists else None, lengths, indices, values, starts, doubts, lowest_index, max_index
    )
    faults = [(fault_at, Fault(fault))] if fault else []
    for place, start, stop in doubts[:doubted].tolist():
        number = float(block[start:stop])
        if place >= 0:
            values[place] = number
        else:
            labels[~place] = number
            faults += [(start, Fault.LABEL)] * (abs(number) == np.inf)
    labels, lengths, indices, values = labels[:rows], lengths[:rows], indices[:entries], values[:entries]
    if entries and max(values.max(), -values.min()) > largest_value:
        faults.append((int(starts[(np.abs(values) > largest_value).argmax()]), Fault.VALUE))
    if not in_order:
        row_of = np.repeat(np.arange(rows), lengths)
        order = np.lexsort((indices[: len(row_of)], row_of))
        repeated = order[1:][(np.diff(indices[order]) == 0) & (np.diff(row_of) == 0)]
        faults += [(int(starts[repeated.min()]), Fault.REPEAT)] if len(repeated) else []
    fault_at, fault = min(faults, default=(0, Fault.NONE))
    if fault:
        lines = len((block[:fault_at] + b"x").splitlines()) - 1
    tags = tags[: int(labels.sum()) if has_lists else 0]
    return Parsed(labels, lengths, indices, values, tags, lines, fault, fault_at)


@exact_helper
def _blank_length(text: Array, at: int) -> int:
    """Return the length in bytes of the blank at ``at``, or 0."""
    byte = text[np.uint64(at)]
    if byte == _SPACE or byte == _TAB:
        return 1
    if _SPACE < byte < 0x80:
        return 0
    # A no-break space from a word processor; a byte-order mark, also from files joined together; DOS's end mark.
    if byte == 0xC2 and text[at + 1] == 0xA0:
        return 2
    if byte == 0xEF and text[at + 1] == 0xBB and text[at + 2] == 0xBF:
        return 3
    return 1 if byte == _END_OF_FILE else 0


@exact_helper
def _skip_blanks(text: Array, at: int) -> int:
    while True:
        length = _blank_length(text, at)
        if length == 0:
            return at
        at += length


@exact_helper
def _ends_line(byte: int) -> bool:
    return byte == _LF or byte == _CR or byte == _HASH


@exact_helper
def _ends_token(text: Array, at: int) -> bool:
    return _blank_length(text, at) > 0 or _ends_line(text[at])


@exact_helper
def _read_tags(text: Array, start: int, tags: Array, first: int, largest: int) -> tuple[int, int]:
    """Read a list such as ``1,4,7``, or none before a feature. Return its end, and its length or else -1."""
    if text[start] == _Q:
        return start, 0
    at, count = start, 0
    while True:
        number, at, status = read_number(text, at)
        after = _skip_blanks(text, at)
        if count == 0 and text[after] == _COLON:
            return start, 0
        if status == INVALID or status == IN_DOUBT or not 0 <= number <= largest or number != int(number):
            return start, -1
        tags[first + count] = int(number)
        count += 1
        if text[after] != _COMMA:
            return (after, count) if _ends_token(text, at) else (start, -1)
        at = _skip_blanks(text, after + 1)


@exact_kernel
def _parse(
    text: Array,
    labels: Array,
    tags: Array | None,
    lengths: Array,
    indices: Array,
    values: Array,
    starts: Array,
    doubts: Array,
    lowest_index: int,
    max_index: int,
) -> tuple[int, int, int, int, bool, int, int]:
    at, rows, entries, lines, doubted, in_order, fault, token = 0, 0, 0, 0, 0, True, _NONE, 0
    tagged = 0
    while at < len(text) and fault == _NONE:
        first_entry, labelled, previous = entries, False, -1
        at = _skip_blanks(text, at)
        if tags is not None:  # noqa: SIM102 - Numba drops the branch only on a test of its own.
            if not _ends_line(text[at]):
                at, count = _read_tags(text, at, tags, tagged, max_index)
                if count < 0:
                    return rows, entries, lines, doubted, in_order, _TAGS, at
                labels[rows], labelled = count, True
                tagged += count
        while not _ends_line(text[at]):
            token, index, is_query = at, 0, False
            if labelled:
                is_query = text[at] == _Q and text[at + 1] == _I and text[at + 2] == _D
                at += 3 * is_query
                while is_digit(text[np.uint64(at)]):
                    index = min(index * 10 + (text[np.uint64(at)] - _DIGIT_ZERO), max_index + 1)
                    at += 1
                if text[at] != _COLON and at > token:
                    at = _skip_blanks(text, at)
                if text[at] != _COLON or at == token:
                    fault = _PAIR
                    break
                at = _skip_blanks(text, at + 1)
            start = at
            number, at, status = read_number(text, at)
            if status == INVALID or not _ends_token(text, at):
                fault = _VALUE if labelled else _NO_LABEL if text[at] == _COLON and status != INVALID else _LABEL
                break
            if not is_query:
                if labelled and not lowest_index <= index <= max_index:
                    fault = _LIMIT if index > max_index else _ZERO
                    break
                if status == IN_DOUBT:
                    doubts[doubted, 0], doubts[doubted, 1], doubts[doubted, 2] = (
                        (entries if labelled else ~rows),
                        start,
                        at,
                    )
                    doubted += 1
                if labelled:
                    indices[entries], values[entries], starts[entries] = index, number, token
                    in_order &= index > previous
                    previous = index
                    entries += 1
                else:
                    labels[rows], labelled = number, True
            at = _skip_blanks(text, at)
        if labelled:
            lengths[rows] = entries - first_entry
            rows += 1
        while text[at] != _LF and text[at] != _CR:
            at += 1
        at += 2 if text[at] == _CR and at + 1 < len(text) and text[at + 1] == _LF else 1
        lines += 1
    return rows, entries, lines, doubted, in_order, fault, token
