"""One step of dfSDCA in a metric: ``x -= length M⁻¹ (G + m + λ w)``, and ``m += θ G``."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_erm_kernels import Backend
from torch_erm_kernels.cpu import dense_step
from torch_erm_kernels.interface import Entries, TableSettings, TableState

from ._metric import Metric
from ._tables import Tables
from ._tracking import Gradients


class MetricStep:
    """Steps on ``tables``, whose memory ``m`` is ``image``. The metric is in that array's place and precision.

    The slope is the sum in brackets: the batch's estimate of the objective's gradient.
    ``lengths`` has one for each table that moves. It is 0 for a frozen one, whose slope is left out. Each step returns
    the decrease that it predicts for a length of 1, which shows a divergence; or 0 on a device.
    """

    def __init__(
        self, tables: Tables, image: Tensor, metric: Metric, touches: Tensor | None, ridge: float, backend: Backend
    ) -> None:
        self.tables = tables
        self.image = image
        self._metric = metric
        self._touches = touches
        self._ridge = ridge
        self._backend = backend

    @property
    def can_be_sparse(self) -> bool:
        return self._touches is not None

    def dense(self, gradients: Gradients, lengths: Sequence[float], theta: float, *, measures: bool) -> float:
        is_compiled = self.image.is_cpu and all(table.param.dtype == self.image.dtype for table in self.tables.moving)
        slope = (self._compiled_slope if is_compiled else self._slope)(gradients, theta)
        for table, length in zip(self.tables.moving, lengths, strict=True):
            if not length:
                slope[:, table.span] = 0
        step = self._divided(slope)
        (self._compiled_subtract if is_compiled else self.tables.subtract)(step, lengths)
        return float(slope.flatten() @ step.flatten()) if measures and step.is_cpu else 0.0

    def sparse(self, gradients: Sequence[tuple[Entries, bool] | None], lengths: Sequence[float], theta: float) -> float:
        """Move only the rows that have entries. With each gradient comes whether it has all of its table's rows."""
        parts, started = self.image.new_zeros(self._parts_shape), []
        for table, states, gradient, length in zip(self.tables.moving, self._states, gradients, lengths, strict=True):
            if gradient is not None and length:
                state = states[gradient[1]]._replace(weight=table.by_row(table.param, self.tables.outputs))
                settings = TableSettings(self._ridge * (table.span.start < self.tables.width), theta, length)
                started.append((state, self._backend.collect_slopes(state, gradient[0], settings, parts), settings))
        return sum(self._backend.step_table(*each, parts) for each in started)

    def _slope(self, gradients: Gradients, theta: float) -> Tensor:
        """Return the slope, with a row for each output, and update the memory."""
        gradient = self.tables.joined(gradients, self.image)
        x = self.tables.joined([table.param for table in self.tables.moving], self.image)
        slope = torch.addcmul(self.image, x, self._decays).add_(gradient)
        self.image.add_(gradient, alpha=theta)
        return slope.T

    def _compiled_slope(self, gradients: Gradients, theta: float) -> Tensor:
        slope, memory = self._buffer, self.image.numpy().T
        for table, gradient in zip(self.tables.moving, gradients, strict=False):
            dense = torch.zeros_like(table.param) if gradient is None else gradient.to_dense()
            param, own = (table.array_by_output(each, len(memory)) for each in (table.param, dense))
            decay = self._ridge * (table.span.start < self.tables.width)
            dense_step.write_slopes(param, own, *table.places, memory, decay, theta, slope.numpy())
        return slope

    def _compiled_subtract(self, step: Tensor, lengths: Sequence[float]) -> None:
        for table, length in zip(self.tables.moving, lengths, strict=True):
            if length:
                dense_step.subtract(table.array_by_output(table.param, len(step)), *table.places, step.numpy(), length)

    @functools.cached_property
    def _buffer(self) -> Tensor:
        return self.image.new_zeros(self.image.T.shape)

    @functools.cached_property
    def _decays(self) -> Tensor:
        return torch.nn.functional.pad(self.image.new_full((self.tables.width, 1), self._ridge), (0, 0, 0, 1))

    @functools.cached_property
    def _parts_shape(self) -> tuple[int, int]:
        assert self._metric.directions is not None
        return self._metric.directions.shape[1], self.tables.outputs

    @functools.cached_property
    def _states(self) -> list[tuple[TableState, TableState]]:
        """Each table's state for a sparse gradient and for a dense one."""
        assert self._metric.directions is not None
        assert self._touches is not None
        scales = self._metric.scales.T.expand(-1, self.tables.outputs).contiguous()
        directions = self._metric.directions.permute(2, 1, 0).expand(-1, -1, self.tables.outputs).contiguous()
        states = []
        for param, _, span, _, slots in self.tables.moving:
            marks = self.image.new_zeros(span.stop - span.start + 1, dtype=torch.int32)
            whole = TableState(param, slots, self.image[span], scales[span], directions[span], None, marks)
            states.append((whole._replace(touches=self._touches[span]), whole))
        return states

    @functools.cached_property
    def _factors(self) -> tuple[_Factor | None, _Factor | None]:
        basis, directions = self._metric[1:]
        return None if basis is None else _Factor.of(basis.mT), None if directions is None else _Factor.of(directions)

    def _divided(self, slope: Tensor) -> Tensor:
        """Return ``M⁻¹`` times each output's row."""
        basis, directions = self._factors
        rotated = slope if basis is None else _times(slope, basis.columns)
        scaled = rotated * self._metric.scales
        if directions is not None:
            scaled -= _times(_times(rotated, directions.columns), directions.rows)
        return scaled if basis is None else _times(scaled, basis.rows)


class _Factor(NamedTuple):
    """Some vectors as rows and as columns: one matrix if all outputs share it, and otherwise one for each."""

    rows: Tensor
    columns: Tensor

    @classmethod
    def of(cls, rows: Tensor) -> _Factor:
        return cls(rows.squeeze(0), rows.squeeze(0).mT)


def _times(by_output: Tensor, matrix: Tensor) -> Tensor:
    return by_output.mm(matrix) if matrix.ndim == 2 else by_output.unsqueeze(1).bmm(matrix).squeeze(1)
