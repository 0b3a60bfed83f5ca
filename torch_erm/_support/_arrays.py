"""The arrays of the full-pass methods: NumPy's beside the Numba kernels, and tensors everywhere else.

An operation on a small NumPy array costs a fraction of torch's, which decides the time of a small solve. Most are
spelt alike in both, and ``namespace`` gives the module to take them from. The others are here.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import transfers
from torch_erm_kernels.cpu import dense
from torch_erm_kernels.interface import Array


class Values(Protocol):
    """A NumPy array or a tensor: the operations that are spelt alike in both."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def T(self) -> _Result: ...
    def all(self, *args: Any, **kwargs: Any) -> Any: ...
    def any(self, *args: Any, **kwargs: Any) -> Any: ...
    def clip(self, *args: Any, **kwargs: Any) -> _Result: ...
    def max(self, *args: Any, **kwargs: Any) -> Any: ...
    def mean(self, *args: Any, **kwargs: Any) -> Any: ...
    def min(self, *args: Any, **kwargs: Any) -> Any: ...
    def reshape(self, *args: Any, **kwargs: Any) -> _Result: ...
    def sum(self, *args: Any, **kwargs: Any) -> Any: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Any]: ...
    def __getitem__(self, index: Any, /) -> Any: ...
    def __setitem__(self, index: Any, value: Any, /) -> None: ...
    def __and__(self, other: Any, /) -> _Result: ...
    def __or__(self, other: Any, /) -> _Result: ...
    def __bool__(self) -> bool: ...
    def tolist(self) -> Any: ...
    def __abs__(self) -> _Result: ...
    def __neg__(self) -> _Result: ...
    def __add__(self, other: Any, /) -> _Result: ...
    def __radd__(self, other: Any, /) -> _Result: ...
    def __sub__(self, other: Any, /) -> _Result: ...
    def __rsub__(self, other: Any, /) -> _Result: ...
    def __mul__(self, other: Any, /) -> _Result: ...
    def __rmul__(self, other: Any, /) -> _Result: ...
    def __truediv__(self, other: Any, /) -> _Result: ...
    def __rtruediv__(self, other: Any, /) -> _Result: ...
    def __pow__(self, other: Any, /) -> _Result: ...
    def __matmul__(self, other: Any, /) -> _Result: ...
    def __lt__(self, other: Any, /) -> _Result: ...
    def __le__(self, other: Any, /) -> _Result: ...
    def __gt__(self, other: Any, /) -> _Result: ...
    def __ge__(self, other: Any, /) -> _Result: ...
    def __eq__(self, other: Any, /) -> Any: ...
    def __ne__(self, other: Any, /) -> Any: ...


# NumPy's overloads satisfy no protocol that names itself as their result. With this, callers are still checked.
_Result: TypeAlias = Values | Any


class Namespace(Protocol):
    """NumPy or torch: the functions that are spelt alike in both."""

    def __getattr__(self, name: str) -> Callable[..., Values]: ...


Kind = TypeVar("Kind", bound=Values)


def working_dtype(device: torch.device) -> torch.dtype:
    """The precision of everything but the matrix: a proof needs float64, which Apple's GPUs and some others lack."""
    return torch.float64 if device.type in ("cpu", "cuda") or _has_float64(device) else torch.float32


@functools.cache
def _has_float64(device: torch.device) -> bool:
    try:
        return device.type != "mps" and torch.ones(1, dtype=torch.float64, device=device).exp() is not None
    except (TypeError, RuntimeError):
        return False


def upload(values: Array, model: Tensor) -> Tensor:
    """Return the values beside ``model``, without waiting for its device. Floats take its precision."""
    return arriving(torch.from_numpy(values), model.device, model.dtype if values.dtype.kind == "f" else None)


def arriving(tensor: Tensor, device: torch.device | str, dtype: torch.dtype | None = None) -> Tensor:
    """Move a tensor, without waiting where that is safe."""
    return transfers.sent(tensor if dtype is None else tensor.to(dtype), torch.device(device))


def namespace(values: Values) -> Namespace:
    return cast(Namespace, torch if isinstance(values, Tensor) else np)


def as_tensor(values: Values) -> Tensor:
    """Return a tensor on the same memory."""
    return values if isinstance(values, Tensor) else torch.from_numpy(values)


def to_host(values: Values | float) -> Array:
    if isinstance(values, np.ndarray):
        return values
    return values.cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def like(model: Kind, values: Values) -> Kind:
    """Return ``values`` as the same kind of array as ``model``, and in the same place. Floats take its precision."""
    if isinstance(model, Tensor):
        tensor = as_tensor(values)
        return cast(Kind, tensor.to(model) if tensor.is_floating_point() else tensor.to(model.device))
    array = to_host(values)
    return cast(Kind, array.astype(cast(Array, model).dtype, copy=False) if array.dtype.kind == "f" else array)


def in_precision(values: Values, dtype: torch.dtype) -> Values:
    """Return these very values if they have that precision already, which is single or double."""
    if isinstance(values, Tensor):
        return values.to(dtype)
    return to_host(values).astype(np.float32 if dtype == torch.float32 else np.float64, copy=False)


def zeros(model: Values, *shape: int) -> Values:
    return model.new_zeros(shape) if isinstance(model, Tensor) else np.zeros(shape, to_host(model).dtype)


def copy(values: Kind) -> Kind:
    if isinstance(values, Tensor):
        return cast(Kind, values.clone(memory_format=torch.contiguous_format))
    return cast(Kind, to_host(values).copy())


def contiguous(values: Kind) -> Kind:
    return cast(Kind, values.contiguous() if isinstance(values, Tensor) else np.ascontiguousarray(values))


def stack_bias(weight: Values, bias: Values) -> Values:
    """Return the weight with the bias as its last row."""
    return namespace(weight).concatenate([weight, bias[None]])


def side_by_side(parts: Sequence[Values]) -> Array:
    """Join the columns of some arrays on the host."""
    return to_host(parts[0]) if len(parts) == 1 else np.concatenate([to_host(part) for part in parts], 1)


def apart(whole: Values, count: int) -> Array:
    """Undo ``side_by_side``. The parts are contiguous, along the first axis."""
    return np.ascontiguousarray(to_host(whole).reshape(len(whole), count, -1).transpose(1, 0, 2))


def places(mask: Values) -> Values:
    return cast(Values, namespace(mask).where(mask)[0])


def dot(left: Values, right: Values) -> float:
    if isinstance(left, Tensor):
        return float(left.reshape(-1) @ as_tensor(right).reshape(-1))
    return dense.dot(left, right)  # type: ignore[arg-type]


def weighted_sum(weights: Values, rows: Values) -> Values:
    """Return ``weights @ rows``. NumPy's own product would wake a second pool of threads beside torch's."""
    return weights @ rows if isinstance(rows, Tensor) else namespace(rows).einsum("j,jc->c", weights, rows)


def diagonal_of(matrix: Values) -> Values:
    """Return the diagonal of a square matrix as a view that can be written to."""
    return matrix.diagonal() if isinstance(matrix, Tensor) else namespace(matrix).einsum("ii->i", matrix)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Like ``torch.linalg.eigh``, which Apple's GPUs lack. A device without float64 leaves it to the host."""
    is_able = working_dtype(matrices.device) == torch.float64
    values, vectors = torch.linalg.eigh(matrices if is_able else matrices.cpu())
    return values.to(matrices.device), vectors.to(matrices.device)


def cholesky(matrix: Kind) -> Kind:
    """Return the upper factor of a positive semidefinite matrix, whose positive diagonal is raised as need be."""
    for boost in (1e-13, 1e-10, 1e-7, 1e-4, 1e-1):
        diagonal_of(matrix)[:] *= 1 + boost
        if (factor := try_cholesky(matrix)) is not None:
            return cast(Kind, factor)
    return cast(Kind, namespace(matrix).diag(diagonal_of(matrix) ** 0.5))


def try_cholesky(matrix: Values) -> Values | None:
    # The transposes cancel the change to and from LAPACK's order.
    factor, failed = torch.linalg.cholesky_ex(as_tensor(matrix.T))
    return None if failed else contiguous(like(matrix, factor).T)


def cholesky_solve(upper: Values, vector: Kind) -> Kind:
    if isinstance(upper, Tensor):
        return cast(Kind, torch.cholesky_solve(vector[:, None], upper, upper=True)[:, 0])
    return cast(Kind, dense.cholesky_solve(to_host(upper), to_host(vector)))
