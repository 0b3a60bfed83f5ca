"""One step of dfSDCA in a metric: ``x -= length M⁻¹ (G + m + λ w)``, and ``m += θ G``."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ._metric import Metric


class Part(NamedTuple):
    """The weight as features × outputs, or the bias as one such row. All are views.

    Attributes:
        gradient: What the step follows: ``G``, or what clipping has made of it.
        length: 0 for a frozen parameter, whose slope is left out.
    """

    value: Tensor
    memory: Tensor
    gradient: Tensor
    decay: float
    length: float

    def slope(self) -> Tensor:
        slope = torch.add(self.memory, self.value, alpha=self.decay).add_(self.gradient)
        return slope if self.length else slope.zero_()


class ByFeature(NamedTuple):
    """A metric for wide rows, laid out for picking features; and each feature's chance to be in a batch."""

    scales: Tensor
    directions: Tensor
    touches: Tensor


# Each step returns a slope and its quotient by the metric, whose product shows a runaway.


def step_densely(weight: Part, bias: Part | None, metric: Metric) -> tuple[Tensor, Tensor]:
    slope = weight.slope().T
    of_bias = slope.new_zeros(len(slope), 1) if bias is None else bias.slope().T
    if metric.basis is not None:
        slope = torch.cat([slope, of_bias], 1)
        rotated = _parts_along(slope, metric.basis.mT)
        scaled = rotated * metric.scales
        if metric.directions is not None:
            scaled -= _combined(_parts_along(rotated, metric.directions), metric.directions)
        step = _combined(scaled, metric.basis.mT)
        by_weight, by_bias = step[:, :-1], step[:, -1]
    else:
        assert metric.directions is not None
        parts = _parts_along(slope, metric.directions[:, :, :-1]).addcmul_(metric.directions[:, :, -1], of_bias)
        step = by_weight = _combined(-parts, metric.directions[:, :, :-1]).addcmul_(slope, metric.scales[:, :-1])
        by_bias = _bias_step(of_bias, parts, metric)
    weight.value.sub_(by_weight.T, alpha=weight.length)
    if bias is not None:
        bias.value.sub_(by_bias, alpha=bias.length)
    return slope, step


def step_sparsely(
    weight: Part, bias: Part | None, rows: Tensor, metric: Metric, table: ByFeature
) -> tuple[Tensor, Tensor]:
    """Move only ``rows``, for which ``weight.gradient`` stands.

    The terms that concern all rows count ``1 / touches`` times when a row is in the batch, which leaves them unbiased.
    """
    assert metric.directions is not None
    scales, directions, chances = table.scales[rows], table.directions[rows], table.touches[rows, None]
    slope = torch.add(weight.memory[rows], weight.value[rows], alpha=weight.decay).div_(chances).add_(weight.gradient)
    of_bias = slope.new_zeros(slope.shape[1], 1) if bias is None else bias.slope().T
    parts = (directions * slope[:, :, None]).sum(0).addcmul_(metric.directions[:, :, -1], of_bias)
    step = (slope * scales).sub_((directions * parts).sum(2).div_(chances))
    # A rare row's step is cut short where its penalty alone would overshoot 0.
    step *= (chances / (scales * (weight.length * weight.decay))).clamp_(max=1)
    weight.value.index_add_(0, rows, step.to(weight.value.dtype), alpha=-weight.length)
    if bias is not None:
        bias.value.sub_(_bias_step(of_bias, parts, metric), alpha=bias.length)
    return slope, step


def _parts_along(slope: Tensor, directions: Tensor) -> Tensor:
    """Return each output's products with its rows of ``directions``."""
    return slope @ directions[0].T if len(directions) == 1 else (slope[:, None] @ directions.mT)[:, 0]


def _combined(parts: Tensor, directions: Tensor) -> Tensor:
    return parts @ directions[0] if len(directions) == 1 else (parts[:, None] @ directions)[:, 0]


def _bias_step(slope: Tensor, parts: Tensor, metric: Metric) -> Tensor:
    assert metric.directions is not None
    return slope[:, 0] * metric.scales[:, -1] - (parts * metric.directions[:, :, -1]).sum(1)
