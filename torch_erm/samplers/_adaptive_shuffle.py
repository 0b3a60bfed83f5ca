"""Shuffling that visits hard examples more often."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_erm_kernels import Batches
from torch_erm_kernels.cpu import planning
from torch_erm_kernels.interface import Array

from .._support import _checks
from ..data._ranks import device_for
from ..theory._distributions import Changing, Distribution
from ._base import BaseSampler, Drawn
from ._draw import Draw, check_draw
from ._lengths import Lengths
from ._scores import NO_FEEDBACK, ColumnWatch, checked_index, largest
from ._suspects._record import Feedback
from ._suspects._watch import LabelWatch
from ._tracking._batch import Scorer
from ._tracking._residuals import residuals_of_losses
from ._visit_plan import EVEN_SHARE, EVEN_SHARE_FOR_GRADIENTS, LEAST_VISITS, NONE, expected_visits, stratified_visits

_LARGEST = float(np.finfo(np.float32).max)


class AdaptiveShuffleSampler(BaseSampler):
    """Shuffling that visits hard examples more often, and easy ones less. It has nothing to tune::

        for draw, (x, target) in DataLoader(Indexed(dataset), batch_sampler=sampler):
            F.cross_entropy(sampler.track(model(x), draw), target).backward()

    The first pass over the data is a plain shuffle. Each later epoch is planned at its first batch, from the square
    roots of the scores so far. ``track`` scores the examples and undoes the uneven visits. If you have a loss for each
    example, ``update`` and ``draw.mean`` do the same.

    Args:
        num_samples: The examples in an epoch, over all ranks; by default as many as there are. Fewer give shorter
            epochs, which mostly leave out the easy ones.
        lengths: Each example's length, such as its tokens. Batches then hold examples of like length, in random order,
            and of two equally hard examples the shorter is visited more often. Give all ranks the same.
        skip_suspects: Train mostly without the examples whose labels seem wrong. This changes the objective: their
            weights fall to nearly 0. They still get a few visits, and come back if the model comes to agree with them.
        process_group: The ranks that share their scores once an epoch. By default all, if ``world_size`` is above 1.
    """

    _state_version = 2

    def __init__(
        self,
        num_examples: int,
        batch_size: int,
        *,
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
        num_samples: int | None = None,
        process_group: dist.ProcessGroup | None = None,
        lengths: Any = None,
        skip_suspects: bool = False,
    ) -> None:
        super().__init__(num_examples, batch_size, seed, rank, world_size, num_samples)
        if not isinstance(skip_suspects, bool | np.bool_):
            raise TypeError(f"skip_suspects must be True or False, got {skip_suspects!r}.")
        self.skip_suspects = bool(skip_suspects)
        self._group = process_group
        self._num_batches = len(self)
        self._lengths = None if lengths is None else Lengths(lengths, self.num_examples)
        # The batches in a row that make one step, and how many the present plan has grouped by length, if any.
        self._step_ranks = self.world_size
        self._grouped_ranks = 0 if lengths is None else self.world_size
        self._plan_metrics: dict[str, float] | None = None
        # As they stood when the present plan was made. An age counts the epochs since the last score.
        self._scores = np.full(self.num_examples, NONE)
        self._ages = np.zeros(self.num_examples, np.int32)
        self._plans = 0
        self._planned_epoch = -1
        # Since then: scores that were set by index, and one for each place in the plan, on the device it came from.
        self._given = np.full(self.num_examples, NONE)
        self._feedback = self._no_feedback()
        self._residuals = self._no_feedback(3)
        self._history.take_residuals = self._take_residuals
        self._labels = LabelWatch.from_state(None, self.num_examples)
        self._plan: tuple[Array, Array] | None = None
        self._columns = ColumnWatch()
        # Whether track has given any score, and whether it had when the present plan was made.
        self._has_gradient_scores = self._plans_from_gradients = False

    @property
    def probabilities(self) -> Tensor:
        """The expected count of each example in a batch of the latest epoch, over all ranks."""
        return torch.from_numpy(self._planned()[1] / len(self))

    def update(self, draw: Draw, scores: Any) -> None:
        """Give the draw's examples ``scores`` that are at least 0, such as their losses. No device is waited for.

        An example's scores in an epoch are averaged. Those for an epoch before the latest are dropped.
        """
        check_draw(draw, self.num_examples)
        count = draw.index.shape[0]
        if draw.origin is None:
            self.set_scores(draw.index, scores)
            return
        self._columns.see(scores)
        if not isinstance(scores, Tensor) or scores.is_cpu or scores.shape not in ((count,), (count, 1)):
            values: Any = _checks.non_negative_vector("scores", scores, count)
        else:
            # Bad ones are marked here, and reported when the epoch ends.
            values = torch.where(scores >= 0, scores.detach().float(), torch.inf).view(count)
        self._store(draw, values if isinstance(values, Tensor) else values.clip(max=_LARGEST))
        if self.skip_suspects and (residuals := residuals_of_losses(scores)) is not None:
            self._take_residuals(draw, residuals)

    def _scorer(self) -> Scorer:
        return self._take_squared_norms

    def _take_squared_norms(self, draw: Draw, squares: Tensor | Array) -> None:
        self._has_gradient_scores = True
        if draw.origin is not None:
            self._store(draw, squares)
            return
        values = _checks.as_array("scores", squares)
        if (is_known := values != NONE).any():
            self.set_scores(draw.index.numpy(force=True)[is_known], values[is_known])

    def _store(self, draw: Draw, values: Tensor | Array) -> None:
        if len(values) != self._size:
            raise ValueError(f"draw has {len(values)} examples, but this sampler's batches have {self._size}.")
        self._feedback = self._with_values(self._feedback, draw, values)

    def _take_residuals(self, draw: Draw, residuals: Tensor | Array) -> None:
        if draw.origin is not None:
            self._residuals = self._with_values(self._residuals, draw, residuals)

    def _with_values(self, table: Tensor, draw: Draw, values: Tensor | Array) -> Tensor:
        """Write the values at the draw's place in the plan, and return the table, which moves to their device."""
        origin = draw.origin
        assert origin is not None
        epoch, position = divmod(int(origin.serial), self._num_batches)
        if epoch != self._planned_epoch:
            return table
        if isinstance(values, np.ndarray):
            table = table if table.is_cpu else table.cpu()
            table.numpy()[position, int(origin.rank)] = values
        else:
            table = table.to(values.device)
            table[position, int(origin.rank)] = values
        return table

    def set_scores(self, index: Any, scores: Any) -> None:
        """Set the ``scores`` of the examples in ``index``, from the next epoch on. Give all ranks the same."""
        places = checked_index(index, self.num_examples)
        given = self._given.copy()
        given[places] = _checks.non_negative_vector("scores", scores, len(places))
        self._given = given

    def hardest(self, count: int) -> Tensor:
        """Return the ``count`` examples with the highest latest scores, in order."""
        fresh = self._fresh_scores()
        return largest(np.where(fresh == NONE, self._scores, fresh), count)

    def suspicion(self) -> Tensor:
        """Return a number for each example: the higher, the likelier its label is wrong. One without scores has 0.

        It is taken from all epochs so far, since a network memorises wrong labels in the end. For a tracked classifier
        it is the best other class's probability against the label's, from 0 to 1, and higher for labels that are often
        given by mistake. Otherwise it is the mean score. On several ranks, call ``exchange`` first to include the
        others' part of the latest epoch.
        """
        return torch.from_numpy(self._labels.suspicion(self._label_feedback(self._fresh_scores())))

    def exchange(self) -> None:
        """Share this epoch's scores among the ranks now, so that one rank's state serves all. Call it on every rank."""
        if self._group is None and self.world_size == 1:
            return
        if not (dist.is_available() and dist.is_initialized()):
            if bool((self._feedback != NONE).any()):
                raise RuntimeError(f"the sampler has world_size={self.world_size}, but there is no process group.")
            return
        flags = self._feedback.new_tensor([self._has_gradient_scores, bool(self._history.counts)])
        parts = self._feedback.flatten(), self._residuals.flatten().to(flags.device), flags
        shared = torch.cat(parts).to(device_for(self._feedback, self._group))
        dist.all_reduce(shared, dist.ReduceOp.MAX, self._group)
        scores, residuals, flags = shared.split([len(part) for part in parts])
        self._feedback.copy_(scores.view_as(self._feedback))
        self._residuals.copy_(residuals.view_as(self._residuals))
        self._has_gradient_scores, has_counts = map(bool, flags.tolist())
        if has_counts:
            self._history.counts.average_over(self._group)

    def metrics(self) -> dict[str, float | Tensor]:
        """Also ``expected_speedup``: how many times as soon as shuffling this epoch lowers the training loss.

        That is the root of ``variance_cut``, times any ``speedup_from_lengths``. ``variance_cut`` takes
        this epoch's scores for squared gradient norms, as those from ``track`` are, and losses roughly.
        ``wrong_label_share`` is estimated from the epochs before this one; ``skipped_share`` is the weight left out.
        """
        (members, counts), scores = self._planned(), self._feedback.cpu().numpy().reshape(-1)
        trust = self._labels.trust
        if self._plan_metrics is None:
            self._plan_metrics = {"share_seen": float(np.count_nonzero(np.bincount(members))) / len(counts)}
            if self._lengths is not None:
                self._plan_metrics |= self._lengths.metrics(members, self._size)
            self._plan_metrics |= self._labels.metrics(self.skip_suspects)
        if trust is not None:
            scores = scores * trust[members] ** 2
        metrics = super().metrics() | self._plan_metrics
        is_known = (scores > 0) & (scores < np.inf)
        if is_known.any():
            weights = counts.mean() / counts[members[is_known]]
            cut = float((weights * scores[is_known]).sum() / (weights**2 * scores[is_known]).sum())
            metrics["variance_cut"] = cut
            metrics["expected_speedup"] = cut**0.5 * self._plan_metrics.get("speedup_from_lengths", 1.0)
        return metrics

    def state_dict(self, *, after: Draw | None = None) -> dict[str, Any]:
        """Return the state, without a copy: scores that come later in this epoch still reach it.

        Args:
            after: The last draw that has been trained on, if a DataLoader with workers has read further ahead.
        """
        arrays = {"scores": self._scores, "ages": self._ages, "given": self._given}
        state = super().state_dict() | {name: torch.from_numpy(array) for name, array in arrays.items()}
        if after is not None:
            check_draw(after, self.num_examples)
            if after.origin is None or int(after.origin.serial) // len(self) != self._planned_epoch:
                raise ValueError("after must be a draw of this sampler's latest epoch.")
            state["epoch"], state["position"] = divmod(int(after.origin.serial) + 1, len(self))
        added: dict[str, Any] = {
            "lengths_digest": None if self._lengths is None else self._lengths.digest,
            "grouped_ranks": self._grouped_ranks,
            "counts": self._history.counts.state_dict(),
            "has_gradient_scores": self._has_gradient_scores,
            "plans_from_gradients": self._plans_from_gradients,
        }
        state |= {"planned_epoch": self._planned_epoch, "feedback": self._feedback}
        if not self._plans and not any(added.values()):
            return state | {"version": 1, "plans": 0}
        # torch.distributed.checkpoint loads into a new sampler's state, and only the entries of that. So both versions
        # have the same entries, and what version 2 adds travels in a tuple, which is stored whole.
        added |= {"labels": self._labels.state_dict(), "readings": self._residuals}
        return state | {"plans": (self._plans, added)}

    def _join(self, group: dist.ProcessGroup) -> None:
        """Follow the first rank's seed, and share scores, for ranks that a framework deals one stream out to."""
        seeds = [self.seed]
        dist.broadcast_object_list(seeds, group=group)
        self._group = group
        self._step_ranks = dist.get_world_size(group)
        self.seed = seeds[0]
        self._plan = self._block = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_group": None, "_on_reader": None}

    def _restore(self, state: Mapping[str, Any]) -> None:
        scores, ages, given = (np.array(_checks.as_array(name, state[name])) for name in ("scores", "ages", "given"))
        fits = scores.shape == ages.shape == given.shape == self._scores.shape and np.isfinite([scores, given]).all()
        if state["version"] > 1 and not isinstance(state["plans"], tuple | list):
            raise ValueError("sampler state is damaged: it has version 2, but the entries of version 1.")
        plans: int = state["plans"]
        added: Mapping[str, Any] = {}
        if state["version"] > 1:
            plans, added = state["plans"]
        digest, residuals = added.get("lengths_digest"), added.get("readings", self._no_feedback(3))
        if digest is not None and (self._lengths is None or digest != self._lengths.digest):
            own = "none" if self._lengths is None else "others"
            raise ValueError(f"sampler state was made with lengths, but this sampler has {own}.")
        if not fits or state["feedback"].shape != self._feedback.shape or residuals.shape != self._residuals.shape:
            raise ValueError("sampler state is damaged: its scores do not fit this sampler.")
        self._labels = LabelWatch.from_state(added.get("labels"), self.num_examples)
        self._scores = scores
        self._ages = ages
        self._given = given
        self._feedback = state["feedback"].to("cpu", torch.float32, copy=True)
        self._residuals = residuals.to("cpu", torch.float32, copy=True)
        self._plans = plans
        # A state without lengths finishes its epoch without them.
        self._grouped_ranks = added.get("grouped_ranks", 0)
        self._history.counts.load_state_dict(added.get("counts", {}))
        self._has_gradient_scores = added.get("has_gradient_scores", False)
        self._plans_from_gradients = added.get("plans_from_gradients", False)
        self._planned_epoch = state["planned_epoch"]
        self._plan = None

    def _distribution(self) -> Distribution:
        least = LEAST_VISITS * self._global_size / self.num_examples
        return Changing(np.full(self.num_examples, least), self._global_size)

    def _no_feedback(self, *width: int) -> Tensor:
        return torch.full((len(self), self.world_size, self._size, *width), NONE, dtype=torch.float32, device="cpu")

    def _draw(self, epoch: int, first: int, count: int) -> Drawn:
        if epoch != self._planned_epoch:
            self._plan_anew(epoch)
        plan, counts = self._planned()
        members = self._own_columns(plan.reshape(len(self), -1)[first : first + count])
        inverse_p = len(self) / counts[members]
        if (trust := self._labels.trust) is not None:
            inverse_p *= trust[members] / trust.mean(dtype=np.float64)
        return Drawn(Batches.of_size(members, self._size), inverse_p)

    def _plan_anew(self, epoch: int) -> None:
        if self._plans:
            self.exchange()
        fresh = self._fresh_scores()
        if bad := int(self._feedback.isinf().sum()):
            warnings.warn(
                f"{bad} of the last epoch's scores were negative or not finite, and are ignored.", stacklevel=2
            )
        self._labels.finish_epoch(self._label_feedback(fresh), self.skip_suspects)
        self._scores = np.where(fresh == NONE, self._scores, fresh)
        self._ages = np.where(fresh == NONE, self._ages + 1, 0).astype(np.int32)
        # After two epochs, as a first one may have been a mere look at a batch.
        if self._plans == 2 and (self._scores == NONE).all():
            warnings.warn(NO_FEEDBACK.format(name=type(self).__name__), stacklevel=2)
        self._given = np.full(self.num_examples, NONE)
        self._feedback = self._no_feedback()
        self._residuals = self._no_feedback(3)
        self._plans_from_gradients = self._has_gradient_scores
        self._grouped_ranks = 0 if self._lengths is None else self._step_ranks
        self._plans += 1
        self._planned_epoch = epoch
        self._plan = None
        labels = self._labels
        message = labels.warning_of_skipping() if self.skip_suspects else labels.warning_of_visits(self._planned()[1])
        if message and self.rank == 0:
            self._history.warn_once(message, topic="wrong labels")

    def _label_feedback(self, fresh: Array) -> Feedback:
        residuals = self._residuals.cpu().numpy().reshape(-1, 3)
        if residuals.max() < 0:
            return Feedback(fresh, np.zeros(0, np.int64), np.zeros(0), residuals[:0])
        members, counts = self._planned()
        return Feedback(fresh, members, counts.mean() / counts[members], residuals)

    def _fresh_scores(self) -> Array:
        scores = self._feedback.cpu().numpy().reshape(-1)
        if scores.max() == NONE:
            return self._given
        means = planning.mean_scores(self._planned()[0], scores, self.num_examples)
        return np.where(self._given == NONE, means, self._given)

    def _planned(self) -> tuple[Array, Array]:
        """Return the latest epoch's visits in order, and each example's expected number of them."""
        if self._plan is None:
            epoch = max(self._planned_epoch, 0)
            visits, counts = self._visits(epoch)
            if self._lengths is not None and self._grouped_ranks:
                visits = self._lengths.grouped(visits, self._size, self._grouped_ranks, self._generator(epoch, 1))
            self._plan, self._plan_metrics = (visits, counts), None
        return self._plan

    def _visits(self, epoch: int) -> tuple[Array, Array]:
        n, total = self.num_examples, len(self) * self._global_size
        if epoch * total < n or not (self._scores > 0).any():
            # Short epochs go on through one order.
            turn, part = divmod(epoch, -(-n // total))
            order = self._generator(turn).permutation(n)
            return order[np.arange(part * total, (part + 1) * total) % n], np.full(n, total / n)
        costs = self._lengths.costs() if self._lengths is not None and self._grouped_ranks else None
        even_share = EVEN_SHARE_FOR_GRADIENTS if self._plans_from_gradients else EVEN_SHARE
        scores, trust = self._scores, self._labels.trust
        if trust is not None:
            scores = np.where(scores == NONE, NONE, scores * trust**2)
        counts = expected_visits(scores, self._ages, costs, total, even_share)
        if self._plans_from_gradients or costs is not None or trust is not None:
            return stratified_visits(counts, total, (self.seed, epoch), self._generator(epoch, 0)), counts
        # Stored states of release 0.2.0 go on with this stream.
        return planning.visits(counts, total, (self.seed, epoch))[0], counts
