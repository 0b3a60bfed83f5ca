"""The denominators that a loss has under plain shuffling, such as the number of labelled tokens in a batch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..._support._arrays import arriving, working_dtype


class MeanCounts:
    """The mean of each denominator over the batches that were drawn uniformly. The sums stay on their device."""

    def __init__(self) -> None:
        self._sums: dict[str, tuple[Tensor, float]] = {}

    def __bool__(self) -> bool:
        return bool(self._sums)

    def expected(self, name: str, count: Tensor, is_uniform: bool, batches: int = 1) -> Tensor:
        """Return what to divide by, for so many ``batches`` whose own count is ``count``."""
        total, seen = self._sums.get(name, (count.new_zeros(()), 0))
        if is_uniform:
            total = arriving(total, count.device, working_dtype(count.device))
            self._sums[name] = total + count.detach(), seen + batches
        if is_uniform or not seen:
            return count
        return arriving(total * (batches / seen), count.device, torch.promote_types(count.dtype, torch.float32))

    def average_over(self, group: dist.ProcessGroup | None) -> None:
        states: list[Any] = [None] * dist.get_world_size(group)
        dist.all_gather_object(states, self.state_dict(), group)
        for name in dict.fromkeys(name for state in states for name in state):
            totals, batches = zip(*(state[name] for state in states if name in state), strict=True)
            self._sums[name] = torch.stack(totals).mean(0), sum(batches) / len(batches)

    def state_dict(self) -> dict[str, Any]:
        return {name: (total.cpu(), seen) for name, (total, seen) in self._sums.items()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._sums = {name: (total.cpu(), seen) for name, (total, seen) in state.items()}
