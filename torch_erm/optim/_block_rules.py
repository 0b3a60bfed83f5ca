"""How block coordinate descent picks its next block."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.interface import Array

from .._support import _checks
from ..samplers._base import BaseSampler
from ..samplers._bucket import BucketSampler
from ..samplers._importance import ImportanceSampler
from ..samplers._uniform import UniformSampler
from ..theory._steps import distribution_for, require_reachable
from ._base import require_one_rank

RULES = ("full", "cyclic", "uniform", "importance", "bucket", "greedy")

Rule: TypeAlias = str | BaseSampler | Callable[[int, Tensor, Tensor], Any]


def block_size_of(rule: Rule, block_size: int, count: int) -> int:
    """Check a rule, and return the number of coordinates in one of its blocks."""
    if isinstance(rule, BaseSampler):
        require_one_rank(rule, "BlockCoordinateDescent")
        require_reachable(distribution_for(count, rule, "coordinates"))
        return -(-count // len(rule))
    if not callable(rule):
        _checks.choice("rule", rule, RULES)
    if _checks.integer("block_size", block_size) > count:
        raise ValueError(f"block_size={block_size} is more than the {count} coordinates.")
    return count if rule == "full" else int(block_size)


def sampler_for(rule: Rule, count: int, size: int, scores: Array | None, seed: int | None) -> BaseSampler | None:
    """Return the sampler behind a random rule, or ``None`` for any other rule."""
    if isinstance(rule, BaseSampler):
        return rule
    if rule == "uniform":
        return UniformSampler(count, size, seed=seed)
    if rule not in ("importance", "bucket"):
        return None
    if scores is None:
        raise ValueError(f"rule={rule!r} draws coordinates by their smoothness, so smoothness must be given.")
    # A coordinate that the loss ignores still has to feel its penalty.
    scores = np.where(scores > 0, scores, scores.mean() or 1.0)
    return (ImportanceSampler if rule == "importance" else BucketSampler)(scores, size, seed=seed)


def cyclic_blocks(first_step: int, steps: int, size: int, count: int) -> Array:
    return np.arange(first_step * size, (first_step + steps) * size) % count


def checked_block(block: Any, count: int, most: int | None = None) -> Array:
    index = _checks.as_array("block", block).reshape(-1)
    if index.dtype.kind not in "iu" or not len(index):
        raise ValueError(f"the rule must return at least one integer index, got {block!r}.")
    _checks.require("block", index, (index >= 0) & (index < count), f"at least 0 and below {count}")
    index = np.unique(index).astype(np.int64)
    if most is not None and len(index) > most:
        raise ValueError(f"the rule returned {len(index)} coordinates, but steps are safe only for block_size={most}.")
    return index


def forward_selection(gradient: Tensor, matrix: Tensor, size: int) -> Tensor:
    """Approximate the block with the largest ``g_Sᵀ M_S⁻¹ g_S``, by adding the best coordinate each time."""
    gradient, remaining = gradient.clone(), matrix.diagonal().clone()
    factor = matrix.new_zeros(len(matrix), size)
    chosen: list[int] = []
    for place in range(size):
        usable = remaining > 1e-12 * matrix.diagonal()
        gains = torch.where(usable, gradient.square() / remaining, -1.0)
        gains[chosen] = -2.0
        best = int(gains.argmax())
        chosen.append(best)
        if usable[best]:
            # One column of a Cholesky factorisation takes out what this coordinate explains.
            root = remaining[best].sqrt()
            factor[:, place] = (matrix[:, best] - factor @ factor[best]) / root
            gradient -= factor[:, place] * (gradient[best] / root)
            remaining -= factor[:, place].square()
    return torch.tensor(chosen, device=matrix.device)
