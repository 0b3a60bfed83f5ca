"""The one check of dfSDCA's memory: that it is the image ``-Xᵀα / n`` of the dual values, counted anew.

The steps keep that true only if an example's features, and the gradients that autograd reports for them, never change.
A count does not ask what went wrong. It finds any difference, and the difference is then repaired.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
import torch.distributed as dist
from torch import Tensor

# The share of the memory by which rounding alone may have moved it, by the bytes of the outputs.
_TOLERANCES = {8: 1e-6, 4: 1e-2, 2: 0.2}

BROKEN = (
    "dfSDCA's gradient memory was off by {share:.2g} of its size, and has been mended. If the cause lasts, this run "
    "will not reach the optimum. An example's features must be the same on every visit (no dropout, augmentation or "
    "other data, and the problem's X if there is one), the output linear in the parameters, and .grad the gradient of "
    "the tracked batch alone (no hook that changes it)."
)
RESTARTED = (
    "DFSDCA starts its dual values again from 0, because they changed while a parameter was frozen or from outside. "
    "The optimum stays the same, but a run that does this often never gets there. With for_problem, nothing is lost."
)
UNCHECKED = (
    "DFSDCA could not check that the output is linear in the parameters, as the graph is compiled or checkpointed. If "
    "it is not, this run settles on a wrong answer: use ModuleDFSDCA. With for_problem, it is checked against the data."
)


def norm_of(tensors: Iterable[Tensor]) -> float:
    return math.sqrt(sum(float(torch.linalg.vector_norm(tensor)) ** 2 for tensor in tensors))


def complaint_about(error: float, size: float, precision: torch.dtype) -> str | None:
    return BROKEN.format(share=error / size) if error > _TOLERANCES[precision.itemsize] * size > 0 else None


def over_ranks(tensors: Iterable[Tensor], group: dist.ProcessGroup | None, *, average: bool) -> None:
    """Replace each tensor by its sum or mean over the ranks."""
    if group is not None:
        for tensor in tensors:
            dist.all_reduce(tensor, group=group)
            tensor /= group.size() if average else 1


def largest_over_ranks(number: float, group: dist.ProcessGroup | None, device: torch.device) -> float:
    if group is None:
        return number
    tensor = torch.tensor(float(number), device=device)
    dist.all_reduce(tensor, dist.ReduceOp.MAX, group)
    return float(tensor)
