"""Our samplers in Lightning's checkpoints and logs. It needs the extra ``torch-erm[lightning]``."""

from __future__ import annotations

import warnings
from typing import Any

import torch.distributed as dist
from torch import Tensor

from .samplers._base import BaseSampler
from .samplers._feed import carry_over

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
except ImportError as error:
    raise ImportError("torch_erm.lightning needs Lightning: pip install lightning") from error

__all__ = ["SamplerCallback"]

_STATE_VERSION = 1


class SamplerCallback(Callback):  # type: ignore[misc]
    """Saves, restores and logs the training loader's sampler, on every rank and in mid-epoch too."""

    def __init__(self) -> None:
        self._sampler: BaseSampler | None = None
        self._stored: dict[str, Any] | None = None
        # The batches that have been trained on. A loader with workers has read further.
        self._epoch = self._position = 0
        self._is_finished = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A resumed run may be about to reload its loader, with no hook between that and the first batch.
        trainer.fit_loop.setup_data()
        sampler = self._sampler = _sampler_of(trainer)
        stored, self._stored = self._stored, None
        if stored is None:
            return
        if len(stored["ranks"]) != trainer.world_size:
            raise ValueError(
                f"the checkpoint has the samplers of {len(stored['ranks'])} ranks, not {trainer.world_size}."
            )
        state = stored["ranks"][trainer.global_rank]
        self._epoch = stored["epoch"]
        self._position = stored["position"]
        self._is_finished = stored["is_finished"]
        # Lightning has started the loader already. A stateful one has also loaded an older state into the sampler.
        sampler.load_state_dict(
            state if self._is_finished else state | {"epoch": self._epoch, "position": self._position}
        )
        sampler.set_epoch(self._epoch + self._is_finished)
        iter(trainer.fit_loop._data_fetcher)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # With reload_dataloaders_every_n_epochs, a new loader's sampler gets the scores of the last one.
        earlier, self._sampler = self._sampler, _sampler_of(trainer)
        if earlier is None or earlier is self._sampler:
            return
        if not carry_over(earlier, self._sampler):
            warnings.warn(
                "the reloaded loader's sampler is of another kind or size, so it starts afresh.", stacklevel=2
            )
        self._sampler.set_epoch(trainer.current_epoch)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self._epoch = trainer.current_epoch
        self._position = batch_idx + 1
        self._is_finished = self._position >= trainer.num_training_batches

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self._sampler is not None
        metrics = self._sampler.metrics().items()
        scalars = {f"sampler/{name}": value for name, value in metrics if not isinstance(value, Tensor)}
        for logger in trainer.loggers:
            logger.log_metrics(scalars, trainer.global_step)

    def state_dict(self) -> dict[str, Any]:
        if self._sampler is None:
            return self._stored or {}
        own = {
            name: value.cpu() if isinstance(value, Tensor) else value
            for name, value in self._sampler.state_dict().items()
        }
        states = [own] * (dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1)
        if len(states) > 1:
            dist.all_gather_object(states, own)
        place = {"epoch": self._epoch, "position": self._position, "is_finished": self._is_finished}
        return {"version": _STATE_VERSION, "ranks": states, **place}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (version := state_dict.get("version")) != _STATE_VERSION:
            raise ValueError(f"SamplerCallback's state has version {version}; this release reads {_STATE_VERSION}.")
        self._stored = state_dict


def _sampler_of(trainer: Trainer) -> BaseSampler:
    sampler = getattr(trainer.train_dataloader, "batch_sampler", None)
    if not isinstance(sampler, BaseSampler):
        raise TypeError("SamplerCallback needs one training DataLoader, with a torch_erm sampler as batch_sampler=.")
    return sampler
