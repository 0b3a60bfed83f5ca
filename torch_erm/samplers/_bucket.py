"""Importance sampling for minibatches: one example from each bucket."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Batches
from torch_erm_kernels.cpu.sampling import balanced_groups
from torch_erm_kernels.interface import Array

from .._core._problem import Problem, require_problem
from .._support import _checks
from ..theory._design import Design
from ..theory._distributions import Buckets, Distribution
from ..theory._steps import BOUNDS, best_eso, difficulty, ridge, row_design, safe_step
from ._alias import AliasTable, checked_scores, group_members, shares
from ._base import BaseSampler, Drawn

_MAX_ALTERNATIONS = 50
# Of all draws, what may go to other examples than the scores ask for, without a warning.
_MISSED_SHARE = 0.2


class BucketSampler(BaseSampler):
    """Splits the examples into buckets, and draws one example from each in proportion to ``scores``.

    A batch never holds an example twice, and each rank has buckets of its own.

    Args:
        buckets: ``"balanced"`` gives all buckets about the same total score. ``"random"`` gives them the same size.
            A vector of integers names each example's bucket, from 0 to ``batch_size * world_size - 1``.
    """

    _exclusive = True
    _distribution_arrays = ("scores", "buckets")

    def __init__(
        self,
        scores: Any,
        batch_size: int,
        *,
        buckets: Any = "balanced",
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        scores = checked_scores(scores)
        super().__init__(len(scores), batch_size, seed, rank, world_size)
        self._require_room(int(np.count_nonzero(scores)), "examples with a positive score")
        if not isinstance(buckets, str):
            self._build(scores, self._checked_buckets(buckets, scores))
            return
        _checks.choice("buckets", buckets, ["balanced", "random"])
        if buckets == "balanced":
            self._build(scores, balanced_groups(scores, self._global_size))
            self._warn_of_missed_shares()
            return
        # All ranks must agree on the buckets, even if torch's seed differs among them.
        rng = np.random.default_rng(0) if seed is None and world_size > 1 else self._generator()
        groups = np.zeros(len(scores), dtype=np.int32)
        groups[scores > 0] = rng.permutation(np.count_nonzero(scores)) % self._global_size
        self._build(scores, groups)

    @classmethod
    def for_problem(
        cls,
        problem: Problem,
        batch_size: int,
        *,
        bound: str = "best",
        scheme: str = "closed_form",
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
    ) -> BucketSampler:
        """Score each example by ``v_j + n λ γ``, with ``v`` the ESO values of uniform buckets.

        Args:
            bound: ``"thesis"`` takes random buckets and counts non-zeros. ``"best"`` balances the buckets, also tries
                the spectral bound, and keeps the scores that allow the longer step.
            scheme: ``"alternating"`` goes on to recompute ``v`` from the probabilities, and they from it, until they
                settle. That costs more passes over the data than ``"closed_form"``, for a slightly longer step.
        """
        require_problem(problem)
        _checks.choice("bound", bound, BOUNDS)
        _checks.choice("scheme", scheme, ["closed_form", "alternating"])
        ones = np.ones(problem.num_examples)
        sampler = cls(ones, batch_size, buckets="random", seed=seed, rank=rank, world_size=world_size)
        design, size = row_design(problem), sampler._global_size
        # The first guess depends on the buckets. Under "best" no seed may change it, or ranks could disagree.
        groups = sampler._buckets if bound == "thesis" else (np.arange(len(ones)) % size).astype(np.int32)

        def rescored(spectral: bool) -> tuple[Array, Array]:
            scores, buckets = ones, groups
            for alternation in range(1 if scheme == "closed_form" else _MAX_ALTERNATIONS):
                distribution = _distribution_of(scores, buckets, size)
                scores = difficulty(problem, design, _bound_of(distribution, design, spectral)) + ridge(problem)
                if bound == "best" and alternation < 3:
                    buckets = balanced_groups(scores, size)
                elif np.allclose(shares(scores, buckets), distribution.probabilities, rtol=1e-6, atol=0):
                    break
            return checked_scores(scores), buckets

        def step(candidate: tuple[Array, Array]) -> float:
            distribution = _distribution_of(*candidate, size)
            values = difficulty(problem, design, best_eso(distribution, design, ridge(problem), bound))
            return safe_step(distribution, values, ridge(problem), distribution.probabilities > 0)

        counted = rescored(spectral=False)
        sampler._build(*(counted if bound == "thesis" or size == 1 else max(counted, rescored(True), key=step)))
        return sampler

    @property
    def buckets(self) -> Tensor:
        """Each example's bucket. Bucket ``l`` fills place ``l % batch_size`` of rank ``l // batch_size``'s batch."""
        return torch.from_numpy(self._buckets.astype(np.int64))

    def _warn_of_missed_shares(self) -> None:
        total = self._scores.sum()
        short_scores = self._scores[self._scores > total / self._global_size]
        asked = short_scores.sum() / total
        given = len(short_scores) / self._global_size
        if asked - given > _MISSED_SHARE:
            warnings.warn(
                f"the scores give {len(short_scores)} examples {asked:.0%} of the draws, but a batch holds each "
                f"at most once, so they get {given:.0%}. The weights allow for that. For the shares asked for, use "
                "ImportanceSampler, or a smaller batch_size.",
                stacklevel=3,
            )

    def _checked_buckets(self, buckets: Any, scores: Array) -> Array:
        groups, count = _checks.as_array("buckets", buckets), self._global_size
        if groups.dtype.kind not in "iu" or groups.shape != scores.shape:
            raise ValueError(f"buckets must be {len(scores)} integers, got {groups.dtype} of shape {groups.shape}.")
        _checks.require("buckets", groups, (groups >= 0) & (groups < count), f"at least 0 and below {count}")
        groups = groups.astype(np.int32)
        totals = np.bincount(groups, scores, minlength=count)
        if not totals.all():
            raise ValueError(f"bucket {totals.argmin()} has no example with a positive score.")
        return groups

    def _define(self, **arrays: Array) -> None:
        scores = checked_scores(arrays["scores"], self.num_examples)
        self._build(scores, self._checked_buckets(arrays["buckets"], scores))

    def _build(self, scores: Array, buckets: Array) -> None:
        self._scores = scores
        self._buckets = buckets
        self._totals = np.bincount(buckets, scores)
        self._table = AliasTable(scores, buckets, self._global_size)

    def _distribution(self) -> Distribution:
        probabilities = shares(self._scores, self._buckets)
        return Buckets(probabilities, self._global_size, self._table.members, self._table.offsets)

    def _draw(self, epoch: int, first: int, count: int) -> Drawn:
        picks = self._table.pick(self._generator(epoch, first), np.arange(self._global_size), count)
        members, totals = self._own_columns(picks), self._own_columns(self._totals[None])
        inverse_p = totals / self._scores[members].reshape(count, self._size)
        return Drawn(Batches.of_size(members, self._size), inverse_p.reshape(-1))


def _distribution_of(scores: Array, buckets: Array, size: int) -> Distribution:
    return Buckets(shares(scores, buckets), size, *group_members(scores, buckets, size))


def _bound_of(distribution: Distribution, design: Design, spectral: bool) -> Array:
    return distribution.spectral_bound(design) if spectral else distribution.counting_bound(design)
