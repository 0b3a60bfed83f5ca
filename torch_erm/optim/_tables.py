"""A linear model's parameters as one array ``x``: a row for each column in use, and the bias last."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_erm_kernels.interface import Array, Entries
from torch_erm_kernels.reference.table_step import summed_by_row

from ._tracking import Gradients


class Table(NamedTuple):
    """A parameter with a row for each column of the data, or the bias as one such row.

    Attributes:
        is_transposed: Whether its outputs come first, as in ``nn.Linear``.
        span: Its rows of ``x``.
        columns, slots: The rows that are in use; and for every row, 1 + its place among those, or 0. ``None`` if all
            are in use. A row that is not has an optimum of 0.
    """

    param: Tensor
    is_transposed: bool
    span: slice
    columns: Tensor | None = None
    slots: Tensor | None = None

    def by_output(self, tensor: Tensor, outputs: int) -> Tensor:
        """Return an outputs × rows view of a dense tensor that is shaped like the parameter."""
        return tensor.view(outputs, -1) if self.is_transposed else tensor.view(-1, outputs).T

    def array_by_output(self, tensor: Tensor, outputs: int) -> Array:
        array = tensor.detach().numpy()
        return array.reshape(outputs, -1) if self.is_transposed else array.reshape(-1, outputs).T

    @property
    def places(self) -> tuple[Array | None, tuple[int, int]]:
        """The columns and the span, as the CPU's kernels take them."""
        return None if self.columns is None else self.columns.numpy(), (self.span.start, self.span.stop)

    def by_row(self, tensor: Tensor, outputs: int) -> Tensor:
        return self.by_output(tensor.detach(), outputs).T

    def in_use(self, tensor: Tensor, outputs: int) -> Tensor:
        rows = self.by_row(tensor, outputs)
        return rows if self.columns is None else rows.index_select(0, self.columns)

    def entries(self, gradient: Tensor, outputs: int) -> Entries:
        if not gradient.is_sparse:
            rows = self.by_row(gradient, outputs)
            return Entries(torch.arange(len(rows), device=rows.device), None, rows.contiguous())
        places, values = gradient._indices().contiguous(), gradient._values().contiguous()
        if len(places) == 2:
            return Entries(places[int(self.is_transposed)], places[int(not self.is_transposed)], values)
        return self.entries(gradient.to_dense(), outputs) if self.is_transposed else Entries(places[0], None, values)

    def on_its_device(self) -> Table:
        if self.columns is None or self.slots is None:
            return self
        return self._replace(columns=self.columns.to(self.param.device), slots=self.slots.to(self.param.device))


class Tables:
    """Where a model has several biases, the intercept is their sum, and only the first one moves."""

    def __init__(self, weights: Sequence[Table], biases: Sequence[Tensor], outputs: int) -> None:
        self.weights = [table.on_its_device() for table in weights]
        self.biases = biases
        self.outputs = outputs
        self.width: int = weights[-1].span.stop
        self.moving = [*self.weights, *(Table(bias, True, slice(self.width, self.width + 1)) for bias in biases[:1])]
        self._sizes = [*(table.span.stop - table.span.start for table in weights), 1]

    @classmethod
    def of_array(cls, x: Tensor, has_bias: bool) -> Tables:
        return cls([Table(x[:-1], False, slice(0, len(x) - 1))], [x[-1]] * has_bias, x.shape[1])

    def read(self, like: Tensor) -> Tensor:
        """Return ``x`` in the place and the precision of ``like``."""
        x = self.joined([table.param.detach() for table in self.moving], like).contiguous()
        for bias in self.biases[1:]:
            x[-1] += bias.detach().view(-1).to(like)
        return x

    def write(self, x: Tensor) -> None:
        for table in self.moving:
            rows = table.by_row(table.param, self.outputs)
            if table.columns is None:
                rows.copy_(x[table.span])
            else:
                rows[table.columns] = x[table.span].to(rows)
        for bias in self.biases[1:]:
            self.biases[0].detach().view(-1).sub_(bias.detach().view(-1))

    def subtract(self, step: Tensor, lengths: Sequence[float]) -> None:
        """Take a step that has its outputs first. Gradients must be off."""
        for table, part, length in zip(self.moving, step.split_with_sizes(self._sizes, 1), lengths, strict=False):
            if length and table.columns is None:
                table.by_output(table.param, self.outputs).sub_(part, alpha=length)
            elif length and table.columns is not None:
                rows = table.by_row(table.param, self.outputs)
                rows.index_add_(0, table.columns, part.T.to(rows.dtype), alpha=-length)

    def clear_unused(self, table: Table) -> None:
        if table.columns is not None:
            kept = table.in_use(table.param, self.outputs)
            table.by_row(table.param, self.outputs).zero_()[table.columns] = kept

    def joined(self, tensors: Gradients, like: Tensor) -> Tensor:
        """Return tensors that are shaped like the parameters, such as their gradients, as one like ``x``."""
        parts, k = [], self.outputs
        for table, tensor, size in zip(self.moving, tensors, self._sizes, strict=False):
            if tensor is None:
                parts.append(table.param.new_zeros(k, size))
            elif table.columns is None and not tensor.is_sparse:
                parts.append(table.by_output(tensor, k))
            else:
                parts.append(table.in_use(tensor.to_dense(), k).T)
        if not self.biases:
            parts.append(parts[0].new_zeros(k, 1))
        return torch.cat(parts, 1).to(like).T

    def add_to(self, total: Tensor, gradients: Gradients, factor: float) -> None:
        """Add a multiple of the gradients to an array like ``x``, at the cost of their entries."""
        for table, gradient in zip(self.moving, gradients, strict=False):
            if gradient is not None and gradient.is_sparse:
                _, places, sums = summed_by_row(table.entries(gradient, self.outputs), table.slots, total)
                total[table.span].index_add_(0, places, sums, alpha=factor)
            elif gradient is not None:
                total[table.span].add_(table.in_use(gradient, self.outputs), alpha=factor)
