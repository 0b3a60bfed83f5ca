"""Many small batches in one launch: a single program takes the steps from ``step`` up to ``batches`` in turn.

The steps are the very ones that three launches a batch would take, so each is as safe as its ESO values make it. With
one program there is no order of programs, and a barrier between gather, update and scatter lets each see all that the
last has written.

Nor could any order make a gap false, here or in the other kernels. A gap is worked out afterwards, from the data, at
the weights as they then stand, and from dual values that have first been moved into their domain. Whatever the steps
did, the one is at least the optimum and the other at most. An update that is lost or late could only cost time.
"""

import triton.language as tl

from .launching import device_function, kernel
from .linear import gather_tile, scatter_tile
from .updates import dfsdca_update_tile, proximal_update_tile, sdca_update_tile


@device_function
def _span(offsets: tl.tensor, step: tl.tensor) -> tl.tensor:
    first = tl.load(offsets + step)
    return first, (tl.load(offsets + step + 1) - first).to(tl.int32)


@device_function
def _gather_batch(
    values: tl.tensor,
    indices: tl.tensor,
    indptr: tl.tensor,
    index: tl.tensor,
    weight: tl.tensor,
    offset: tl.tensor,
    targets: tl.tensor,
    sample_weight: tl.tensor,
    numbers: tl.tensor,
    parts: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    step: tl.tensor,
    LOSS: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    zero, across = 0 * count, (k + OUTPUTS - 1) // OUTPUTS
    place = zero
    while place // across * ROWS < count:
        gather_tile(
            values,
            indices,
            indptr,
            index,
            weight,
            offset,
            targets,
            sample_weight,
            numbers,
            parts,
            first,
            count,
            k,
            step,
            place // across,
            zero,
            place % across,
            1,
            LOSS,
            ROWS,
            WIDTH,
            OUTPUTS,
        )
        place += 1
    tl.debug_barrier()


@device_function
def _scatter_batch(
    values: tl.tensor,
    indices: tl.tensor,
    indptr: tl.tensor,
    index: tl.tensor,
    changes: tl.tensor,
    scales: tl.tensor,
    sample_weight: tl.tensor,
    out: tl.tensor,
    duals: tl.tensor,
    bias: tl.tensor,
    bias_memory: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    tl.debug_barrier()
    zero, across = 0 * count, (k + OUTPUTS - 1) // OUTPUTS
    place = zero
    while place // across * ROWS < count:
        scatter_tile(
            values,
            indices,
            indptr,
            index,
            changes,
            scales,
            sample_weight,
            out,
            duals,
            bias,
            bias_memory,
            first,
            count,
            k,
            place // across,
            zero,
            place % across,
            1,
            ROWS,
            WIDTH,
            OUTPUTS,
        )
        place += 1
    tl.debug_barrier()


@kernel
def sdca_run(
    values: tl.tensor,
    indices: tl.tensor,
    indptr: tl.tensor,
    targets: tl.tensor,
    sample_weight: tl.tensor,
    index: tl.tensor,
    offsets: tl.tensor,
    duals: tl.tensor,
    anchor: tl.tensor,
    bias: tl.tensor,
    curvature: tl.tensor,
    numbers: tl.tensor,
    scales: tl.tensor,
    parts: tl.tensor,
    changes: tl.tensor,
    step: tl.tensor,
    batches: tl.tensor,
    k: tl.tensor,
    LOSS: tl.constexpr,
    EXAMPLES: tl.constexpr,
    WHOLE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """The arguments are those of ``sdca_update`` and the products around it."""
    step = step.to(tl.int64)
    while step < batches:
        first, count = _span(offsets, step)
        _gather_batch(
            values,
            indices,
            indptr,
            index,
            anchor,
            None,
            None,
            None,
            numbers,
            parts,
            first,
            count,
            k,
            0,
            -1,
            ROWS,
            WIDTH,
            OUTPUTS,
        )
        tile = 0 * count
        while tile * EXAMPLES < count:
            sdca_update_tile(
                parts,
                bias,
                targets,
                duals,
                curvature,
                numbers,
                changes,
                index,
                first,
                count,
                k,
                1,
                tile,
                LOSS,
                EXAMPLES,
                WHOLE,
            )
            tile += 1
        _scatter_batch(
            values,
            indices,
            indptr,
            index,
            changes,
            scales,
            sample_weight,
            anchor,
            duals,
            bias,
            None,
            first,
            count,
            k,
            ROWS,
            WIDTH,
            OUTPUTS,
        )
        step += 1


@kernel
def dfsdca_run(
    values: tl.tensor,
    indices: tl.tensor,
    indptr: tl.tensor,
    targets: tl.tensor,
    sample_weight: tl.tensor,
    index: tl.tensor,
    offsets: tl.tensor,
    duals: tl.tensor,
    anchor: tl.tensor,
    offset: tl.tensor,
    bias: tl.tensor,
    bias_memory: tl.tensor,
    residue_norms: tl.tensor,
    inverse_p: tl.tensor,
    decays: tl.tensor,
    numbers: tl.tensor,
    scales: tl.tensor,
    parts: tl.tensor,
    changes: tl.tensor,
    step: tl.tensor,
    batches: tl.tensor,
    k: tl.tensor,
    LOSS: tl.constexpr,
    EXAMPLES: tl.constexpr,
    WHOLE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """The arguments are those of ``dfsdca_update`` and the products around it."""
    step = step.to(tl.int64)
    while step < batches:
        first, count = _span(offsets, step)
        _gather_batch(
            values,
            indices,
            indptr,
            index,
            anchor,
            offset,
            None,
            None,
            decays,
            parts,
            first,
            count,
            k,
            step,
            -1,
            ROWS,
            WIDTH,
            OUTPUTS,
        )
        tile = 0 * count
        while tile * EXAMPLES < count:
            dfsdca_update_tile(
                parts,
                bias,
                bias_memory,
                targets,
                duals,
                inverse_p,
                numbers,
                changes,
                residue_norms,
                index,
                first,
                count,
                k,
                1,
                tile,
                LOSS,
                EXAMPLES,
                WHOLE,
            )
            tile += 1
        _scatter_batch(
            values,
            indices,
            indptr,
            index,
            changes,
            scales,
            sample_weight,
            anchor,
            duals,
            bias,
            bias_memory,
            first,
            count,
            k,
            ROWS,
            WIDTH,
            OUTPUTS,
        )
        step += 1


@kernel
def coordinate_run(
    values: tl.tensor,
    indices: tl.tensor,
    indptr: tl.tensor,
    targets: tl.tensor,
    sample_weight: tl.tensor,
    index: tl.tensor,
    offsets: tl.tensor,
    weight: tl.tensor,
    predictions: tl.tensor,
    curvature: tl.tensor,
    numbers: tl.tensor,
    scales: tl.tensor,
    parts: tl.tensor,
    changes: tl.tensor,
    step: tl.tensor,
    batches: tl.tensor,
    k: tl.tensor,
    LOSS: tl.constexpr,
    EXAMPLES: tl.constexpr,
    WHOLE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    OUTPUTS: tl.constexpr,
) -> None:
    """The arguments are those of ``proximal_update`` and the products around it."""
    step = step.to(tl.int64)
    while step < batches:
        first, count = _span(offsets, step)
        _gather_batch(
            values,
            indices,
            indptr,
            index,
            predictions,
            None,
            targets,
            sample_weight,
            numbers,
            parts,
            first,
            count,
            k,
            0,
            LOSS,
            ROWS,
            WIDTH,
            OUTPUTS,
        )
        tile = 0 * count
        while tile * EXAMPLES < count:
            proximal_update_tile(
                parts, weight, curvature, numbers, changes, index, first, count, k, 1, tile, EXAMPLES, WHOLE
            )
            tile += 1
        _scatter_batch(
            values,
            indices,
            indptr,
            index,
            changes,
            scales,
            None,
            predictions,
            None,
            None,
            None,
            first,
            count,
            k,
            ROWS,
            WIDTH,
            OUTPUTS,
        )
        step += 1
