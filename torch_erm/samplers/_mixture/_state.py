"""What a ``MixtureSampler`` stores, and the checks on what it loads."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._support import _checks
from .._tracking._counts import MeanCounts
from ._order import restored_place, restored_shares, stored_place, stored_shares
from ._schedule import Place, Shares
from ._scores import SourceScores
from ._sources import Sources

_KIND = "MixtureSampler"


class Setup(NamedTuple):
    """The sampler's arguments. A state must have the same sources and ``adapts``, and may differ in the others."""

    sources: Sources
    adapts: bool
    batch_size: int
    world_size: int


class Progress(NamedTuple):
    """The part of a state that can still change while later batches are being read.

    Attributes:
        changes: The changes of weights that have yet to start.
        scores: The scores of the draws before ``scored``.
    """

    changes: list[Shares]
    target_follows: bool
    scores: SourceScores
    scored: int
    round_end: int

    def stored(self) -> dict[str, Any]:
        changes = [stored_shares(shares) for shares in self.changes]
        return self._asdict() | {"changes": changes, "scores": self.scores.state_dict()}

    @classmethod
    def restored(cls, stored: Mapping[str, Any], sources: Sources, drawn: int) -> Progress:
        changes = [restored_shares(shares, sources) for shares in stored["changes"]]
        if any(shares.start < drawn for shares in changes):
            raise ValueError("a change of weights lies before its place")
        scores = SourceScores(sources)
        scores.load_state_dict(stored["scores"])
        scored, round_end = (_checks.integer(name, stored[name], 0) for name in ("scored", "round_end"))
        return cls(changes, bool(stored["target_follows"]), scores, scored, round_end)


class State(NamedTuple):
    """``named_epoch`` is what ``set_epoch`` has asked for the next pass."""

    seed: int
    epoch: int
    epoch_start: int
    named_epoch: int | None
    place: Place
    counts: MeanCounts
    progress: Progress

    def stored(self, setup: Setup) -> dict[str, Any]:
        return {
            "kind": _KIND,
            "sizes": torch.from_numpy(setup.sources.sizes.copy()),
            "name_digests": setup.sources.name_digests(),
            "adapt": setup.adapts,
            "seed": self.seed,
            "batch_size": setup.batch_size,
            "world_size": setup.world_size,
            "epoch": self.epoch,
            "epoch_start": self.epoch_start,
            "named_epoch": self.named_epoch,
            "place": stored_place(self.place),
            "counts": self.counts.state_dict(),
            **self.progress.stored(),
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any], setup: Setup) -> State:
        try:
            seed, epoch = (_checks.integer(name, stored[name], 0) for name in ("seed", "epoch"))
            place = restored_place(stored["place"], setup.sources)
            start = place.drawn - _checks.integer("the place in the epoch", place.drawn - stored["epoch_start"], 0)
            named = None if stored["named_epoch"] is None else _checks.integer("epoch", stored["named_epoch"], 0)
            progress, counts = Progress.restored(stored, setup.sources, place.drawn), MeanCounts()
            # A loss's usual denominators are those of one size of batch.
            if (stored["batch_size"], stored["world_size"]) == (setup.batch_size, setup.world_size):
                counts.load_state_dict(stored["counts"])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ValueError(f"sampler state is damaged: {cause}.") from None
        return cls(seed, epoch, start, named, place, counts, progress)


def check_kind(stored: Mapping[str, Any]) -> None:
    if not isinstance(stored, Mapping) or "kind" not in stored:
        raise ValueError("state must be what a MixtureSampler's state_dict() gave. A loader loads its own state.")
    if (kind := stored["kind"]) != _KIND:
        raise ValueError(f"sampler state has kind={kind!r}, but this sampler has {_KIND!r}.")


def check_setup(stored: Mapping[str, Any], setup: Setup) -> None:
    setup.sources.require_sizes(np.atleast_1d(_checks.as_array("sizes", stored.get("sizes", ()))), "sampler state")
    own, digests = setup.sources.name_digests(), list(stored.get("name_digests", ()))
    if digests[:1] == own[:1] and digests != own:
        raise ValueError("sampler state has the same sources in another order than this sampler's sizes.")
    if stored.get("adapt") != setup.adapts:
        raise ValueError(f"sampler state has adapt={stored.get('adapt')!r}, but this sampler has {setup.adapts}.")
