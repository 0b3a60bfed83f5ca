"""A linear layer for sparse batches, on our kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_erm_kernels import Backend, Matrix, get_backend

from ._support._compiling import outside_graphs


class SparseLinear(torch.nn.Linear):
    """``nn.Linear`` whose products with a sparse COO or CSR batch run in the kernels of the batch's device.

    Gradients flow to the weight and the bias, but not to a sparse input. Dense input works as in ``nn.Linear``.

    Args:
        in_features, out_features, bias, device, dtype: As in ``nn.Linear``.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Any = None,
        dtype: Any = None,
        *,
        backend: str = "auto",
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.backend = backend

    def forward(self, input: Tensor) -> Tensor:
        if input.layout == torch.strided:
            return super().forward(input)
        return self._sparse_forward(input)

    @outside_graphs
    def _sparse_forward(self, input: Tensor) -> Tensor:
        if input.shape[1:] != (self.in_features,) or input.dense_dim():
            raise ValueError(f"input must be examples × {self.in_features}, but its shape is {tuple(input.shape)}.")
        if input.device != self.weight.device:
            raise ValueError(f"input is on {input.device}, but the weight is on {self.weight.device}.")
        if input.requires_grad:
            raise ValueError("SparseLinear gives no gradient for a sparse input; detach it, or use nn.Linear.")
        # A transposed single row would get a gradient with strides that torch copies a hundred times as slowly.
        by_feature = self.weight.reshape(-1, 1) if self.out_features == 1 else self.weight.T
        weight = by_feature.to(torch.promote_types(self.weight.dtype, torch.float32))
        products = _product(weight, _rows_of(input), get_backend(self.backend, input.device), False)
        products = products.to(self.weight.dtype)
        return products if self.bias is None else products + self.bias


class _Product(torch.autograd.Function):
    """``X @ dense`` or ``X.T @ dense``. Each is the other's derivative."""

    @staticmethod
    def forward(context: Any, dense: Tensor, matrix: Matrix, backend: Backend, transposed: bool) -> Tensor:
        context.rest = matrix, backend, not transposed
        return (backend.scatter if transposed else backend.gather)(matrix, dense.detach().contiguous())

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        return _product(gradients[0], *context.rest), None, None, None


_product: Callable[..., Tensor] = _Product.apply


def _rows_of(input: Tensor) -> Matrix:
    """Return the batch as the kernels take it, checked on its own device, so that a GPU does not have to wait."""
    count, width = input.shape
    if input.layout == torch.sparse_csr:
        values, columns, indptr = input.values(), input.col_indices(), input.crow_indices().long()
    else:
        entries = input.to_sparse_coo().coalesce()
        values, (rows, columns) = entries.values(), entries.indices()
        indptr = torch.searchsorted(rows, torch.arange(count + 1, device=rows.device))
    if len(indptr) != count + 1 or len(columns) != len(values):
        raise ValueError("input is a malformed sparse tensor: the lengths of its parts do not agree.")
    sound = (indptr[0] == 0) & (indptr[-1] == len(values)) & (indptr.diff() >= 0).all()
    sound &= ((columns >= 0) & (columns < width)).all()
    if input.is_cpu and not sound:
        raise ValueError("input is a malformed sparse tensor: an index is out of range, or its rows are out of order.")
    torch._assert_async(sound)
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    return Matrix(values.contiguous(), columns.contiguous(), indptr.contiguous(), (count, width))
