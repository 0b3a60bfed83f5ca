"""Whether a solve works on whole arrays or through blocks of rows, and whether either fits."""

from __future__ import annotations

import math

from .._core._objective import Objective
from .._methods._choice import can_work_in_blocks, prefers_blocks
from .._support import _checks

# For each output, and each example or column that occurs. Any other column takes only its zero in the result.
_BYTES_FOR_A_ROW = 128
# Through blocks: for each example, for each weight, and at the least for the blocks themselves.
_BYTES_FOR_AN_EXAMPLE = 160
_BYTES_FOR_A_WEIGHT = 200
_LEAST_ROOM = 2**24


def memory_limit(objective: Objective, max_bytes: int | None) -> float:
    if max_bytes is not None:
        return max_bytes
    return _checks.physical_memory() if objective.mass_tensor.is_cpu else math.inf


def whole_arrays_fit(objective: Objective, used: int, limit: float) -> bool:
    return not objective.ranks.any(_for_whole_arrays(objective, used) > limit)


def room_for_blocks(objective: Objective, used: int, limit: float, *, fits: bool, may_use_blocks: bool) -> float | None:
    """Return ``Objective.room``, which is the same on all ranks. ``used`` counts the columns that occur."""
    n, d, k = objective.num_examples, objective.data.width, objective.num_outputs
    needed = _for_whole_arrays(objective, used)
    if may_use_blocks and can_work_in_blocks(objective) and (prefers_blocks(objective) or not fits):
        # The softmax's proof balances its classes against each other.
        numbers = k * (used + (k // 4 if objective.loss.couples_outputs else 0))
        fixed = _BYTES_FOR_AN_EXAMPLE * n + _BYTES_FOR_A_WEIGHT * numbers + _for_empty_columns(objective, used)
        room = min(objective.ranks.gather(limit - fixed))
        if room >= _LEAST_ROOM:
            return room
        needed = min(needed, fixed + _LEAST_ROOM)
    if fits:
        return None
    raise MemoryError(
        f"{n} examples, {d} features and {k} outputs need about {needed:,} bytes, above the limit of {limit:,.0f}. "
        "Renumber the features if their indices have gaps, or raise max_bytes."
    )


def _for_whole_arrays(objective: Objective, used: int) -> int:
    widened = 4 * objective.data.stored.values.numel() * objective.data.is_half
    rows = objective.num_examples + used
    return objective.num_outputs * _BYTES_FOR_A_ROW * rows + _for_empty_columns(objective, used) + widened


def _for_empty_columns(objective: Objective, used: int) -> int:
    return objective.num_outputs * objective.data.dtype.itemsize * (objective.data.width - used)
