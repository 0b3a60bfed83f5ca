"""How ``solve`` lays out an epoch of SDCA."""

from __future__ import annotations

from typing import NamedTuple

import torch

from .._problem import Problem
from ..theory._advice import dual_passes

# A thread has to pay for its start, and for its copy of the weights.
_ENTRIES_FOR_A_TEAM, _ENTRIES_FOR_A_WEIGHT = 500_000, 10


class Layout(NamedTuple):
    """The visits in an epoch, and the number of threads that share them."""

    length: int
    teams: int


def fastest_layout(problem: Problem) -> Layout:
    n, entries = problem.num_examples, problem._examples.matrix.values.numel()
    if problem._world_size > 1:
        return Layout(n, 1)
    # One plan covers several passes where they are too short to pay for the planning and the gap. Long rows take no
    # longer in random order, so there the pass for the scores is the larger burden.
    passes = min(max(300_000 // (entries + 50 * n), 2 if entries > 500 * n else 1), 16)
    teams = min(
        torch.get_num_threads(), entries // max(_ENTRIES_FOR_A_TEAM, _ENTRIES_FOR_A_WEIGHT * problem.num_features)
    )
    if teams > 1:
        # K teams make the data's part of a step's curvature K times as large. That costs few epochs only while it
        # stays about as small as the loss's part.
        teams = int(min(teams, 1.1 / max(dual_passes(problem) - 1, 1e-9)))
    return Layout(n * passes, max(teams, 1))
