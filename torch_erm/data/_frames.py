"""Data frames with sparse columns, read without importing pandas."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._support import _checks


def is_sparse_frame(X: Any) -> bool:
    return hasattr(X, "iloc") and getattr(X, "ndim", 0) == 2 and any(hasattr(kind, "fill_value") for kind in X.dtypes)


def frame_as_scipy(frame: Any) -> Any:
    """Return the frame's values as a CSC array, whatever each column is filled with."""
    rows, values = [], []
    for place, (_, series) in enumerate(frame.items()):
        column = series.array
        if hasattr(column, "sp_index") and column.fill_value == 0:
            rows.append(column.sp_index.to_int_index().indices)
            values.append(column.sp_values)
        else:
            dense = np.asarray(column)
            dense = dense if dense.dtype.kind == "f" else _checks.as_floats("X", dense)
            if not (finite := np.isfinite(dense)).all():
                row = int(finite.argmin())
                raise ValueError(f"X[{row}, {place}] is {dense[row]}; X must be finite, with no NaN or inf.")
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
    indptr = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array((np.concatenate(values), np.concatenate(rows), indptr), shape=frame.shape)
