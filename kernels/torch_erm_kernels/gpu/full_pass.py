"""The element-wise part of a pass for the objective, the gap and the residues."""

import torch
import triton.language as tl
from torch import Tensor

from ..interface import Examples, LossTerms
from ..reference import losses as reference
from .launching import MOST_WHOLE_OUTPUTS, example_tiling, kernel, launch, upload
from .linear import tile_of_batch
from .losses import conjugate, derivative, value


def loss_terms(examples: Examples, predictions: Tensor) -> LossTerms:
    if predictions.shape[1] > MOST_WHOLE_OUTPUTS:
        return reference.loss_terms(examples, predictions)
    derivatives = torch.empty_like(predictions)
    return LossTerms(_total(examples, predictions, derivatives), derivatives)


def conjugate_total(examples: Examples, duals: Tensor) -> Tensor:
    if duals.shape[1] > MOST_WHOLE_OUTPUTS:
        return reference.conjugate_total(examples, duals)
    return _total(examples, duals, None)


def _total(examples: Examples, points: Tensor, derivatives: Tensor | None) -> Tensor:
    _, targets, sample_weight, loss = examples
    grid, tile = example_tiling(*points.shape)
    sums = points.new_empty(grid)
    arguments = points, targets, sample_weight, upload([loss.parameter], points), derivatives, sums, *points.shape
    launch(_terms, grid, *arguments, LOSS=int(loss.code), **tile)
    return sums.sum()


@kernel
def _terms(
    points: tl.tensor,
    targets: tl.tensor,
    sample_weight: tl.tensor,
    numbers: tl.tensor,
    derivatives: tl.tensor,
    sums: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    LOSS: tl.constexpr,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """Sum the weighted losses and write their derivatives; without ``derivatives``, the duals' conjugates.

    No races: each program writes its own entry of ``sums`` and its own rows of ``derivatives``, and neither is read.
    """
    _, exists, rows = tile_of_batch(None, 0, count, tl.program_id(0), ROWS)
    outputs = tl.arange(0, OUTPUTS)[None, :]
    at, live = rows[:, None] * k + outputs, exists[:, None] & (outputs < k)
    point, y, parameter = tl.load(points + at, live, 0), tl.load(targets + at, live, 0), tl.load(numbers)
    if derivatives is None:
        terms = conjugate(point, y, parameter, live, LOSS)
    else:
        loss_derivative = derivative(point, y, parameter, live, LOSS)
        tl.store(derivatives + at, loss_derivative, live)
        terms = value(point, y, loss_derivative, parameter, live, LOSS)
    tl.store(sums + tl.program_id(0), tl.sum(tl.sum(terms, 1) * tl.load(sample_weight + rows, exists, 0)))
