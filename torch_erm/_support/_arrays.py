"""The arrays of the full-pass methods: NumPy's beside the Numba kernels, and tensors everywhere else.

An operation on a small NumPy array costs a fraction of torch's, which decides the time of a small solve. Most are
spelt alike in both, and ``namespace`` gives the module to take them from. The others are here.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.cpu import dense
from torch_erm_kernels.interface import Array

# A NumPy array or a tensor.
Values: TypeAlias = Any


def working_dtype(device: torch.device) -> torch.dtype:
    """The precision of everything but the matrix: a proof needs float64, which Apple's GPUs lack."""
    return torch.float32 if device.type == "mps" else torch.float64


def upload(values: Array, model: Tensor) -> Tensor:
    """Return the values beside ``model``, without waiting for its device. Floats take its precision."""
    return arriving(torch.from_numpy(values), model.device, model.dtype if values.dtype.kind == "f" else None)


def arriving(tensor: Tensor, device: torch.device | str, dtype: torch.dtype | None = None) -> Tensor:
    """Move a tensor without waiting, unless it goes to the host, which could read it too soon."""
    converted = tensor if dtype is None else tensor.to(dtype)
    return converted if converted.device == device else converted.to(device, non_blocking=converted.is_cpu)


def namespace(values: Values) -> Any:
    return torch if isinstance(values, Tensor) else np


def as_tensor(values: Values) -> Tensor:
    """Return a tensor on the same memory."""
    return values if isinstance(values, Tensor) else torch.from_numpy(values)


def to_host(values: Values) -> Array:
    return values.cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def like(model: Values, values: Values) -> Values:
    """Return ``values`` as the same kind of array as ``model``, and in the same place. Floats take its precision."""
    if not isinstance(model, Tensor):
        array = to_host(values)
        return array.astype(model.dtype, copy=False) if array.dtype.kind == "f" else array
    tensor = as_tensor(values)
    return tensor.to(model) if tensor.is_floating_point() else tensor.to(model.device)


def in_precision(values: Values, dtype: torch.dtype) -> Values:
    """Return these very values if they have that precision already, which is single or double."""
    if isinstance(values, Tensor):
        return values.to(dtype)
    return values.astype(np.float32 if dtype == torch.float32 else np.float64, copy=False)


def zeros(model: Values, *shape: int) -> Values:
    return model.new_zeros(shape) if isinstance(model, Tensor) else np.zeros(shape, model.dtype)


def copy(values: Values) -> Values:
    return values.clone(memory_format=torch.contiguous_format) if isinstance(values, Tensor) else values.copy()


def contiguous(values: Values) -> Values:
    return values.contiguous() if isinstance(values, Tensor) else np.ascontiguousarray(values)


def stack_bias(weight: Values, bias: Values) -> Values:
    """Return the weight with the bias as its last row."""
    return namespace(weight).concatenate([weight, bias[None]])


def places(mask: Values) -> Values:
    return namespace(mask).where(mask)[0]


def dot(left: Values, right: Values) -> float:
    return float(left.reshape(-1) @ right.reshape(-1)) if isinstance(left, Tensor) else dense.dot(left, right)


def weighted_sum(weights: Values, rows: Values) -> Values:
    """Return ``weights @ rows``. NumPy's own product would wake a second pool of threads beside torch's."""
    return weights @ rows if isinstance(rows, Tensor) else np.einsum("j,jc->c", weights, rows)


def diagonal_of(matrix: Values) -> Values:
    """Return the diagonal of a square matrix as a view that can be written to."""
    return matrix.diagonal() if isinstance(matrix, Tensor) else np.einsum("ii->i", matrix)


def cholesky(matrix: Values) -> Values:
    """Return the upper factor of a positive semidefinite matrix, whose positive diagonal is raised as need be."""
    for boost in (1e-13, 1e-10, 1e-7, 1e-4, 1e-1):
        diagonal_of(matrix)[:] *= 1 + boost
        if (factor := try_cholesky(matrix)) is not None:
            return factor
    return namespace(matrix).diag(diagonal_of(matrix) ** 0.5)


def try_cholesky(matrix: Values) -> Values | None:
    if not isinstance(matrix, Tensor) and len(matrix) <= dense.SMALL:
        return dense.small_cholesky(matrix)
    # The transposes cancel the change to and from LAPACK's order.
    factor, failed = torch.linalg.cholesky_ex(as_tensor(matrix.T))
    return None if failed else contiguous(like(matrix, factor).T)


def cholesky_solve(upper: Values, vector: Values) -> Values:
    if isinstance(upper, Tensor):
        return torch.cholesky_solve(vector[:, None], upper, upper=True)[:, 0]
    return dense.cholesky_solve(upper, vector)


def two_loop_half(
    along: Values, against: Values, bends: Array, order: Array, shares: Values, vector: Values, second: bool
) -> None:
    """Run one loop of L-BFGS's recursion over the stored pairs in ``order``. The first fills ``shares``."""
    if not isinstance(vector, Tensor):
        dense.two_loop_half(along, against, bends, order, shares, vector, second)
        return
    for pair in order.tolist():
        share = against[pair] @ vector / float(bends[pair])
        if not second:
            shares[pair] = share
        vector.addcmul_(along[pair], shares[pair] * second - share)
