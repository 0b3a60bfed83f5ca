"""A problem whose rows are split over the ranks of a process group."""

from __future__ import annotations

import builtins
import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from . import errors, losses
from ._files import FilePath
from ._problem import Problem, Value
from .data._libsvm import load_libsvm


class ShardedProblem(Problem):
    """A ``Problem`` of which each rank holds some rows, and never sees the rest.

    Every rank builds it from its own ``X``, ``y`` and ``sample_weight``, with the same other arguments, and then calls
    ``solve``. Shards may differ in size and width, and may lack a class. Bad input on one rank raises on all.
    ``num_examples`` counts this rank's rows, while ``l2=None`` and ``objective`` take all of them into account.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        loss: str | losses.Loss,
        l2: float | None = None,
        l1: float = 0.0,
        fit_intercept: bool = True,
        sample_weight: Any = None,
        process_group: dist.ProcessGroup | None = None,
    ) -> None:
        self._join(process_group)
        super().__init__(X, y, loss=loss, l2=l2, l1=l1, fit_intercept=fit_intercept, sample_weight=sample_weight)

    @classmethod
    def from_libsvm(
        cls,
        path: FilePath,
        *,
        split: bool = True,
        zero_based: bool | None = None,
        dtype: Any = np.float64,
        process_group: dist.ProcessGroup | None = None,
        **options: Any,
    ) -> ShardedProblem:
        """Read this rank's part of one LIBSVM file or, with ``split=False``, the whole of a file of its own.

        The ranks agree on the width and the index base. ``options`` go to the constructor.
        """
        ranks = cls.__new__(cls)
        ranks._join(process_group)
        part = {"rank": ranks._rank, "world_size": ranks._world_size} if split else {}
        with ranks._on_every_rank():
            X, y = load_libsvm(path, zero_based=zero_based is None or zero_based, dtype=dtype, **part)
        if zero_based is None and not any(ranks._gather_from_ranks(bool(X.indices.min(initial=1) == 0))):
            X.indices -= 1
            X = type(X)((X.data, X.indices, X.indptr), (X.shape[0], max(X.shape[1] - 1, 1)))
        return cls(X, y, process_group=process_group, **options)

    def _join(self, group: dist.ProcessGroup | None) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("ShardedProblem needs torch.distributed.init_process_group() to have been called.")
        self._group, self._rank, self._world_size = group, dist.get_rank(group), dist.get_world_size(group)

    def _sum_over_ranks(self, tensor: Tensor) -> Tensor:
        # NCCL takes only tensors on the GPU, where the host's few scalars have to go too.
        device = torch.device("cuda") if tensor.is_cpu and dist.get_backend(self._group) == "nccl" else tensor.device
        total = tensor.to(device, memory_format=torch.contiguous_format, copy=True)
        dist.all_reduce(total, group=self._group)
        return total.to(tensor.device)

    def _gather_from_ranks(self, value: Value) -> list[Value]:
        values = [value] * self._world_size
        dist.all_gather_object(values, value, self._group)
        return values

    @contextlib.contextmanager
    def _on_every_rank(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._gather_from_ranks((type(error).__name__, str(error)))
            raise
        failures: list[tuple[str, str] | None] = self._gather_from_ranks(None)
        for rank, failure in enumerate(failures):
            if failure is not None:
                name, message = failure
                kind = getattr(errors, name, None) or getattr(builtins, name, RuntimeError)
                raise (ValueError if issubclass(kind, UnicodeError) else kind)(f"on rank {rank}: {message}")
