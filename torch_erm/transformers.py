"""Hugging Face's Trainer on ``AdaptiveShuffleSampler``. It needs the extra ``torch-erm[transformers]``."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from ._support._files import read_file, write_file
from .samplers._adaptive_shuffle import AdaptiveShuffleSampler
from .samplers._datasets import Indexed
from .samplers._draw import Draw

try:
    from transformers import Trainer
except ImportError as error:
    raise ImportError(
        "torch_erm.transformers needs transformers and accelerate: pip install 'transformers[torch]'"
    ) from error

__all__ = ["AdaptiveTrainer"]

_FILE_VERSION = 1
_FILE = "torch_erm_sampler.pt"
_DRAW = "torch_erm_draw"
_IGNORED = -100
# Loose enough for a model that works out its loss in half precision.
_AGREEMENT = 0.02


class AdaptiveTrainer(Trainer):  # type: ignore[misc]
    """Takes the place of ``Trainer``, with the same arguments, and visits hard examples more often.

    It weighs each example's loss, so it works those out itself, from the logits. On the first batch they are checked
    against the model's own loss. For any other loss, override ``example_losses``.

    Attributes:
        sampler: The ``AdaptiveShuffleSampler``, once training has begun. Its state is in every checkpoint.
    """

    sampler: AdaptiveShuffleSampler | None = None
    _last_draw: Draw | None = None
    # Whether a position predicts the next one's label, once the first batch has shown it.
    _shifts_labels: bool | None = None

    def example_losses(self, outputs: Any, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return each example's summed loss, from the model's ``outputs``, and the number of its ``labels``."""
        logits = _logits_of(outputs).float()
        labels, count = labels.to(logits.device), len(logits)
        if logits.ndim == 2 and logits.numel() == labels.numel():
            kind = getattr(getattr(self.model, "config", None), "problem_type", None)
            is_regression = kind == "regression" or (kind is None and logits.shape[1] == 1)
            function = F.mse_loss if is_regression else F.binary_cross_entropy_with_logits
            return function(logits, labels.view_as(logits).float(), reduction="none").mean(1), logits.new_ones(count)
        if self._shifts_labels:
            labels = F.pad(labels[:, 1:], (0, 1), value=_IGNORED)
        smoothing = self.args.label_smoothing_factor
        losses = F.cross_entropy(logits.flatten(0, -2), labels.flatten(), reduction="none", label_smoothing=smoothing)
        return losses.view(count, -1).sum(1), (labels != _IGNORED).view(count, -1).sum(1)

    def get_train_dataloader(self) -> DataLoader[Any]:
        arguments, stock = self.args, super().get_train_dataloader()
        dataset = Indexed(stock.dataset, stock.collate_fn)
        if self.accelerator.num_processes * self._train_batch_size * arguments.gradient_accumulation_steps != (
            self.get_total_train_batch_size(arguments)
        ):
            raise ValueError("AdaptiveTrainer needs each process to train on its own batches. Use Trainer.")
        self.sampler = AdaptiveShuffleSampler(
            len(dataset),
            self._train_batch_size,
            seed=arguments.seed if arguments.data_seed is None else arguments.data_seed,
            rank=arguments.process_index,
            world_size=arguments.world_size,
        )
        self._last_draw = None
        kept = ("num_workers", "pin_memory", "worker_init_fn", "prefetch_factor", "persistent_workers")
        settings = {name: getattr(stock, name) for name in (*kept, "multiprocessing_context")}
        # A generator of its own leaves torch's to the model, so that dropout is the same after a resume.
        generator = torch.Generator().manual_seed(self.sampler.seed)
        return DataLoader(dataset, batch_sampler=self.sampler, collate_fn=_with_draw, generator=generator, **settings)

    def compute_loss(
        self, model: Any, inputs: dict[str, Any], return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        if _DRAW not in inputs:
            return super().compute_loss(model, inputs, return_outputs, num_items_in_batch)
        assert self.sampler is not None
        inputs = dict(inputs)
        draw = self._last_draw = inputs.pop(_DRAW)
        if "labels" not in inputs or len(inputs["labels"]) != len(draw.index):
            raise ValueError(
                "AdaptiveTrainer needs batches with 'labels', in a row for each example. It cannot weigh examples that "
                "a collator has packed together, or that have other targets; use Trainer for those."
            )
        outputs = self._checked_outputs(model, inputs) if self._shifts_labels is None else self._outputs(model, inputs)
        sums, counts = self.example_losses(outputs, inputs["labels"])
        self.sampler.update(draw, sums.detach() / counts.clamp(min=1))
        loss = self._scaled(draw.mean(sums) * len(sums), counts, _logits_of(outputs).ndim > 2, num_items_in_batch)
        return (loss, outputs) if return_outputs else loss

    def log(self, logs: dict[str, float], *arguments: Any, **keywords: Any) -> None:
        if "loss" in logs and self.sampler is not None:
            metrics = self.sampler.metrics().items()
            logs = logs | {f"sampler/{name}": value for name, value in metrics if not isinstance(value, Tensor)}
        super().log(logs, *arguments, **keywords)

    def _outputs(self, model: Any, inputs: dict[str, Any]) -> Any:
        # A decoder's inputs may be made from the labels. Elsewhere they would only cost a second loss.
        if getattr(getattr(self.model, "config", None), "is_encoder_decoder", False):
            return model(**inputs)
        return model(**{name: value for name, value in inputs.items() if name != "labels"})

    def _checked_outputs(self, model: Any, inputs: dict[str, Any]) -> Any:
        if type(self).example_losses is not AdaptiveTrainer.example_losses:
            # The model may work out a part of the user's loss.
            return model(**inputs)
        theirs, outputs = super().compute_loss(model, dict(inputs), return_outputs=True)
        expected, errors = float(theirs.detach().mean()), {}
        for shifts_labels in (False, True) if _logits_of(outputs).ndim > 2 else (False,):
            self._shifts_labels = shifts_labels
            with torch.no_grad():
                sums, counts = self.example_losses(outputs, inputs["labels"])
            errors[shifts_labels] = abs(float(sums.sum() / counts.sum()) - expected)
        self._shifts_labels = min(errors, key=errors.__getitem__)
        if not errors[self._shifts_labels] <= _AGREEMENT * abs(expected):
            self._shifts_labels = None
            raise ValueError(
                f"the model's loss, {expected:.4g}, is not the usual one of its logits and labels, so AdaptiveTrainer "
                "cannot tell each example's share of it. Override example_losses(outputs, labels)."
            )
        return outputs

    def _scaled(self, total: Tensor, counts: Tensor, is_by_token: bool, tokens: Any) -> Tensor:
        """Divide as ``Trainer`` does: by the tokens of the whole step if it has counted them, else batch by batch."""
        steps = self.current_gradient_accumulation_steps
        if is_by_token and tokens is not None:
            ranks = self.args.world_size if self.args.average_tokens_across_devices else 1
            share = total * ranks / torch.as_tensor(tokens).to(total).mean().clamp(min=1)
        else:
            share = total / counts.sum().clamp(min=1) / steps
        is_final = getattr(self, "loss_is_scaled_for_ga", None)
        if is_final is None:
            is_final = (self.model_accepts_loss_kwargs and tokens is not None) or self.compute_loss_func is not None
        return share if is_final else share * steps

    def _prepare_input(self, data: Any) -> Any:
        return data if isinstance(data, Draw) else super()._prepare_input(data)

    def _save_rng_state(self, output_dir: str) -> None:
        super()._save_rng_state(output_dir)
        if self.sampler is None or self._last_draw is None:
            return
        self.sampler.exchange()
        if self.args.should_save:
            state = self.sampler.state_dict(after=self._last_draw)
            write_file(Path(output_dir, _FILE), "trainer's sampler", _FILE_VERSION, {"sampler": state})

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is None or self.sampler is None:
            return
        if not (path := Path(checkpoint, _FILE)).exists():
            warnings.warn(f"{checkpoint} has no sampler state, so the scores start afresh.", stacklevel=2)
            return
        # The Trainer itself skips the batches that it has had.
        self.sampler.load_state_dict(read_file(path, "trainer's sampler", _FILE_VERSION)["sampler"] | {"position": 0})


def _with_draw(samples: Any) -> dict[str, Any]:
    draw, batch = default_collate(samples)
    return {**batch, _DRAW: draw}


def _logits_of(outputs: Any) -> Tensor:
    """In a plain tuple they come first, unless a loss does."""
    logits: Tensor = outputs["logits"] if isinstance(outputs, dict) else next(part for part in outputs if part.ndim > 1)
    return logits
