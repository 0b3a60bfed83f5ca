"""The examples as preconditioned dfSDCA reads them: in passes, a chunk at a time, on the columns in use."""

from __future__ import annotations

import abc
import contextlib
import math
from collections.abc import Iterator

import torch
import torch.distributed as dist
from torch import Tensor

from torch_erm_kernels import Matrix

from .._support._arrays import as_tensor
from ..data._blocks import Span, SparseBlock, spans_of
from ..data._operator import Operator
from ..losses._base import Loss
from ._binding import Binding
from ._metric import is_wide
from ._rows import Part, Rows
from ._tables import Table, Tables

Chunks = Iterator[tuple[slice, Rows]]

# The entries in a chunk of dense rows: about what the cache holds, or enough to keep a device busy.
_IN_CACHE = 1 << 18
_ON_A_DEVICE = 1 << 25


class Source(abc.ABC):
    """Arrays over the examples are examples × outputs, and the sample weights sum to 1.

    Attributes:
        like: An empty tensor in the place and the precision of the losses' arithmetic.
        dtype: The precision of the rows, and of products with them.
        point_dtype, note_dtype, sum_dtype: That of ``x`` and its predictions; of the examples' curvatures and
            leverages; and of sums over all examples.
        nominal_width: The width by which the kind of metric is chosen.
        keeps_predictions: Whether to keep them from one snapshot to the next.
        most_entries: The most entries of the data to hold at once, as a sample for the metric.
    """

    loss: Loss
    ridge: float
    num_examples: int
    tables: Tables
    like: Tensor
    dtype: torch.dtype
    point_dtype: torch.dtype
    note_dtype: torch.dtype
    sum_dtype: torch.dtype
    is_sparse: bool
    nominal_width: int
    is_weighted = False
    keeps_predictions: bool
    most_entries: float
    mean_squared_norm: float
    backend_name: str

    @property
    def width(self) -> int:
        return self.tables.width

    def own(self, tensor: Tensor) -> Tensor:
        """Return the tensor as ``like`` is. It moves first, as its own device may lack that precision."""
        return tensor.to(self.like.device).to(self.like.dtype)

    def zeros(self, rows: int, columns: int, dtype: torch.dtype) -> Tensor:
        return self.like.new_zeros(rows, columns, dtype=dtype)

    @abc.abstractmethod
    def spans(self) -> Iterator[slice]:
        """Yield runs that cover the examples, for work that needs no rows."""

    @abc.abstractmethod
    def chunks(self) -> Chunks:
        """Make a pass. Within ``shared_by`` it may cover only this rank's share."""

    @abc.abstractmethod
    def rows(self, index: Tensor) -> Rows: ...

    @abc.abstractmethod
    def targets(self, span: Span) -> Tensor: ...

    @abc.abstractmethod
    def sample_weight(self, span: Span) -> Tensor:
        """Return a column."""

    @abc.abstractmethod
    def terms(self, span: slice, predictions: Tensor) -> tuple[float, Tensor]:
        """Return the weighted sum of the losses on one of ``spans``, and their derivatives."""

    @abc.abstractmethod
    def best_constant(self) -> Tensor: ...

    def mean_product(self, span: slice, left: Tensor, right: Tensor) -> float:
        """Return these examples' part in the weighted mean of the products."""
        if self.is_weighted:
            return float((left * self.sample_weight(span)).flatten() @ right.flatten())
        return float(left.flatten() @ right.flatten()) / self.num_examples

    def dense(self, index: Tensor) -> Tensor:
        return self.rows(index).dense(self.width)

    def shared_by(self, group: dist.ProcessGroup | None) -> contextlib.AbstractContextManager[None]:
        """Return a context in which these ranks, which all enter it, may split each pass between them."""
        return contextlib.nullcontext()

    def summed(self, total: Tensor) -> Tensor:
        """Complete a sum over the chunks of a pass."""
        return total

    def filled(self, by_example: Tensor) -> Tensor:
        """Complete an array that a pass has written chunk by chunk."""
        return by_example


class ProblemSource(Source):
    def __init__(self, binding: Binding) -> None:
        objective = self._objective = binding.objective
        data, matrix = objective.data, objective.data.matrix
        self.loss, self.ridge = objective.loss, objective.penalty.strong_convexity
        self.num_examples, self.is_weighted = objective.num_examples, objective.is_weighted
        self.like = objective.sample_weight_tensor.new_empty(0)
        self.dtype = matrix.values.dtype
        self.point_dtype = self.note_dtype = self.like.dtype
        self.sum_dtype = self.dtype if data.is_sparse else self.like.dtype
        self.is_sparse, self.nominal_width = data.is_sparse, data.width
        self.keeps_predictions, self.most_entries = True, math.inf
        self.mean_squared_norm, self.backend_name = objective.mean_squared_norm, data.backend_name
        table = Table(binding.weight, binding.outputs_first, slice(0, data.width))
        if self.is_sparse and is_wide(self):
            table, matrix = _on_columns_in_use(table, matrix)
        self._data = Operator.of(matrix, data.squared_norms, data.ranks, data.backend_name)
        self.tables = Tables([table], binding.params[1:], objective.num_outputs)

    def spans(self) -> Iterator[slice]:
        yield slice(0, self.num_examples)

    def chunks(self) -> Chunks:
        if self.is_sparse:
            length = self.num_examples
        else:
            length = (_IN_CACHE if self.like.is_cpu else _ON_A_DEVICE) // (self.width + 1)
        return ((span, self.rows(span)) for span in spans_of(self.num_examples, length))

    def rows(self, index: Span) -> Rows:
        block = self._data.block(index, self.dtype)
        matrix = block.matrix if isinstance(block, SparseBlock) else Matrix.from_dense(block.rows)
        return Rows([Part(matrix, slice(0, self.width))], self._objective.fit_intercept, self._data.backend)

    def targets(self, span: Span) -> Tensor:
        return self._objective.target_tensor[span]

    def sample_weight(self, span: Span) -> Tensor:
        return self._objective.sample_weight_tensor[span, None]

    def terms(self, span: slice, predictions: Tensor) -> tuple[float, Tensor]:
        trial = self._objective.trial(self._objective.own(predictions.contiguous()))
        return trial.loss, as_tensor(trial.derivative)

    def best_constant(self) -> Tensor:
        return as_tensor(self._objective.best_constant())


def _on_columns_in_use(table: Table, matrix: Matrix) -> tuple[Table, Matrix]:
    assert matrix.indices is not None
    slots = matrix.indices.new_zeros(matrix.shape[1], dtype=torch.int32).index_fill_(0, matrix.indices.long(), 1)
    # One column stays, so that no array is empty.
    slots[:1] |= int(not len(matrix.indices))
    columns = slots.nonzero()[:, 0]
    if len(columns) == len(slots):
        return table, matrix
    slots[columns] = torch.arange(1, len(columns) + 1, dtype=slots.dtype, device=slots.device)
    narrow = matrix._replace(indices=slots.index_select(0, matrix.indices) - 1, shape=(matrix.shape[0], len(columns)))
    return table._replace(span=slice(0, len(columns)), columns=columns, slots=slots), narrow
