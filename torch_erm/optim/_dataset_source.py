"""A dataset and a linear model as a source of rows. Of the data it keeps the targets, and which columns occur."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torch_erm_kernels import Examples, Matrix, get_backend
from torch_erm_kernels.cpu.renumbering import checksum, renumbered
from torch_erm_kernels.interface import Array

from .._core._offsets import numeric_targets
from .._support import _checks
from ..data import _targets
from ..data._blocks import Span, spans_of
from ..data._ranks import device_for
from ..losses._base import Loss, has_log_link, is_compiled, kernel_form
from ..losses._claims import check_loss
from ..losses._names import resolve
from ._batches import BatchReader
from ._features import NOT_LINEAR, Features
from ._rows import Part, Rows, squared
from ._source import Chunks, Source
from ._tables import Table, Tables

# A chunk has about so many numbers of input, and at most so many examples, unless the loop's batches are larger.
_NUMBERS_IN_A_CHUNK = 1 << 18
_LONGEST_CHUNK = 1 << 14
_PREDICTIONS_AT_A_TIME = 1 << 16
_ENTRIES_IN_A_SAMPLE = 1 << 21
# The model is tried on so many examples.
_FEW = 8
# Repeated columns in a row are merged for the metric if they make up this share of the first chunk's entries.
_MANY_REPEATS = 0.01

_CHANGED = (
    "the features or targets of examples {first} to {last} changed between two passes over the dataset. They must be "
    "the same on every visit: no augmentation, no dropout on the inputs, and no writing to the data."
)


class DatasetSource(Source):
    """Every pass is checked against the first, which the constructor makes.

    Attributes:
        digest: Of all features and targets.
        target_size: The largest target in size, or 0 for classes.
    """

    def __init__(
        self,
        model: nn.Module,
        dataset: Any,
        loss: str | Loss,
        l2: float | None,
        batch_size: int,
        collate_fn: Callable[[Any], Any] | None,
        num_workers: int,
        backend: str,
    ) -> None:
        self._features, self._reader = Features(model), BatchReader(dataset, collate_fn, num_workers)
        self.loss, self.num_examples = resolve(loss), len(self._reader)
        self.ridge = 1 / self.num_examples if l2 is None else _checks.real("l2", l2, positive=True)
        if self.loss.needs_smoothing:
            raise ValueError(f"dfSDCA has no safe step for the {self.loss.name} loss, which is not smooth.")
        get_backend(backend, self._features.weights[0][0].device)
        self.backend_name = backend
        self.like = torch.empty(0, dtype=torch.float64)
        self.dtype = self.point_dtype = self._features.dtype
        self.note_dtype, self.sum_dtype = torch.bfloat16, torch.float64
        self.keeps_predictions, self.most_entries = False, _ENTRIES_IN_A_SAMPLE
        self._group: dist.ProcessGroup | None = None
        self._length = max(batch_size, self._affordable_length())
        self._coded = self._coded_targets(self._first_pass())
        self._try_the_model()

    def spans(self) -> Iterator[slice]:
        return spans_of(self.num_examples, _PREDICTIONS_AT_A_TIME // self.tables.outputs)

    def chunks(self) -> Chunks:
        if len(self._reader) != self.num_examples:
            raise RuntimeError(f"the dataset had {self.num_examples} examples, but now has {len(self._reader)}.")
        own = slice(None) if self._group is None else self._share(self._group.rank(), self._group.size())
        spans = self._chunk_spans[own]
        for span, (inputs, labels), expected in zip(spans, self._reader.read(spans), self._digests[own], strict=True):
            parts = self._parts(inputs, span.stop - span.start, may_add=False)
            if parts is None or _digest(parts, _labels_of(labels, span)) != expected:
                raise RuntimeError(_CHANGED.format(first=span.start, last=span.stop - 1))
            yield span, self._rows_of(parts)

    def rows(self, index: Tensor) -> Rows:
        return next(self._rows_at([index]))

    def dense(self, index: Tensor) -> Tensor:
        return torch.cat([rows.dense(self.width) for rows in self._rows_at(index.split(self._length))])

    def targets(self, span: Span) -> Tensor:
        return self._coded.rows(span, self.like.dtype)

    def sample_weight(self, span: Span) -> Tensor:
        count = len(span) if isinstance(span, Tensor) else len(range(self.num_examples)[span])
        return self.like.new_full((count, 1), 1 / self.num_examples)

    def terms(self, span: slice, predictions: Tensor) -> tuple[float, Tensor]:
        backend = get_backend("auto" if is_compiled(self.loss) else "torch", self.like.device)
        weights, no_rows = self.sample_weight(span)[:, 0], Matrix.from_dense(predictions[:0])
        examples = Examples(no_rows, self.targets(span), weights, kernel_form(self.loss))
        total, derivative = backend.loss_terms(examples, predictions.contiguous())
        return float(total), derivative

    def best_constant(self) -> Tensor:
        if not self.tables.biases:
            return self.like.new_zeros(self.tables.outputs)
        mean = torch.stack([self.targets(span).sum(0) for span in self.spans()]).sum(0) / self.num_examples
        if has_log_link(self.loss) and not mean.all():
            raise ValueError("a target is 0 for every example, so its intercept has no finite optimum.")
        return self.loss.best_constant(mean)

    # Several ranks.

    @contextlib.contextmanager
    def shared_by(self, group: dist.ProcessGroup | None) -> Iterator[None]:
        self._group = group
        try:
            yield
        finally:
            self._group = None

    def summed(self, total: Tensor) -> Tensor:
        if self._group is not None:
            shared = total.to(device_for(total, self._group))
            dist.all_reduce(shared, group=self._group)
            total.copy_(shared)
        return total

    def filled(self, by_example: Tensor) -> Tensor:
        for rank in range(0 if self._group is None else self._group.size()):
            assert self._group is not None
            if spans := self._chunk_spans[self._share(rank, self._group.size())]:
                own = by_example[spans[0].start : spans[-1].stop]
                shared = own.to(device_for(own, self._group))
                dist.broadcast(shared, dist.get_global_rank(self._group, rank), self._group)
                own.copy_(shared)
        return by_example

    def _share(self, rank: int, ranks: int) -> slice:
        return slice(len(self._digests) * rank // ranks, len(self._digests) * (rank + 1) // ranks)

    # From a batch to its rows.

    def _rows_at(self, indices: Sequence[Tensor]) -> Iterator[Rows]:
        for index, (inputs, _) in zip(indices, self._reader.read(indices), strict=True):
            if (parts := self._parts(inputs, len(index), may_add=False)) is None:
                raise RuntimeError(_CHANGED.format(first=int(index.min()), last=int(index.max())))
            yield self._rows_of(parts)

    def _parts(self, inputs: list[Any], count: int, *, may_add: bool) -> list[tuple[int, Matrix]] | None:
        """Return the layers' matrices on the columns in use, or ``None`` if a column is new and may not be."""
        parts = []
        for place, matrix in self._features.matrices(inputs, count):
            is_sparse = matrix.indices is not None
            if may_add and place not in self._slots:
                self._slots[place] = np.zeros(matrix.shape[1], np.int32) if is_sparse else None
                self._widths[place] = 0 if is_sparse else matrix.shape[1]
            if place not in self._slots:
                return None
            if (slots := self._slots[place]) is not None:
                if matrix.indices is None:
                    raise ValueError("a layer's input is sparse in one batch and dense in another.")
                ids = matrix.indices.numpy()
                places, width = renumbered(ids, slots, self._widths[place], may_add=may_add)
                if width < 0:
                    _checks.require("a layer's indices", ids, (ids >= 0) & (ids < len(slots)), f"below {len(slots)}")
                    return None
                self._widths[place] = width
                matrix = matrix._replace(indices=torch.from_numpy(places), shape=(count, width))
            parts.append((place, matrix))
        return parts

    def _rows_of(self, parts: list[tuple[int, Matrix]]) -> Rows:
        spanned = [Part(matrix, self.tables.weights[place].span) for place, matrix in parts]
        square = _merged_and_squared if self._has_repeats else squared
        return Rows(spanned, bool(self.tables.biases), get_backend("auto", self.like.device), square)

    # The first pass.

    def _affordable_length(self) -> int:
        few = min(_FEW, self.num_examples)
        inputs, _ = next(self._reader.read([slice(0, few)]))
        tensors = [leaf for leaf in tree_leaves(inputs) if isinstance(leaf, Tensor)]
        numbers = sum(
            each.numel() if each.layout == torch.strided else each._nnz() for each in tensors if not each.is_nested
        )
        return min(_LONGEST_CHUNK, _NUMBERS_IN_A_CHUNK * few // max(numbers, 1))

    @property
    def _chunk_spans(self) -> list[slice]:
        return list(spans_of(self.num_examples, self._length))

    def _first_pass(self) -> Array:
        """Find the columns in use and each chunk's digest. Return the labels."""
        self._slots: dict[int, Array | None] = {}
        self._widths: dict[int, int] = {}
        self._digests: list[int] = []
        labels, squares, spans = [], 0.0, self._chunk_spans
        for span, (inputs, own) in zip(spans, self._reader.read(spans), strict=True):
            parts = self._parts(inputs, span.stop - span.start, may_add=True)
            assert parts is not None
            squares += sum(float(matrix.values.norm()) ** 2 for _, matrix in parts)
            if not squares < math.inf:
                raise ValueError(
                    f"examples {span.start} to {span.stop - 1} have features that are not finite, or huge."
                )
            if not span.start:
                self._has_repeats = any(_share_of_repeats(matrix) > _MANY_REPEATS for _, matrix in parts)
            labels.append(_labels_of(own, span).copy())
            self._digests.append(_digest(parts, labels[-1]))
        self.mean_squared_norm = squares / self.num_examples
        self.tables = Tables(list(self._weight_tables()), self._features.biases, self._features.outputs)
        self.is_sparse = any(slots is not None for slots in self._slots.values())
        self.nominal_width = self.width
        total = checksum(np.array(self._digests, np.uint64), self.num_examples)
        for table in self.tables.weights:
            total = total if table.columns is None else checksum(table.columns.cpu().numpy(), total)
        self.digest = f"{total:016x}"
        return np.concatenate(labels)

    def _weight_tables(self) -> Iterator[Table]:
        start = 0
        for place, (weight, is_transposed) in enumerate(self._features.weights):
            if place not in self._slots:
                raise ValueError(NOT_LINEAR.format(cause="One of its layers is never called."))
            table = Table(weight, is_transposed, slice(start, start + self._widths[place]))
            if (slots := self._slots[place]) is not None:
                used = np.flatnonzero(slots)
                columns = np.empty(len(used), np.int32)
                columns[slots[used] - 1] = used
                table = table._replace(columns=torch.from_numpy(columns), slots=torch.from_numpy(slots))
            start = table.span.stop
            yield table
        if not start:
            raise ValueError("no example of the dataset has any feature.")

    def _coded_targets(self, labels: Array) -> _targets.Targets:
        loss, outputs = self.loss, self.tables.outputs
        labels = _targets.as_labels(labels, self.num_examples)
        targets, self.target_size = numeric_targets(labels, loss, None)[0], 0.0
        if targets is not None:
            self.target_size = _targets.largest_size(targets)
        elif labels.ndim == 2 and not loss.couples_outputs:
            targets = _targets.label_signs(labels)
        else:
            classes = _targets.classes_in(labels)
            parts = (
                _targets.class_targets(labels[s], classes, couples_outputs=loss.couples_outputs) for s in self.spans()
            )
            targets = np.concatenate([part if part.ndim == 1 else part.astype(np.int8) for part in parts])
        needed = targets.shape[1] if targets.ndim == 2 else len(classes)
        if needed != outputs:
            raise ValueError(
                f"the model has {outputs} outputs, but the {loss.name} loss on these targets needs {needed}."
            )
        coded = _targets.Targets(
            torch.from_numpy(targets), outputs, self.like.dtype, 0.0 if loss.couples_outputs else -1.0
        )
        if not is_compiled(loss):
            check_loss(loss, coded.rows(next(self.spans()), self.like.dtype))
        return coded

    def _try_the_model(self) -> None:
        """At random weights, the model itself has to give the predictions of a pass, in another order and batch."""
        span, rows = next(self.chunks())
        index = torch.arange(min(_FEW, span.stop)).flip(0)
        tables, like = self.tables, self.like.to(self.dtype)
        x = torch.randn(self.width + 1, tables.outputs, generator=torch.Generator(), dtype=self.dtype)
        kept, biases = tables.read(like), [bias.detach().clone() for bias in tables.biases]
        try:
            tables.write(x)
            with torch.no_grad():
                found = self._features.output(next(self._reader.read([index]))[0])
        finally:
            tables.write(kept)
            for bias, value in zip(tables.biases, biases, strict=True):
                bias.detach().copy_(value)
        error = (found.reshape(len(index), -1).to(like) - rows.times(x)[index]).norm()
        size = rows.squares().times(x.square())[index].sum().sqrt()
        if not error <= torch.finfo(found.dtype).eps ** 0.5 * size:
            cause = (
                "Its output is not the product of its layers' inputs and weights. A layer may have a forward of its "
                "own, or an example's features may depend on the rest of its batch, as with BatchNorm or a collate_fn "
                "that sorts, or change between passes."
            )
            raise ValueError(NOT_LINEAR.format(cause=cause))


def _labels_of(labels: Any, span: slice) -> Array:
    array = _checks.as_array("the targets", labels)
    if array.shape[:1] != (span.stop - span.start,):
        raise ValueError(f"a batch of {span.stop - span.start} examples has targets of shape {array.shape}.")
    return array


def _digest(parts: list[tuple[int, Matrix]], labels: Array) -> int:
    total = checksum(labels.astype(str) if labels.dtype.kind == "O" else labels, 0)
    for _, matrix in parts:
        total = checksum(matrix.values.numpy(), total)
        if matrix.indices is not None:
            total = checksum(matrix.indices.numpy(), checksum(matrix.indptr.numpy(), total))
    return total


def _merged(matrix: Matrix) -> Matrix:
    if matrix.indices is None or not len(matrix.indices):
        return matrix
    arrays = matrix.values.numpy(), matrix.indices.numpy(), matrix.indptr.numpy()
    rows = scipy.sparse.csr_matrix(arrays, matrix.shape, copy=True)
    rows.sum_duplicates()
    values, indices, indptr = map(torch.from_numpy, (rows.data, rows.indices, rows.indptr))
    return Matrix(values, indices, indptr.long(), matrix.shape)


def _merged_and_squared(matrix: Matrix) -> Matrix:
    return squared(_merged(matrix))


def _share_of_repeats(matrix: Matrix) -> float:
    return 1 - len(_merged(matrix).values) / len(matrix.values) if len(matrix.values) else 0.0
