"""Turns the user's matrix into the kernels' form. The kernels trust what passes here."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_erm_kernels import Matrix
from torch_erm_kernels.cpu import statistics
from torch_erm_kernels.interface import Array

from .._support import _checks
from . import _in_place
from ._frames import frame_as_scipy, is_sparse_frame


def as_matrix(X: Any) -> tuple[Matrix, Array]:
    """Return the checked matrix, on the device that it came from, and its squared row norms.

    Sound CSR and C-ordered floats are shared, not copied; dense ones in half precision too, which the kernels cannot
    read before ``in_full_precision``. The caller's data is never written to.
    """
    matrix = _in_place_of(X)
    if matrix is not None and np.isfinite(squared_norms := _in_place.row_squares(matrix)).all():
        return matrix, squared_norms
    if matrix is not None:
        _refuse_row(matrix, int(np.isfinite(squared_norms).argmin()))
    return _checked_on_host(X)


def in_full_precision(matrix: Matrix) -> Matrix:
    return matrix if matrix.values.element_size() >= 4 else matrix._replace(values=matrix.values.float())


def _in_place_of(X: Any) -> Matrix | None:
    """Return the matrix if it is on a device or in half precision, and can stay as it is."""
    if isinstance(X, np.ndarray) and X.dtype == np.float16 and X.flags.c_contiguous and X.flags.aligned:
        X = share(_checks.as_array("X", X))
    if not isinstance(X, Tensor) or not X.is_floating_point() or X.element_size() < 2:
        return None
    _check_shape(tuple(X.shape))
    if X.layout != torch.strided:
        return None if X.device.type == "cpu" else _in_place.from_sparse_tensor(X.detach())
    return None if X.device.type == "cpu" and X.element_size() >= 4 else Matrix.from_dense(X.detach())


def _checked_on_host(X: Any) -> tuple[Matrix, Array]:
    is_tensor = isinstance(X, Tensor)
    if scipy.sparse.issparse(X) or (is_tensor and X.layout != torch.strided):
        _check_shape(tuple(X.shape))
        host = _from_sparse_tensor(X.detach().cpu()) if is_tensor else _from_scipy(X)
    elif is_sparse_frame(X):
        _check_shape(X.shape)
        host = _from_scipy(frame_as_scipy(X))
    else:
        dense = _checks.as_array("X", X)
        _check_shape(dense.shape)
        host = Matrix.from_dense(share(_float_values(dense)))
    squared_norms = statistics.row_squares(host)
    if not np.isfinite(squared_norms.max()):
        _refuse_row(host, int(np.isfinite(squared_norms).argmin()))
    if not is_tensor or X.device.type == "cpu":
        return host, squared_norms
    if host.indices is None:
        return Matrix.from_dense(X.detach().to(host.values.dtype)), squared_norms
    return host.to(X.device), squared_norms


def share(array: Array) -> Tensor:
    """Return a tensor on the array's memory, for reading only."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def as_scipy(matrix: Matrix) -> Any:
    """Return a SciPy CSR array or a NumPy array on the memory of a matrix on the CPU."""
    if matrix.indices is None:
        return matrix.values.numpy().reshape(matrix.shape)
    indices, indptr = matrix.indices.numpy(), matrix.indptr.numpy()
    # SciPy would widen the indices, and so copy them, to match the offsets.
    if len(indices) <= np.iinfo(indices.dtype).max:
        indptr = indptr.astype(indices.dtype)
    return scipy.sparse.csr_array((matrix.values.numpy(), indices, indptr), shape=matrix.shape)


def transposed(matrix: Matrix) -> Matrix:
    matrix = matrix.written_out()
    if matrix.indices is None:
        return Matrix.from_dense(matrix.values.view(matrix.shape).T)
    return _wrap(as_scipy(matrix.to("cpu")).T.tocsr()).to(matrix.values.device)


def widened(matrix: Matrix, width: int) -> Matrix:
    """Return the matrix with empty columns added, up to ``width``."""
    n, d = matrix.shape
    if matrix.indices is None and width > d:
        return Matrix.from_dense(torch.nn.functional.pad(matrix.values.view(n, d), (0, width - d)))
    return matrix._replace(shape=(n, width))


def _wrap(csr: Any) -> Matrix:
    return Matrix(share(csr.data), share(csr.indices), share(csr.indptr.astype(np.int64)), csr.shape)


def _wrap_sums(csr: Any, terms: Array) -> Matrix:
    """Wrap a new matrix in which repeated entries have been added up. True plus true is true."""
    if terms.dtype.kind == "b":
        np.minimum(csr.data, 1, out=csr.data)
    return _wrap(csr)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"X must be a matrix of examples × features, but its shape is {shape}.")
    if 0 in shape:
        raise ValueError(f"X has no {'rows' if shape[0] == 0 else 'columns'}: its shape is {shape}.")


def _float_values(values: Array) -> Array:
    if values.dtype.kind != "f":
        values = _checks.as_floats("X", values)
    return np.require(values, np.float32 if values.itemsize <= 4 else np.float64, ["C", "A", "E"])


def _from_sparse_tensor(X: Tensor) -> Matrix:
    shape = (X.shape[0], X.shape[1])
    if X.dense_dim() or X.layout not in (torch.sparse_csr, torch.sparse_csc, torch.sparse_coo):
        raise TypeError(f"X must be a strided tensor, or a CSR, CSC or COO tensor of single numbers, got {X.layout}.")
    if X.layout == torch.sparse_coo:
        return _from_coordinates(_checks.as_array("X", X._values()), *X._indices().numpy(), shape=shape)
    values = _checks.as_array("X", X.values())
    if X.layout == torch.sparse_csr:
        return _from_compressed(values, X.col_indices().numpy(), X.crow_indices().numpy(), shape)
    return transposed(_from_compressed(values, X.row_indices().numpy(), X.ccol_indices().numpy(), shape[::-1]))


def _from_scipy(X: Any) -> Matrix:
    if X.format == "csr":
        return _from_compressed(X.data, X.indices, X.indptr, X.shape)
    if X.format == "csc":
        return transposed(_from_compressed(X.data, X.indices, X.indptr, X.shape[::-1]))
    if X.format == "bsr":
        blocks = (X.shape[0] // X.blocksize[0], X.shape[1] // X.blocksize[1])
        _from_compressed(np.ones(len(X.data)), X.indices, X.indptr, blocks)
    entries = X if X.format == "coo" else X.tocoo()
    return _from_coordinates(entries.data, entries.row, entries.col, shape=X.shape)


def _from_coordinates(values: Array, *coordinates: Array, shape: tuple[int, int]) -> Matrix:
    for name, index, size in zip(("X.row", "X.col"), coordinates, shape, strict=True):
        if index.shape != values.shape:
            raise ValueError(f"{name} has {len(index)} entries, but X has {len(values)} values.")
        _checks.require(name, index, (index >= 0) & (index < size), f"at least 0 and below {size}")
    return _wrap_sums(scipy.sparse.coo_array((_float_values(values), coordinates), shape=shape).tocsr(), values)


def _from_compressed(values: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> Matrix:
    if indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
        raise TypeError(f"X.indices and X.indptr must be integers, but are {indices.dtype} and {indptr.dtype}.")
    # A private copy: every bound in the kernels comes from it.
    indptr = indptr.astype(np.int64)
    if indptr.shape != (shape[0] + 1,) or indptr[0] != 0:
        raise ValueError(f"X.indptr must start at 0 and have {shape[0] + 1} entries, got {indptr!r}.")
    falls = indptr[1:] < indptr[:-1]
    if falls.any():
        place = int(falls.argmax()) + 1
        raise ValueError(f"X.indptr[{place}] is {indptr[place]}, after {indptr[place - 1]}; X.indptr must not fall.")
    count = int(indptr[-1])
    if values.ndim != 1 or values.shape != indices.shape or count > len(values):
        raise ValueError(f"X.indptr ends at {count}, but X has {values.size} values and {indices.size} indices.")
    index_type = np.int32 if indices.dtype == np.int32 and shape[1] <= 2**31 else np.int64
    indices = np.require(indices[:count], index_type, ["C", "A", "E"])
    matrix = Matrix(share(_float_values(values[:count])), share(indices), share(indptr), (int(shape[0]), int(shape[1])))
    if statistics.is_in_order(matrix):
        return matrix
    if int(indices.view(f"u{indices.itemsize}").max()) >= shape[1]:
        _checks.require("X.indices", indices, (indices >= 0) & (indices < shape[1]), f"at least 0 and below {shape[1]}")
    if not statistics.has_repeats(matrix):
        return matrix
    summed = as_scipy(matrix).copy()
    summed.sum_duplicates()
    return _wrap_sums(summed, values)


def _refuse_row(matrix: Matrix, row: int) -> None:
    start, stop = matrix.indptr[row : row + 2].tolist()
    values = matrix.values[start:stop]
    place = int(values.abs().nan_to_num(np.inf, np.inf).argmax())
    column = place if matrix.indices is None else int(matrix.indices[start + place])
    rule = "small enough to square" if values[place].isfinite() else "finite, with no NaN or inf"
    raise ValueError(f"X[{row}, {column}] is {float(values[place])}; X must be {rule}.")
