"""The three algorithms. Each sends its draws once. Small batches then share a launch; a large one takes three."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..interface import (
    Array,
    Batches,
    DfsdcaSettings,
    DfsdcaState,
    Examples,
    LossCode,
    Penalty,
    SdcaSettings,
    SdcaState,
)
from ..reference import steps as reference
from . import linear, runs
from .launching import MOST_WHOLE_OUTPUTS, RowTiling, alert_not_deterministic, example_tiling, launch, upload
from .linear import launch_gather, launch_scatter
from .updates import dfsdca_update, proximal_update, sdca_update

# One program takes about as long over this many tiles as the host does over a step's three launches.
MOST_TILES_IN_A_RUN = 32
# A launch is kept short enough for a device that also drives a screen.
_TILES_IN_A_LAUNCH = 2**16


class _Plan(NamedTuple):
    """The draws on the device, space for one batch's partial sums and changes, and how the batches are launched."""

    batches: Batches
    tiling: RowTiling
    members: Tensor
    parts: Tensor
    changes: Tensor
    tiles: float

    @classmethod
    def of(cls, examples: Examples, batches: Batches, *, whole_outputs: bool = False) -> "_Plan | None":
        """Return ``None`` where torch's operations serve better: for many outputs, and for large dense batches."""
        matrix, targets = examples[:2]
        k, largest = targets.shape[1], int(np.diff(batches.offsets).max(initial=0))
        if k > MOST_WHOLE_OUTPUTS:
            return None
        tiling = RowTiling.of(matrix, k, whole_outputs=whole_outputs)
        row_tiles, _, output_tiles = tiling.grid(largest, k)
        tiles = row_tiles * output_tiles * max(1.0, matrix.values.numel() / matrix.shape[0] / tiling.width)
        if tiles > MOST_TILES_IN_A_RUN and matrix.indices is None:
            return None
        alert_not_deterministic()
        parts, changes = targets.new_empty(tiling.splits * largest * k), targets.new_empty((largest + 1) * k)
        return cls(batches, tiling, upload(batches.members, targets, torch.int64), parts, changes, tiles)

    @property
    def is_in_runs(self) -> bool:
        return self.tiles <= MOST_TILES_IN_A_RUN

    def steps(self) -> Iterator[tuple[Tensor, int, int]]:
        return ((self.members, first, stop - first) for first, stop in self.batches.spans())

    def launch_runs(self, function: Any, examples: Examples, *arguments: Any) -> None:
        matrix, targets, sample_weight, loss = examples
        k, total = targets.shape[1], self.batches.num_batches
        tile = example_tiling(1, k)[1]
        constants = {"LOSS": int(loss.code), "EXAMPLES": tile["ROWS"], "WHOLE": tile["OUTPUTS"]}
        shared = (
            *matrix[:3],
            targets,
            sample_weight,
            self.members,
            upload(self.batches.offsets, sample_weight, torch.int64),
        )
        length = int(_TILES_IN_A_LAUNCH / max(self.tiles, 1))
        for step in range(0, total, length):
            place = self.parts, self.changes, step, min(step + length, total), k
            launch(function, (1,), *shared, *arguments, *place, **constants, **self.tiling.constants)


def sdca_steps(examples: Examples, batches: Batches, state: SdcaState, settings: SdcaSettings) -> None:
    if (plan := _Plan.of(examples, batches.without_repeats())) is None:
        return reference.sdca_steps(examples, batches, state, settings, linear)
    matrix, targets, sample_weight, loss = examples
    (duals, anchor, bias), k = state, targets.shape[1]
    _, tiling, _, parts, changes, _ = plan
    numbers = upload([settings.threshold, loss.parameter, settings.damping], sample_weight)
    scales = upload([settings.scale, 1.0, settings.scale * settings.bias_scale], sample_weight)
    if plan.is_in_runs:
        return plan.launch_runs(runs.sdca_run, examples, duals, anchor, bias, settings.curvature, numbers, scales)
    for batch in plan.steps():
        launch_gather(matrix, tiling, *batch, anchor, parts, numbers=numbers)
        grid, tile = example_tiling(batch[2], k)
        arguments = parts, bias, targets, duals, settings.curvature, numbers, changes, *batch, k, tiling.splits
        launch(sdca_update, grid, *arguments, LOSS=int(loss.code), **tile)
        launch_scatter(
            matrix, tiling, *batch, changes, anchor, scales, sample_weight=sample_weight, duals=duals, bias=bias
        )
    return None


def dfsdca_steps(
    examples: Examples, batches: Batches, inverse_p: Array, state: DfsdcaState, settings: DfsdcaSettings
) -> None:
    if (plan := _Plan.of(examples, batches)) is None:
        return reference.dfsdca_steps(examples, batches, inverse_p, state, settings, linear)
    matrix, targets, sample_weight, loss = examples
    (duals, anchor, offset, bias, memory, norms), (theta, lr, bias_lr), k = state, settings, targets.shape[1]
    _, tiling, _, parts, changes, _ = plan
    corrections, numbers = upload(inverse_p, sample_weight), upload([loss.parameter, bias_lr], sample_weight)
    scales = upload([-lr, -theta, -bias_lr, theta], sample_weight)
    decays = None if offset is None else upload((1.0 - theta) ** np.arange(batches.num_batches), sample_weight)
    if plan.is_in_runs:
        return plan.launch_runs(runs.dfsdca_run, examples, *state, corrections, decays, numbers, scales)
    for step, batch in enumerate(plan.steps()):
        launch_gather(matrix, tiling, *batch, anchor, parts, numbers=decays, step=step, offset=offset)
        grid, tile = example_tiling(batch[2], k)
        arguments = parts, bias, memory, targets, duals, corrections, numbers, changes, norms, *batch, k, tiling.splits
        launch(dfsdca_update, grid, *arguments, LOSS=int(loss.code), **tile)
        launch_scatter(
            matrix,
            tiling,
            *batch,
            changes,
            anchor,
            scales,
            sample_weight=sample_weight,
            duals=duals,
            bias=bias,
            bias_memory=memory,
        )
    return None


def coordinate_steps(
    columns: Examples, batches: Batches, weight: Tensor, predictions: Tensor, curvature: Tensor, penalty: Penalty
) -> None:
    matrix, targets, sample_weight, loss = columns
    plan = _Plan.of(columns, batches.without_repeats(), whole_outputs=loss.code == LossCode.MULTINOMIAL)
    if plan is None:
        return reference.coordinate_steps(columns, batches, weight, predictions, curvature, penalty, linear)
    (_, tiling, _, parts, changes, _), k = plan, targets.shape[1]
    numbers, scales = upload([loss.parameter, *penalty], sample_weight), upload([1.0], sample_weight)
    if plan.is_in_runs:
        return plan.launch_runs(runs.coordinate_run, columns, weight, predictions, curvature, numbers, scales)
    data: dict[str, Any] = {"numbers": numbers, "targets": targets, "sample_weight": sample_weight}
    for batch in plan.steps():
        launch_gather(matrix, tiling, *batch, predictions, parts, step=0, loss=int(loss.code), **data)
        grid, tile = example_tiling(batch[2], k)
        launch(proximal_update, grid, parts, weight, curvature, numbers, changes, *batch, k, tiling.splits, **tile)
        launch_scatter(matrix, tiling, *batch, changes, predictions, scales)
    return None
