"""The processes that hold a problem's rows."""

from __future__ import annotations

import builtins
import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar, cast

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .. import errors

Value = TypeVar("Value")


class Ranks:
    """One process, with all the rows."""

    rank = 0
    size = 1

    def sum(self, part: Value) -> Value:
        """Complete a sum over the examples, be it a float, an array or a tensor."""
        return part

    def gather(self, value: Value) -> list[Value]:
        return [value]

    def together(self) -> contextlib.AbstractContextManager[None]:
        """Return a context whose error, on any one rank, is raised on all."""
        return contextlib.nullcontext()

    def any(self, condition: bool) -> bool:
        return self.sum(float(condition)) > 0

    def require_alone(self, what: str) -> None:
        if self.size > 1:
            raise ValueError(f"{what} needs all the examples in one process, which a ShardedProblem does not have.")

    def require_agreement(self, **arguments: Any) -> None:
        first, *others = self.gather(arguments)
        for rank, theirs in enumerate(others, 1):
            for name, value in first.items():
                if theirs[name] != value:
                    raise ValueError(f"{name} is {value!r} on rank 0, but {theirs[name]!r} on rank {rank}.")


class GroupRanks(Ranks):
    """The ranks of a process group."""

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("ShardedProblem needs torch.distributed.init_process_group() to have been called.")
        self._group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)

    def sum(self, part: Value) -> Value:
        if isinstance(part, Tensor):
            return cast(Value, self._all_reduce(part))
        total = self._all_reduce(torch.from_numpy(np.asarray(part))).numpy()
        return cast(Value, total if isinstance(part, np.ndarray) else total.item())

    def gather(self, value: Value) -> list[Value]:
        values = [value] * self.size
        dist.all_gather_object(values, value, self._group)
        return values

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.gather((type(error).__name__, str(error)))
            raise
        failures: list[tuple[str, str] | None] = self.gather(None)
        for rank, failure in enumerate(failures):
            if failure is not None:
                name, message = failure
                kind = getattr(errors, name, None) or getattr(builtins, name, RuntimeError)
                raise (ValueError if issubclass(kind, UnicodeError) else kind)(f"on rank {rank}: {message}")

    def _all_reduce(self, tensor: Tensor) -> Tensor:
        total = tensor.to(device_for(tensor, self._group), memory_format=torch.contiguous_format, copy=True)
        dist.all_reduce(total, group=self._group)
        return total.to(tensor.device)


def device_for(tensor: Tensor, group: dist.ProcessGroup | None) -> torch.device:
    """Return where the group can sum this tensor. NCCL takes only those on a GPU, so the host's have to go there."""
    served = [part.partition(":")[0] for part in dist.get_backend_config(group).split(",")]
    return torch.device(served[0]) if tensor.is_cpu and "cpu" not in served else tensor.device
