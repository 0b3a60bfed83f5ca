"""What a sampler needs to know of the Accelerate loader that is reading it. Accelerate is never imported here."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple


class Reader(NamedTuple):
    """Accelerate's rebuilt loader, and the number of processes that it deals whole batches out to."""

    loader: Any
    processes: int

    @property
    def saves_its_position(self) -> bool:
        return bool(getattr(self.loader, "use_stateful_dataloader", False))

    @property
    def batches_ahead(self) -> int:
        """It reads one round ahead, to know which is the last. Workers read further, by a number that varies."""
        return 0 if self.saves_its_position else self.processes


def reader_of(sampler: object) -> Reader | None:
    if (state := sys.modules.get("accelerate.state")) is None:
        return None
    loader = state.GradientState().active_dataloader
    wrapper, processes = getattr(loader, "batch_sampler", None), 1
    while wrapper is not None and wrapper is not sampler:
        processes *= getattr(wrapper, "num_processes", 1)
        wrapper = getattr(wrapper, "batch_sampler", None)
    return None if wrapper is None else Reader(loader, processes)


def send_to_device(batch: Any, *arguments: Any, **keywords: Any) -> Any:
    return sys.modules["accelerate.utils"].send_to_device(batch, *arguments, **keywords)
