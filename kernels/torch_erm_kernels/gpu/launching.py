"""Tile shapes, transfers and launches. Nothing here waits for the device."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
import triton
from torch import Tensor

from ..interface import Matrix

Function = TypeVar("Function", bound=Callable[..., Any])

IS_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
OPTIONS = {"num_warps": 4, "enable_fp_fusion": True}
# Elements in a program's tile. More would spill the registers in float64.
TILE = 512
MOST_SPLITS = 32
_MOST_OUTPUTS = 8
# With more outputs, an example's would not fit in the registers, and torch's own operations are large enough.
MOST_WHOLE_OUTPUTS = 128
# Tile widths are few and far apart, as each is compiled anew.
_WIDTHS = (8, 64, 512)
_VARYING = {"first", "count", "step", "splits", "batches", "values", "indices"}


def device_function(function: Function) -> Function:
    return cast(Function, triton.jit(function))


def kernel(function: Function) -> Function:
    """Compile once for all batches, not once for each divisibility of their sizes, places and addresses."""
    varying = _VARYING & set(function.__code__.co_varnames[: function.__code__.co_argcount])
    return cast(Function, triton.jit(function, do_not_specialize=sorted(varying)))


def launch(function: Any, grid: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    if 0 in grid:
        return
    device = next(argument.device for argument in arguments if isinstance(argument, Tensor))
    # The interpreter computes in NumPy, which would warn about lanes that are masked out.
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext(), np.errstate(all="ignore"):
        function[grid](*arguments, **constants, **OPTIONS)


def upload(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Send numbers to the device. Scalars travel this way too, as Triton would round a Python float to float32."""
    host = torch.from_numpy(np.array(values)).to(dtype or like.dtype)
    return (host.pin_memory() if like.is_cuda else host).to(like.device, non_blocking=True)


def alert_not_deterministic() -> None:
    if torch.are_deterministic_algorithms_enabled():
        message = (
            "torch_erm's Triton scatter adds atomically, so it does not have a deterministic implementation, but "
            "torch.use_deterministic_algorithms(True) is set. Use backend='torch', or pass warn_only=True."
        )
        if not torch.is_deterministic_algorithms_warn_only_enabled():
            raise RuntimeError(message)
        warnings.warn(message, stacklevel=3)


def power_of_two(number: float) -> int:
    return 1 << max(int(np.ceil(number)) - 1, 0).bit_length()


class RowTiling(NamedTuple):
    """A program takes ``rows`` rows, ``width`` entries at a time, for ``outputs`` outputs.

    So short rows share a program. A row's stretches of ``width`` entries are dealt out to ``splits`` programs.
    """

    rows: int
    width: int
    outputs: int
    splits: int

    @classmethod
    def of(cls, matrix: Matrix, k: int, *, whole_outputs: bool = False) -> RowTiling:
        outputs = power_of_two(k if whole_outputs else min(k, _MOST_OUTPUTS))
        scratch, mean = max(1, TILE // outputs), matrix.values.numel() / max(matrix.shape[0], 1)
        width = min(next((width for width in _WIDTHS if mean <= 3 * width), _WIDTHS[-1]), scratch)
        longest = matrix.longest_row()
        stretches = -(-(4 * int(mean) if longest is None else longest) // width)
        return cls(scratch // width, width, outputs, min(max(stretches, 1), MOST_SPLITS))

    def grid(self, count: int, k: int) -> tuple[int, int, int]:
        return -(-count // self.rows), self.splits, -(-k // self.outputs)

    @property
    def constants(self) -> dict[str, int]:
        return {"ROWS": self.rows, "WIDTH": self.width, "OUTPUTS": self.outputs}


def example_tiling(count: int, k: int) -> tuple[tuple[int], dict[str, int]]:
    """Return the grid and the tile for a kernel in which a program takes some examples, with all their outputs."""
    outputs = power_of_two(k)
    rows = max(1, TILE // 4 // outputs)
    return (-(-count // rows),), {"ROWS": rows, "OUTPUTS": outputs}
