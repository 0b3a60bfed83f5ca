"""A problem whose rows are split over the ranks of a process group."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from . import losses
from ._files import FilePath
from ._problem import Problem
from .data._libsvm import load_libsvm
from .data._ranks import GroupRanks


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
        self._ranks = GroupRanks(process_group)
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
        device: torch.device | str | None = None,
        **options: Any,
    ) -> ShardedProblem:
        """Read this rank's part of one LIBSVM file or, with ``split=False``, the whole of a file of its own.

        The ranks agree on the width and the index base. The rows go to ``device``, and ``options`` to the constructor.
        """
        ranks = GroupRanks(process_group)
        part = {"rank": ranks.rank, "world_size": ranks.size} if split else {}
        with ranks.together():
            X, y = load_libsvm(path, zero_based=zero_based is None or zero_based, dtype=dtype, **part)
        if zero_based is None and not any(ranks.gather(bool(X.indices.min(initial=1) == 0))):
            X.indices -= 1
            X = type(X)((X.data, X.indices, X.indptr), (X.shape[0], max(X.shape[1] - 1, 1)))
        if device is not None:
            entries = X.tocoo()
            places, values = torch.from_numpy(np.stack([entries.row, entries.col])), torch.from_numpy(entries.data)
            X = torch.sparse_coo_tensor(places.to(device), values.to(device), X.shape, check_invariants=False)
        return cls(X, y, process_group=process_group, **options)
