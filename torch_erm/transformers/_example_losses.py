"""The usual loss of each example, for subclasses that build their own on ``example_losses``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import PreTrainedModel
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from ..samplers._tracking._loss import targets_of

IGNORED = -100


def usual_losses(model: Any, outputs: Any, labels: Tensor, smoothing: float) -> tuple[Tensor, Tensor]:
    """Return each example's summed loss, and the number of its labels."""
    logits = logits_of(outputs).float()
    labels, count = labels.to(logits.device), len(logits)
    if logits.ndim == 2 and logits.numel() == labels.numel():
        kind = getattr(getattr(model, "config", None), "problem_type", None)
        is_regression = kind == "regression" or (kind is None and logits.shape[1] == 1)
        function = F.mse_loss if is_regression else F.binary_cross_entropy_with_logits
        return function(logits, labels.view_as(logits).float(), reduction="none").mean(1), logits.new_ones(count)
    if logits.ndim == 3 and labels.ndim == 2:
        # A tuned prompt comes before the labelled positions.
        labels = F.pad(labels, (logits.shape[1] - labels.shape[1], 0), value=IGNORED)
        labels = _shifted(labels) if _predicts_the_next_label(model, outputs, labels) else labels
    losses = F.cross_entropy(logits.flatten(0, -2), labels.flatten(), reduction="none", label_smoothing=smoothing)
    return losses.view(count, -1).sum(1), (labels != IGNORED).view(count, -1).sum(1)


def logits_of(outputs: Any) -> Tensor:
    """In a plain tuple they come first, unless a loss does."""
    logits: Tensor = (
        outputs["logits"] if isinstance(outputs, Mapping) else next(part for part in outputs if part.ndim > 1)
    )
    return logits


def _shifted(labels: Tensor) -> Tensor:
    return F.pad(labels[:, 1:], (0, 1), value=IGNORED)


def _predicts_the_next_label(model: Any, outputs: Any, labels: Tensor) -> bool:
    """Look at the targets that the model's own loss used. Failing that, go by the model's class, as Trainer does."""
    loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs[0]
    for targets in targets_of(loss) if isinstance(loss, Tensor) and loss.numel() <= 1 else []:
        if targets.numel() == labels[:, 1:].numel():
            return True
        if targets.numel() == labels.numel():
            targets = targets.reshape_as(labels).to(labels.device)
            # A subclass may have masked further labels.
            as_they_are, shifted = (_agree(each, targets) for each in (labels, _shifted(labels)))
            if as_they_are != shifted:
                return shifted
    known = [module for module in model.modules() if isinstance(module, PreTrainedModel)]
    if not known and (labels != IGNORED).any():
        raise ValueError(
            f"it is unknown whether {type(model).__name__} predicts each position's label or the next one's, as it "
            "returns no cross-entropy of its own. Compute the losses in example_losses without calling super()."
        )
    causal = set(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values())
    return any(kind.__name__ in causal for module in known[:1] for kind in type(module).__mro__)


def _agree(labels: Tensor, targets: Tensor) -> bool:
    return bool(torch.all((labels == targets) | (labels == IGNORED)))
