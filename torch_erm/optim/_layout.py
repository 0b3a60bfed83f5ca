"""How ``solve`` lays out an epoch of SDCA."""

from __future__ import annotations

from typing import NamedTuple

import torch

from .._core._problem import Problem, objective_of

# A thread has to pay for its start, and for its copy of the weights.
_ENTRIES_FOR_A_TEAM = 500_000
_ENTRIES_FOR_A_COPIED_WEIGHT = 10
# A plan has to cover this many entries to pay for the planning and the gap. A visit counts as some entries more.
_ENTRIES_FOR_A_PLAN = 300_000
_ENTRIES_FOR_A_VISIT = 50
_MOST_PASSES = 16
# Rows this long take no longer in random order, so there the pass for the scores is the larger burden.
_LONG_ROW = 500
# K teams make the data's part of a step's curvature K times as large. That costs few epochs only while it stays
# within this multiple of the loss's part.
_AFFORDABLE_CURVATURE = 1.1


class Layout(NamedTuple):
    """The visits in an epoch, and the number of threads that share them."""

    length: int
    teams: int


def fastest_layout(problem: Problem) -> Layout:
    objective, n = objective_of(problem), problem.num_examples
    if objective.ranks.size > 1:
        return Layout(n, 1)
    entries = objective.data.matrix.values.numel()
    passes = max(_ENTRIES_FOR_A_PLAN // (entries + _ENTRIES_FOR_A_VISIT * n), 2 if entries > _LONG_ROW * n else 1)
    price = max(_ENTRIES_FOR_A_TEAM, _ENTRIES_FOR_A_COPIED_WEIGHT * problem.num_features)
    teams = min(torch.get_num_threads(), entries // price)
    if teams > 1:
        teams = int(
            min(teams, _AFFORDABLE_CURVATURE / max(objective.dual_work / objective.penalty.strong_convexity, 1e-9))
        )
    return Layout(n * min(passes, _MOST_PASSES), max(teams, 1))
