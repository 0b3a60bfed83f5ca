"""What LIBSVM files with several labels for an example have beyond the others: a header, and a table of labels."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from torch_erm_kernels.interface import Array

# Three counts, after any byte-order mark, blank lines and comments. No example looks like that.
_HEADER = re.compile(rb"(?:\xef\xbb\xbf)?(?:[ \t]*(?:#[^\r\n]*)?[\r\n])*[ \t]*(\d+[ \t]+\d+[ \t]+\d+)[ \t]*[#\r\n]")


class Header(NamedTuple):
    """The first line of an extreme-classification file."""

    examples: int
    features: int
    labels: int


def without_header(text: bytes) -> tuple[Header | None, bytes]:
    """Blanks take the header's place, so that lines keep their numbers."""
    if (found := _HEADER.match(text)) is None:
        return None, text
    counts = (int(word[:30]) for word in found[1].split())
    return Header(*counts), text[: found.start(1)] + b" " * len(found[1]) + text[found.end(1) :]


def label_table(lengths: Array, tags: Array, at_least: int, exactly: int | None) -> Any:
    """Return a CSR matrix with a 1 in column ``c`` for each example that has the label ``c``."""
    shape = len(lengths), max(int(tags.max(initial=0)) + 1, at_least, exactly or 0)
    table = scipy.sparse.csr_matrix((np.ones(len(tags)), tags, np.append(0, lengths.astype(np.int64).cumsum())), shape)
    table.sum_duplicates()
    table.data[:] = 1
    return table if exactly in (None, shape[1]) else table[:, :exactly]
