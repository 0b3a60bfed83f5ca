"""Data frames, read without importing pandas: their columns' names, and sparse columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._support import _checks


def names_of(X: Any) -> tuple[str, ...] | None:
    """Return the names of a frame's columns. As in scikit-learn, they count only if all are strings."""
    names = tuple(getattr(X, "columns", ()))
    return tuple(map(str, names)) if names and all(isinstance(name, str) for name in names) else None


def order_of_names(what: str, given: tuple[str, ...] | None, wanted: tuple[str, ...] | None) -> list[int] | None:
    """Return each wanted name's place among those given, or ``None`` if the columns are to be taken as they stand."""
    if given is None or wanted is None or given == wanted:
        return None
    places = {name: place for place, name in enumerate(given)}
    if missing := [name for name in wanted if name not in places]:
        raise ValueError(f"{what} lacks the column {missing[0]!r}, which the training data has.")
    if unknown := sorted(places.keys() - set(wanted)):
        raise ValueError(f"{what} has a column {unknown[0]!r}, which the training data lacks.")
    if not len(given) == len(wanted) == len(places):
        raise ValueError(f"{what} has its columns in another order than the training data, and their names repeat.")
    return [places[name] for name in wanted]


def in_order_of(names: tuple[str, ...] | None, X: Any, what: str = "X") -> Any:
    """Return a frame with its columns matched to these names. Any other matrix is taken as it stands."""
    return X if names is None or order_of_names(what, names_of(X), names) is None else X[list(names)]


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
