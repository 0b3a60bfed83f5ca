"""Reading LIBSVM (SVMlight) text files."""

from __future__ import annotations

import contextlib
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from torch_erm_kernels.cpu.libsvm import Fault, Parsed, parse
from torch_erm_kernels.interface import Array

from .._support import _checks
from ..errors import FormatError
from ._label_lists import Header, label_table, without_header
from ._limits import MAX_INDEX, MAX_LINE_BYTES
from ._text import LineTooLongError, Source, blocks_of_lines, name_of

_CAUSES = {
    Fault.LABEL: "the label {token} is not a number",
    Fault.NO_LABEL: "the line starts with {token}, where its label belongs",
    Fault.PAIR: "{token} is not of the form index:value",
    Fault.VALUE: "the value in {token} is not a finite number",
    Fault.REPEAT: "the index in {token} appears twice in the line",
    Fault.LIMIT: "the index in {token} is above max_index={max_index}; raise that limit if it is meant",
    Fault.ZERO: "the index in {token} is 0, but indices start at 1 here (zero_based=False)",
    Fault.TAGS: "{token} is not a list of labels such as 1,4,7, each a whole number from 0 to max_index={max_index}",
}


class Contents(NamedTuple):
    X: Any
    y: Any
    zero_based: bool
    header: Header | None


def load_libsvm(
    path: Source,
    *,
    num_features: int | None = None,
    zero_based: bool | None = None,
    dtype: Any = np.float64,
    max_index: int = MAX_INDEX,
    max_line_bytes: int = MAX_LINE_BYTES,
    rank: int = 0,
    world_size: int = 1,
    multilabel: bool = False,
    num_labels: int | None = None,
) -> tuple[Any, Any]:
    """Read a LIBSVM file into ``(X, y)``: a SciPy CSR matrix with sorted indices, and float64 labels.

    Numbers are rounded as by Python's ``float``. Comments, ``qid:`` and blank lines are skipped. The file may be
    compressed with gzip, bzip2 or xz, and be in UTF-8 or UTF-16.

    Args:
        path: A path, or a file opened in binary mode.
        num_features: The width of X, as for a test file of a trained model. Features beyond it are left out, since the
            model has no weight for them.
        zero_based: Whether indices start at 0. By default they do if an index 0 occurs, so give it for test files.
        dtype: float64 or float32, for the values.
        max_index: Larger indices are refused, since a model takes memory for every feature up to the largest.
        max_line_bytes: Longer lines are refused.
        rank, world_size: Read only part ``rank`` of ``world_size`` parts. ``zero_based`` must then be given.
        multilabel: Whether examples have lists of labels, such as ``1,4,7``. Then ``y`` is a CSR matrix with a 1 in
            column ``c`` for label ``c``. A first line with the numbers of examples, features and labels is heeded.
        num_labels: The width of that ``y``, as ``num_features`` is of X.

    Raises:
        FormatError: With the file, the line and the cause.
    """
    if num_labels is not None and not multilabel:
        raise ValueError("num_labels is for multilabel=True.")
    arguments = num_features, zero_based, dtype, max_index, max_line_bytes, rank, world_size
    return read_libsvm(path, *arguments, multilabel=multilabel, num_labels=num_labels)[:2]


def read_libsvm(
    path: Source,
    num_features: int | None,
    zero_based: bool | None,
    dtype: Any,
    max_index: int,
    max_line_bytes: int,
    rank: int = 0,
    world_size: int = 1,
    *,
    multilabel: bool = False,
    num_labels: int | None = None,
    heeds_header: bool = True,
) -> Contents:
    """Do the work of ``load_libsvm``, and also return what the file has shown of itself.

    Unless ``heeds_header``, that is left to a caller who sees all parts of the file.
    """
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}.")
    width = None if num_features is None else _checks.integer("num_features", num_features)
    max_index = min(max(_checks.integer("max_index", max_index), width or 0), 2**59)
    if not _checks.integer("rank", rank, 0) < _checks.integer("world_size", world_size):
        raise ValueError(f"rank must be below world_size, got rank={rank} and world_size={world_size}.")
    if world_size > 1 and zero_based is None:
        raise ValueError("give zero_based with world_size > 1: a part of a file cannot show where its indices start.")
    parts = _Growing(np.dtype(dtype), np.dtype(np.int32 if max_index < 2**31 - 1 else np.int64))
    _checks.integer("max_line_bytes", max_line_bytes)
    num_labels = None if num_labels is None else _checks.integer("num_labels", num_labels)
    header, reading = None, (max_index, max_line_bytes, rank, world_size, dtype, bool(multilabel))
    with contextlib.closing(_parsed(path, zero_based, *reading)) as blocks:
        for block in blocks:
            if isinstance(block, Header):
                header = block
            else:
                parts.append(block)
    labels, lengths, indices, values, tags = parts.finish()
    if not len(labels) and world_size == 1:
        raise FormatError(f"{name_of(path)}: there are no examples in it.")
    if zero_based is None:
        zero_based = starts_at_zero(indices.min(initial=1), indices.max(initial=0), header)
    if not zero_based:
        indices -= 1
    found = int(indices.max(initial=0)) + 1
    if header is not None and heeds_header:
        rows = len(labels) if world_size == 1 else header.examples
        require_as_promised(path, header, Header(rows, found, int(tags.max(initial=0)) + 1), max_index)
        found = header.features
    indptr = np.concatenate([[0], lengths.cumsum()])
    shape = (len(labels), max(found, width or 0))
    indptr = indptr.astype(indices.dtype) if len(values) < 2**31 else indptr
    X = scipy.sparse.csr_matrix((values, indices, indptr), shape)
    X.sort_indices()
    y = label_table(labels, tags, header.labels if header and heeds_header else 0, num_labels) if multilabel else labels
    return Contents(X[:, :width] if width is not None and found > width else X, y, zero_based, header)


def starts_at_zero(least: int, largest: int, header: Header | None) -> bool:
    """Files with a header do by custom, unless an index is too large for that."""
    return bool(least == 0 or (header is not None and largest < header.features))


def require_as_promised(path: Source, header: Header, found: Header, max_index: int) -> None:
    for name, promised, count in zip(Header._fields, header, found, strict=True):
        if count > promised or (name == "examples" and count != promised):
            raise FormatError(f"{name_of(path)}: its header promises {promised} {name}, but it has {count}.")
        if name != "examples" and promised > max_index + 1:
            raise FormatError(f"{name_of(path)}: its header has {promised} {name}, above max_index={max_index}.")


def _parsed(
    path: Source,
    zero_based: bool | None,
    max_index: int,
    max_line_bytes: int,
    rank: int,
    world_size: int,
    dtype: Any,
    has_lists: bool,
) -> Generator[Parsed | Header, None, None]:
    lowest, lines = int(zero_based is not None and not zero_based), 0
    largest_value = float(np.finfo(dtype).max)
    part = "" if world_size == 1 else f" of part {rank}"
    may_have_header = has_lists
    try:
        for text in blocks_of_lines(path, max_line_bytes, rank, world_size):
            header, text = without_header(text) if may_have_header else (None, text)
            yield from [header] if header else []
            block = parse(text, lowest, max_index, largest_value, has_lists)
            may_have_header &= not (header or len(block.labels))
            if block.fault:
                cause = _explain(text, block, max_index)
                raise FormatError(f"{name_of(path)}, line {lines + block.lines + 1}{part}: {cause}.")
            lines += block.lines
            yield block
    except LineTooLongError:
        raise FormatError(
            f"{name_of(path)}, line {lines + 1}{part}: it is longer than max_line_bytes={max_line_bytes}."
        ) from None


def _explain(text: bytes, block: Parsed, max_index: int) -> str:
    rest = text[block.fault_at : block.fault_at + 200].splitlines()[0]
    token = rest.split()[0][:40] if rest.split() else rest
    cause = _CAUSES[block.fault].format(token=repr(token.decode(errors="replace")), max_index=max_index)
    if block.fault == Fault.LABEL and b"," in token and b":" in rest:
        return f"{cause}; for several labels for one example, give multilabel=True or --multilabel"
    if block.fault == Fault.PAIR and not block.lines and without_header(text)[0]:
        return f"{cause}; if this is a header of counts, give multilabel=True or --multilabel"
    if block.fault == Fault.VALUE and b"," in token:
        return f"{cause}; use a decimal point, and spaces between features"
    if block.fault in (Fault.LABEL, Fault.PAIR) and b":" not in rest:
        kind = "a CSV file" if b"," in rest or b";" in rest else "another format"
        return f"{cause}; this looks like {kind}, not 'label index:value ...'"
    return cause


class _Growing:
    """Arrays that grow in place, so that the data is never held twice."""

    def __init__(self, value_type: np.dtype[Any], index_type: np.dtype[Any]) -> None:
        self._arrays = [np.empty(0, dtype) for dtype in (np.float64, np.int64, index_type, value_type, np.int64)]
        self._used = [0] * len(self._arrays)

    def append(self, block: Parsed) -> None:
        for place, part in enumerate((block.labels, block.lengths, block.indices, block.values, block.tags)):
            array, start = self._arrays[place], self._used[place]
            self._used[place] = stop = start + len(part)
            if stop > len(array):
                array.resize(stop + stop // 8, refcheck=False)
            array[start:stop] = part

    def finish(self) -> list[Array]:
        for array, used in zip(self._arrays, self._used, strict=True):
            array.resize(used, refcheck=False)
        return self._arrays
