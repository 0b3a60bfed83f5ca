"""What a classifier's gradient tells of each example's label.

Under cross-entropy, the gradient at the logits is a multiple of the residuals: the probabilities less the one-hot
label. The least residual is the label's, ``p_label - 1``. The greatest is the probability of the best other class, the
rival. Three numbers are kept of each example: the label, and the sizes of those two entries of the gradient. What is
not known is -1.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_erm_kernels.cpu.weighting import LABEL_SHARE, ZERO_SUM

from ._graph import saved


def residuals_of(gradient: Tensor) -> Tensor:
    """Read a matrix with a row for each example. A single column tells only the class, by its sign."""
    rows = gradient.float()
    if rows.shape[1] == 1:
        return torch.cat([(rows < 0).float(), rows.new_full((len(rows), 2), -1)], 1)
    (least, label), greatest = rows.min(1), rows.amax(1)
    # After an overflow these comparisons are false.
    size, peaks = rows.abs().sum(), torch.maximum(-least, greatest).sum()
    is_softmax = (rows.sum(1).abs().sum() < ZERO_SUM * size) & (peaks > LABEL_SHARE * size)
    return torch.where(is_softmax, torch.stack([label.float(), least.clamp(max=0).abs(), greatest.clamp(min=0)], 1), -1)


def residuals_of_losses(losses: Any) -> Tensor | None:
    """Read what ``cross_entropy(..., reduction="none")`` has returned, while it still has its graph."""
    node = getattr(losses, "grad_fn", None)
    if type(node).__name__ != "NllLossBackward0":
        return None
    assert node is not None
    try:
        log_probabilities, labels = saved(node, "self"), saved(node, "target")
    except RuntimeError:
        # The backward pass has run, and freed them.
        return None
    if log_probabilities is None or labels is None:
        return None
    is_label = labels[:, None] == torch.arange(log_probabilities.shape[1], device=labels.device)
    return residuals_of(log_probabilities.float().exp() - is_label.float())
