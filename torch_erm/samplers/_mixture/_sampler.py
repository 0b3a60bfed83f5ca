"""Draws from several data sets in chosen shares."""

from __future__ import annotations

import sys
import weakref
import zlib
from collections import OrderedDict, deque
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_erm_kernels.interface import Array

from ..._support import _checks
from ...theory._distributions import Distribution
from .._accelerate import reader_of
from .._base import BaseSampler, warn_if_batched_again
from .._draw import Draw, MixtureList, Origin, check_draw
from .._scores import ColumnWatch
from .._tracking._batch import Scorer
from ._order import Order
from ._schedule import LAST_DRAW, MOST_DRAWS, Shares, first_place
from ._scores import LOSS, SCORE, SourceScores, adapted_shares, mean_squares
from ._sources import Sources
from ._state import Progress, Setup, State, check_kind, check_setup

# The batches between two adaptations.
_ROUND = 16
# No loader reads this many batches ahead of the loop.
_LONGEST_LEAD = 1024
_ROUNDS_BEFORE_WARNING = 16
_SHORTEST_BLOCK = 1024


class _Block(NamedTuple):
    """This rank's rows of the batches from the draw ``start`` to ``stop``."""

    start: int
    stop: int
    index: Array  # type: ignore[assignment]
    weight: Array


class _Epoch(NamedTuple):
    number: int
    start: int


class MixtureSampler(BaseSampler):
    """Draws from the parts of a ``ConcatDataset`` in chosen shares. Its memory grows with the sources alone::

        sampler = MixtureSampler({"web": len(web), "code": len(code)}, 32, weights={"web": 0.7, "code": 0.3})
        loader = DataLoader(ConcatDataset([web, code]), batch_sampler=sampler)

    Each source is gone through in random order before any of its examples comes again, across epochs too. The batches
    of all ranks are consecutive stretches of one order, so a state goes on with any ``batch_size`` and ``world_size``.

    Args:
        sizes: The length of each source, in the dataset's order. A mapping also gives the sources their names.
        weights: The sources' shares of the draws, in any scale, as a sequence or by name. By default their sizes.
        target: Their shares of the objective, which ``draw.weight`` corrects to. By default ``weights``, as last set.
        adapt: Whether the shares of the draws follow the scores from ``track`` or ``update``, so that the gradient's
            variance is least. The target stays as it is.
        num_samples: The examples in an epoch, over all ranks; by default as many as there are.
        process_group: The ranks that share their scores. By default all, if there are several.
    """

    seed: int = _checks.fixed()
    _order: Order
    _scores: SourceScores
    _rows: _Block | None
    # Places count the draws of all ranks. This one is where the next batch starts.
    _drawn: int
    # Where a framework's loop has got to, if that is known to be behind what its loader has read.
    _trained: int | None
    _epoch_start: int
    _pass_start: int
    _round_end: int
    # The end of the latest batch that has scores, now and when a state was loaded. None counts twice.
    _scored: int
    _scored_before_loading: int
    # What set_epoch has asked for the next pass.
    _named_epoch: int | None
    _begun_epochs: deque[_Epoch]
    _snapshots: weakref.WeakValueDictionary[int, OrderedDict[str, Any]] | None

    def __init__(
        self,
        sizes: Any,
        batch_size: int,
        *,
        weights: Any = None,
        target: Any = None,
        adapt: bool = False,
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
        num_samples: int | None = None,
        process_group: dist.ProcessGroup | None = None,
    ) -> None:
        self._sources = sources = Sources(sizes)
        super().__init__(sources.ends[-1], batch_size, seed, rank, world_size, num_samples)
        if not isinstance(adapt, bool | np.bool_):
            raise TypeError(f"adapt must be True or False, got {adapt!r}.")
        self._adapts, self._group = bool(adapt), process_group
        self._target_follows = target is None
        drawn_shares = sources.shares("weights", sources.sizes if weights is None else weights)
        target_shares = drawn_shares if target is None else sources.shares("target", target)
        sources.require_drawn(drawn_shares, target_shares)
        self._given = Shares(0, drawn_shares, target_shares)
        self._layout = len(sources), hash(tuple(sources.ends))
        self._columns = ColumnWatch()
        # The processes that Accelerate deals this stream out to.
        self._processes = 1
        # Empty batches that the next pass starts with, for a Trainer that skips as many.
        self._placeholders = 0
        self._start_order(Order(sources, self.seed, first_place(drawn_shares, target_shares)), 0)

    @property
    def weights(self) -> Tensor:
        """The sources' shares of the draws, as last set or adapted. They add up to 1."""
        return torch.from_numpy(self._order.latest.weights.copy())

    @property
    def target(self) -> Tensor:
        """The sources' shares of the objective. They add up to 1."""
        return torch.from_numpy(self._order.latest.target.copy())

    @property
    def probabilities(self) -> Tensor:
        """For each source, the expected count of one of its examples in a batch, over all ranks."""
        return torch.from_numpy(self._order.latest.weights * self._global_size / self._sources.sizes.clip(min=1))

    @property
    def epoch(self) -> int:
        """The number of the latest pass, from 0."""
        return self._epoch if self._named_epoch is None else self._named_epoch

    def set_weights(self, weights: Any, *, target: Any = None) -> None:
        """Draw by ``weights`` from the next batch on that the loader has yet to read. Call it on every rank.

        Args:
            weights: As in the constructor. If no ``target`` has ever been given, they are the new target too.
            target: A new target.
        """
        latest, drawn_shares = self._order.latest, self._sources.shares("weights", weights)
        follows = self._target_follows and target is None
        target_shares = drawn_shares if follows else latest.target
        if target is not None:
            target_shares = self._sources.shares("target", target)
        self._sources.require_drawn(drawn_shares, target_shares)
        self._target_follows = follows
        if self._named_epoch is not None and self._named_epoch > self._epoch:
            self._go_to_named_epoch()
        adapted = self._adapted(target_shares) if follows and self._adapts else None
        self._change(drawn_shares if adapted is None else adapted, target_shares)

    def update(self, draw: Draw, scores: Any) -> None:
        """Give the draw's examples ``scores`` that are at least 0, such as their losses. No device is waited for.

        Their recent means are in ``metrics``. ``adapt`` follows them, unless there are scores from ``track``.
        """
        check_draw(draw, self.num_examples)
        count = draw.index.shape[0]
        self._columns.see(scores)
        if not isinstance(scores, Tensor) or scores.is_cpu or scores.shape not in ((count,), (count, 1)):
            scores = torch.from_numpy(_checks.non_negative_vector("scores", scores, count).copy())
        self._score(LOSS, draw, scores.detach().reshape(count))

    def exchange(self) -> None:
        """Share the scores among the ranks now, so that one rank's state serves all. Call it on every rank."""
        if self._group is None and self.world_size * self._processes == 1:
            return
        if not (dist.is_available() and dist.is_initialized()):
            if self._scores:
                raise RuntimeError(f"the sampler has world_size={self.world_size}, but there is no process group.")
            return
        latest = self._order.latest
        digest = zlib.crc32(f"{self.seed} {latest.start}".encode() + latest.weights.tobytes() + latest.target.tobytes())
        # Each byte is small enough for its mean over the ranks to be exact.
        own = list(digest.to_bytes(4, "little"))
        has_counts, *means = self._scores.average_over(self._group, [bool(self._history.counts), *own])
        if means != own:
            raise RuntimeError(
                "the ranks' samplers do not draw from one order. Give them the same seed and their loaders the same "
                "number of workers, and call set_weights on all of them at the same step."
            )
        if has_counts:
            self._history.counts.average_over(self._group)
        self._tell_snapshots()

    def metrics(self) -> dict[str, float | Tensor]:
        """Return ``share/NAME`` and ``passes/NAME`` of each source, and its recent ``loss/NAME`` and ``score/NAME``.

        The loss is from ``update``, and the score from ``track``. ``variance_cut`` is how many times smaller the
        gradient's mean square is than if the draws followed the target.
        """
        _, weights, target = self._order.latest
        passes = self._order.place_at(self._reached).counts / self._sources.sizes.clip(min=1)
        means = self._scores.means(with_fresh=True)
        metrics: dict[str, float | Tensor] = {
            f"{kind}/{name}": value
            for kind, values in ({"share": weights, "passes": passes} | means).items()
            for name, value in zip(self._sources.names, values.tolist(), strict=True)
            if not np.isnan(value)
        }
        if (squares := mean_squares(means, target)) is not None:
            corrections = target / np.where(weights > 0, weights, 1)
            metrics["variance_cut"] = float(target @ squares / ((target * corrections) @ squares))
        return metrics

    def set_epoch(self, epoch: int) -> None:
        """Give the next pass the number ``epoch``. With the current number or the next, the order simply goes on.

        Any other goes to where that epoch starts, had the present weights held for the epochs in between. An earlier
        one counts those from the start of the order.
        """
        number = _checks.integer("epoch", self._epoch_meant(epoch), 0)
        if (number - self._epoch - 1) * len(self) * self._global_size + self._drawn > LAST_DRAW:
            raise ValueError(f"epoch {number} would start beyond the order's end, at 2**48 draws. Lower num_samples.")
        # Acted on when a pass starts: frameworks also name an epoch that their workers have read to its end.
        self._named_epoch = number

    def __iter__(self) -> Iterator[list[int]]:
        warn_if_batched_again(self, sys._getframe(1))
        return _Pass(self)

    def state_dict(self, *, after: Draw | None = None) -> dict[str, Any]:
        """Return what a sampler of the same sources needs to go on with this order, with any batch size and ranks.

        Args:
            after: The last draw that has been trained on, if a DataLoader with workers has read further ahead.
        """
        drawn, named = self._reached, self._named_epoch
        epoch = _Epoch(self._epoch, self._epoch_start) if self._trained is None else self._begun_epochs[-1]
        if after is not None:
            drawn, named = self._drawn_after(after), None
            epoch = self._epoch_before(drawn)
            if drawn - epoch.start >= self._epoch_length:
                epoch = _Epoch(epoch.number + 1, drawn)
        place = self._order.place_at(drawn)
        state = State(self.seed, *epoch, named, place, self._history.counts, self._progress(drawn))
        return {"version": self._state_version} | state.stored(self._setup)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a ``state`` of the same sources. Its seed, weights and target replace this sampler's."""
        self._check_state(state)
        loaded = State.restored(state, self._setup)
        vars(self)["seed"], self._history.counts = loaded.seed, loaded.counts
        self._start_order(Order(self._sources, loaded.seed, loaded.place), loaded.place.drawn)
        self._take_progress(loaded.progress)
        self._epoch, self._epoch_start = loaded.epoch, loaded.epoch_start
        self._named_epoch = loaded.epoch if loaded.named_epoch is None else loaded.named_epoch
        self._is_restored = True

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_group": None, "_snapshots": None}

    def _check_state(self, state: Mapping[str, Any]) -> None:
        check_kind(state)
        self._check_version(state)
        check_setup(state, self._setup)

    def _distribution(self) -> Distribution:
        raise TypeError(
            "a MixtureSampler keeps nothing for each example, so no step size follows from it. Use a BucketSampler "
            "here, or one of torch's optimizers."
        )

    def _scorer(self) -> Scorer:
        return self._take_squared_norms

    def _take_squared_norms(self, draw: Draw, squares: Tensor | Array) -> None:
        self._score(SCORE, draw, torch.from_numpy(squares) if isinstance(squares, np.ndarray) else squares)

    def _score(self, kind: str, draw: Draw, scores: Tensor) -> None:
        serial = None if draw.origin is None else int(draw.origin.serial)
        if serial is not None:
            if serial < self._scored_before_loading:
                return
            self._scored = max(self._scored, serial + self._global_size)
        self._scores.add(kind, serial, draw.index, scores, self.world_size * self._processes)
        self._tell_snapshots()

    def _adapted(self, target: Array) -> Array | None:
        """Return the best shares by the rounds that are over, whose scores all ranks have alike."""
        squares = mean_squares(self._scores.means(with_fresh=False), target)
        return None if squares is None else adapted_shares(target, squares)

    def _end_round(self) -> None:
        """All ranks read the same batch next, so they get here together."""
        length = _ROUND * self._processes * self._global_size
        if self._round_end and self._adapts:
            self.exchange()
            self._scores.end_round()
            if (shares := self._adapted(target := self._order.latest.target)) is not None:
                self._change(shares, target)
            elif not self._scores and self._drawn >= _ROUNDS_BEFORE_WARNING * length:
                self._history.warn_once(
                    "MixtureSampler has adapt=True, but has had no scores, so its shares stay as they are. Call "
                    "sampler.track(output, draw) or sampler.update(draw, losses)."
                )
        else:
            self._scores.end_round()
        self._round_end = self._drawn + length
        self._tell_snapshots()

    def _change(self, weights: Array, target: Array) -> None:
        latest = self._order.latest
        if not (np.array_equal(weights, latest.weights) and np.array_equal(target, latest.target)):
            self._order.change(Shares(self._drawn, weights, target))
            self._rows = None
        self._tell_snapshots()

    def _start_order(self, order: Order, drawn: int) -> None:
        self._order, self._drawn = order, drawn
        self._epoch_start = self._pass_start = drawn
        self._trained = self._named_epoch = self._rows = self._snapshots = None
        self._begun_epochs = deque(maxlen=_LONGEST_LEAD)
        self._newest_pass += 1
        self._scores = SourceScores(self._sources)
        self._round_end = self._scored = self._scored_before_loading = 0

    @property
    def _epoch_length(self) -> int:
        return self._num_samples or self.num_examples

    @property
    def _reached(self) -> int:
        return self._drawn if self._trained is None else self._trained

    def _epoch_before(self, drawn: int) -> _Epoch:
        return next(epoch for epoch in reversed(self._begun_epochs) if epoch.start < drawn)

    def _drawn_after(self, draw: Draw) -> int:
        check_draw(draw, self.num_examples)
        if draw.origin is not None and self._begun_epochs:
            start, step = int(draw.origin.serial), self._global_size * self._processes
            if max(self._order.earliest, self._begun_epochs[0].start) <= start < self._drawn:
                # Under Accelerate, the other processes have had the rest of the draw's step.
                return start + step - (start - self._epoch_before(start + 1).start) % step
        raise ValueError(f"after must be a draw from one of this sampler's last {_LONGEST_LEAD} batches.")

    def _return_to_trained_place(self) -> None:
        if self._trained is not None:
            self._epoch, self._epoch_start = self._begun_epochs[-1]
            self._drawn, self._trained = self._trained, None

    def _go_to_named_epoch(self) -> None:
        self._return_to_trained_place()
        number = self._named_epoch
        assert number is not None
        if number < self._epoch:
            _, weights, target = self._order.latest
            self._start_order(Order(self._sources, self.seed, first_place(weights, target)), 0)
            self._epoch, self._named_epoch = 0, number
        if number > self._epoch:
            skipped = number - self._epoch - (self._drawn > self._epoch_start)
            self._drawn += skipped * (len(self) - len(self) % self._processes) * self._global_size
            self._epoch, self._epoch_start = number, self._drawn

    def _start_pass(self) -> int:
        """Settle where the pass starts, and return the number of its batches."""
        self._return_to_trained_place()
        if self._named_epoch is None:
            self._named_epoch = self._epoch + (self._drawn > self._epoch_start)
        self._go_to_named_epoch()
        self._named_epoch, self._is_restored = None, False
        self._epoch_of_last_pass, self._pass_start = self._epoch, self._drawn
        self._begun_epochs.append(_Epoch(self._epoch, self._epoch_start))
        self._newest_pass += 1
        left = max(0, -(-(self._epoch_start + self._epoch_length - self._drawn) // self._global_size))
        # Accelerate would drop a last step that has no batch for every process.
        return left - left % self._processes

    def _batches(self) -> Iterator[list[int]]:
        # A generator, so that nothing happens before the first next(): DataLoader makes iterators that it never uses.
        reader = reader_of(self)
        self._processes = reader.processes if reader else 1
        length = self._start_pass()
        this_pass, start = self._newest_pass, self._drawn
        ahead = reader.batches_ahead * self._global_size if reader else 0
        placeholders, self._placeholders = self._placeholders, 0
        for _ in range(placeholders):
            yield []
        for _ in range(length):
            batch = self._next_batch()
            if this_pass == self._newest_pass:
                if self._named_epoch == self._epoch:
                    self._named_epoch = None
                if ahead:
                    self._trained = max(self._drawn - ahead, start)
            yield batch
        if this_pass == self._newest_pass:
            if self._named_epoch == self._epoch:
                self._named_epoch = None
            if ahead:
                self._trained = None
            self._epoch, self._epoch_start = self._epoch + 1, self._drawn

    def _next_batch(self) -> MixtureList:
        drawn, size = self._drawn, self._global_size
        if drawn >= self._round_end:
            self._end_round()
        rows = self._rows
        if rows is None or not rows.start <= drawn < rows.stop:
            rows = self._rows = self._next_block()
        row = (drawn - rows.start) // size
        index = rows.index[row]
        batch = MixtureList(index.tolist())
        batch._index, batch._weight, batch._layout = index, rows.weight[row], self._layout
        batch._origin = Origin(self.num_examples, drawn, self.rank, self.world_size, False)
        self._drawn = drawn + size
        return batch

    def _next_block(self) -> _Block:
        start, size = self._drawn, self._global_size
        # A change of weights wastes the rest of a block, so blocks grow only while the weights hold.
        wanted = min(max(start - self._order.latest.start, _SHORTEST_BLOCK), MOST_DRAWS)
        count = max(1, (min(wanted, self._round_end - start) if self._adapts else wanted) // size)
        stretch = self._order.read(start, count * size)
        self._order.forget_before(start - _LONGEST_LEAD * size)
        sources, ordinals, weight = (self._own_columns(part.reshape(count, size)) for part in stretch)
        index = self._order.indices(np.ascontiguousarray(sources), np.ascontiguousarray(ordinals))
        return _Block(start, start + count * size, index.reshape(count, -1), weight.reshape(count, -1))

    @property
    def _setup(self) -> Setup:
        return Setup(self._sources, self._adapts, self._size, self.world_size)

    def _progress(self, drawn: int) -> Progress:
        changes = self._order.changes_from(drawn)
        return Progress(changes, self._target_follows, self._scores, self._scored, self._round_end)

    def _take_progress(self, progress: Progress) -> None:
        changes, self._target_follows, self._scores, self._scored, self._round_end = progress
        self._scored_before_loading = self._scored
        for shares in changes:
            self._order.change(shares)

    def _snapshot(self) -> OrderedDict[str, Any]:
        """Return the progress in a mapping that is kept up to date for as long as somebody holds it."""
        if self._snapshots is None:
            self._snapshots = weakref.WeakValueDictionary()
        # A plain dict takes no weak reference.
        snapshot = OrderedDict(drawn=self._reached, **self._progress(self._reached).stored())
        self._snapshots[id(snapshot)] = snapshot
        return snapshot

    def _tell_snapshots(self) -> None:
        for snapshot in list(self._snapshots.values()) if self._snapshots else ():
            if snapshot["drawn"] >= self._order.earliest:
                snapshot.update(self._progress(snapshot["drawn"]).stored())


class _Pass(Iterator[list[int]]):
    """One pass over a ``MixtureSampler``.

    ``StatefulDataLoader`` takes the sampler's state as it sends a batch to a worker, and hands that out once the loop
    has had the batch. The weights and scores that came in between reach it through this iterator's state.
    """

    def __init__(self, sampler: MixtureSampler) -> None:
        self._sampler = sampler
        self._batches = sampler._batches()

    def __next__(self) -> list[int]:
        return next(self._batches)

    def state_dict(self) -> dict[str, Any]:
        return self._sampler._snapshot()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._sampler._take_progress(Progress.restored(state, self._sampler._sources, state["drawn"]))
