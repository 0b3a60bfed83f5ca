"""One note on what grouping by length would save, for a Trainer whose arguments do not ask for it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

_WATCHED_BATCHES = 8
_NOTABLE_PADDING = 0.25


def _groups_by_length(arguments: Any) -> bool:
    strategy = getattr(arguments, "train_sampling_strategy", None)
    return strategy in ("group_by_length", "batch_rebalance") or bool(getattr(arguments, "group_by_length", False))


class PaddingWatch:
    """Reads the first batches' attention masks while they are still on the host."""

    def __init__(self, arguments: Any) -> None:
        self._batches_left = _WATCHED_BATCHES * (not _groups_by_length(arguments) and arguments.process_index == 0)
        has_strategy = hasattr(arguments, "train_sampling_strategy")
        self._option = "train_sampling_strategy='group_by_length'" if has_strategy else "group_by_length=True"
        self._tokens = self._positions = 0

    def see(self, batch: Mapping[str, Any], batches_in_an_epoch: int) -> None:
        mask = batch.get("attention_mask")
        if not self._batches_left or not isinstance(mask, Tensor) or mask.ndim != 2 or not mask.is_cpu:
            return
        self._tokens += int(mask.count_nonzero())
        self._positions += mask.numel()
        self._batches_left = min(self._batches_left, batches_in_an_epoch) - 1
        padding = 1 - self._tokens / max(self._positions, 1)
        if not self._batches_left and self._tokens and padding > _NOTABLE_PADDING:
            warnings.warn(
                f"{padding:.0%} of the positions in the first batches are padding. With {self._option}, and a collator "
                f"that pads each batch to its longest example, a step would be up to {1 / (1 - padding):.1f} times as "
                "fast.",
                stacklevel=2,
            )
