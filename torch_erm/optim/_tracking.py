"""Watches the backward pass of a tracked batch.

dfSDCA is right only while its gradient memory matches its dual values. So it must know the very gradient that the
tracked batch produced, and refuse whatever would make that gradient something else.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from ..samplers._draw import Draw

Gradients = Sequence[Tensor | None]


@dataclass
class Tracked:
    """One batch between ``backward()`` and ``step()``. The dual ``rows`` will move by ``-θ * n * shares``.

    ``residues`` holds their residues divided by ``residue_scale``, as the batch mean left them.
    """

    draw: Draw
    rows: Tensor
    shares: Tensor
    residues: Tensor
    residue_scale: float = 1.0
    gradients: Gradients | None = None
    # Worked out apart from autograd's accumulation, now and then, to check `gradients` against.
    expected: Gradients | None = None
    complaint: str | None = None


def require_fresh_gradients(params: Sequence[Tensor], waiting: Tracked | None) -> None:
    stale = any(entries_of(param.grad).any() for param in params if param.grad is not None)
    if stale or (waiting is not None and waiting.gradients is None):
        raise RuntimeError(
            "dfSDCA takes one tracked batch for each step, and cannot do gradient accumulation. Call zero_grad() "
            "before each backward(), and use a larger batch_size in place of accumulation."
        )


def entries_of(gradient: Tensor) -> Tensor:
    return gradient._values() if gradient.is_sparse else gradient


def keep_gradients_after_backward(tracked: Tracked, params: Sequence[Tensor]) -> None:
    """Copy ``.grad`` when this backward pass ends, before anything like clipping can change it."""

    def keep() -> None:
        tracked.gradients = [None if param.grad is None else param.grad.clone() for param in params]

    # Queued twice over, to run after the callback in which DistributedDataParallel writes its averages.
    engine = torch.autograd.Variable._execution_engine
    engine.queue_callback(lambda: engine.queue_callback(keep))


def gradients_of(output: Tensor, params: Sequence[Tensor], direction: Tensor | None = None) -> list[Tensor | None]:
    trainable = [param for param in params if param.requires_grad]
    found = iter(torch.autograd.grad(output, trainable, direction, retain_graph=True, allow_unused=True))
    return [next(found) if param.requires_grad else None for param in params]


def try_gradients_of(output: Tensor, params: Sequence[Tensor], direction: Tensor) -> Gradients | None:
    try:
        return gradients_of(output, params, direction)
    except RuntimeError:
        # A compiled graph may allow only one backward pass.
        return None


def require_linear(output: Tensor, params: Sequence[Tensor]) -> None:
    trainable = [param for param in params if param.requires_grad]
    try:
        slopes = torch.autograd.grad(output, trainable, torch.ones_like(output), create_graph=True, allow_unused=True)
        varying = [slope.sum() for slope in slopes if slope is not None and slope.requires_grad]
        bends = torch.autograd.grad(varying, trainable, retain_graph=True, allow_unused=True) if varying else ()
    except RuntimeError:
        # Some graphs, such as compiled ones, cannot be differentiated twice.
        return
    if any(bend is not None for bend in bends):
        raise ValueError(
            "track() needs an output that is linear in the optimizer's parameters, such as that of nn.Linear "
            "before any activation. For any other model use ModuleDFSDCA."
        )


def require_expected_gradients(tracked: Tracked, params: Sequence[Tensor], group: dist.ProcessGroup | None) -> None:
    if tracked.expected is None or tracked.gradients is None:
        return
    error = size = 0.0
    for param, found, expected in zip(params, tracked.gradients, tracked.expected, strict=True):
        if group is not None:
            expected = torch.zeros_like(param) if expected is None else expected.to_dense().contiguous()
            dist.all_reduce(expected, group=group)
            expected /= group.size()
        if found is not None:
            if expected is not None and found.is_sparse != expected.is_sparse:
                found, expected = found.to_dense(), expected.to_dense()
            error += _norm(found if expected is None else found - expected)
            size += _norm(found)
    # Loose enough for gradients that travel in half precision.
    wrong = torch.tensor(float(error > 0.02 * size), device=params[0].device)
    if group is not None:
        dist.all_reduce(wrong, group=group)
    if wrong:
        raise RuntimeError(
            ".grad is not the gradient of the tracked batch, so dfSDCA would settle on a wrong answer. If the loss "
            "has a term that does not pass through track(), use weight_decay, or call backward() on that term "
            "afterwards. On several ranks, wrap the model in DistributedDataParallel, and give the sampler rank= "
            "and world_size= (or, if a framework shards the batches, give the optimizer process_group=)."
        )


def _norm(gradient: Tensor) -> float:
    return float((gradient.coalesce().values() if gradient.is_sparse else gradient).double().norm())


def gather_from_ranks(rows: Tensor, shares: Tensor, group: dist.ProcessGroup) -> tuple[Tensor, Tensor]:
    """Return every rank's dual updates. Shorter batches are padded with updates of 0."""
    longest = torch.tensor(len(rows), device=rows.device)
    dist.all_reduce(longest, dist.ReduceOp.MAX, group)
    gathered = []
    for tensor in (rows, shares):
        padded = torch.cat([tensor, tensor.new_zeros(int(longest) - len(tensor), *tensor.shape[1:])])
        parts = [torch.empty_like(padded) for _ in range(group.size())]
        dist.all_gather(parts, padded, group)
        gathered.append(torch.cat(parts))
    return gathered[0], gathered[1]
