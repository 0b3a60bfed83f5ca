"""Sampling that follows feedback from the training loop."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Batches
from torch_erm_kernels.cpu import feedback
from torch_erm_kernels.cpu.sum_tree import SumTree
from torch_erm_kernels.interface import Array

from .._core._problem import Problem, require_problem
from .._support import _checks
from .._support._late import Late
from ..theory._distributions import Changing, Distribution
from ..theory._steps import importance_scores
from ._base import BaseSampler, Drawn
from ._draw import Draw, check_draw
from ._scores import NO_FEEDBACK, ColumnWatch, checked_index, largest
from ._tracking._batch import Scorer

RULES = ("residue", "importance", "exact")
_NEVER = -1
_NO_NODES = np.empty(0)
# In compiled epochs, the probabilities are brought up to date after about this many draws.
_DRAWS_BETWEEN_UPDATES = 1024


class AdaptiveSampler(BaseSampler):
    """Draws examples in proportion to their latest scores, as given to ``update``.

    An example's priority is its score, divided by ``decay`` for each time that it has been drawn in this epoch. One
    that has had no score yet gets the mean of the others. A share ``floor`` of the draws ignores the priorities and is
    uniform, so every example stays reachable and ``draw.weight`` is at most ``1 / floor``.

    A ``decay`` above 1 suits methods whose step settles the drawn example, such as SDCA. For a network, use
    ``AdaptiveShuffleSampler``, or ``decay=1`` if the scores have to act within the epoch.

    Rank ``r`` draws the examples ``r, r + world_size, ...`` and keeps their scores, so feedback never has to travel.
    """

    decay: float = _checks.fixed()
    floor: float = _checks.fixed()
    _exclusive = True

    def __init__(
        self,
        num_examples: int,
        batch_size: int,
        decay: float = 10,
        *,
        floor: float = 0.2,
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        super().__init__(num_examples, batch_size, seed, rank, world_size)
        self.decay = _checks.real("decay", decay)
        self.floor = _checks.real("floor", floor, positive=True)
        if self.decay < 1 or self.floor > 1:
            raise ValueError(f"decay must be at least 1 and floor at most 1, got decay={decay} and floor={floor}.")
        if self.world_size > self.num_examples:
            raise ValueError(f"world_size={world_size} is more than the {num_examples} examples.")
        self._rule = "residue"
        own = len(range(self.rank, self.num_examples, self.world_size))
        self._tree = SumTree(own)
        # Scores are kept in units of the first feedback's mean, so that 1 suits the examples that have had none.
        self._book = np.tile([1.0, 0.0, _NEVER], (own, 1))
        self._unit = 0.0
        self._draws = 0
        self._floor_scores: Array | None = None
        self._floor_tree: SumTree | None = None
        self._columns = ColumnWatch()
        self._late_indices: Late[int] = Late()
        self._late_scores: Late[bool] = Late()
        self._rng = self._generator(self.rank)
        self._start_epoch(0)

    @classmethod
    def for_problem(
        cls,
        problem: Problem,
        batch_size: int,
        decay: float = 10,
        *,
        rule: str = "residue",
        floor: float = 0.5,
        seed: int | None = None,
        rank: int = 0,
        world_size: int = 1,
    ) -> AdaptiveSampler:
        """Return a sampler for ``SDCA`` or ``DFSDCA``, which feed it their dual residues ``κ_j`` themselves.

        Its floor follows the importance scores ``‖x_j‖² + n λ γ``, because the floor sets dfSDCA's safe step. SDCA is
        safe without a floor, and uses none.

        Args:
            rule: For SDCA. ``"residue"`` resets the priorities to ``|κ_j| sqrt(‖x_j‖² + n λ γ)`` at each epoch's start
                (AdaSDCA+, option I), and ``"importance"`` to the importance scores (option II). ``"exact"`` recomputes
                the former at every step, at the cost of a pass over the data (AdaSDCA).
        """
        require_problem(problem)
        _checks.choice("rule", rule, RULES)
        sampler = cls(problem.num_examples, batch_size, decay, floor=floor, seed=seed, rank=rank, world_size=world_size)
        sampler._rule = rule
        sampler._set_floor(importance_scores(problem))
        return sampler

    @property
    def rule(self) -> str:
        """As given to ``for_problem``."""
        return self._rule

    @property
    def probabilities(self) -> Tensor:
        """The expected count of each example in this rank's next batch."""
        probabilities = np.zeros(self.num_examples)
        share, tree, floor = self._floor_share(), self._tree, self._floor_tree
        adaptive = tree.leaves * ((1 - share) / tree.total if share < 1 else 0.0)
        base = 1 / tree.size if floor is None else floor.leaves / floor.total
        probabilities[self.rank :: self.world_size] = self._size * (adaptive + share * base)
        return torch.from_numpy(probabilities)

    def update(self, draw: Draw, scores: Any) -> None:
        """Give the draw's examples new ``scores``, such as their losses or the norms of their output gradients.

        Feedback may come late or twice: that of an older draw never replaces that of a newer one. Scores that are not
        finite and at least 0 are refused, and change nothing. Scores on a device are read three updates later, so
        that no step waits for it.
        """
        check_draw(draw, self.num_examples)
        self._columns.see(scores)
        self._receive(draw.index, scores, self._draws if draw.origin is None else draw.origin.serial)

    def set_scores(self, index: Any, scores: Any) -> None:
        """Set the ``scores`` of this rank's examples in ``index`` at once, as a replay buffer does."""
        places = checked_index(index, self.num_examples)
        values = _checks.non_negative_vector("scores", scores, len(places))
        if (mine := places % self.world_size == self.rank).any():
            self._record(places[mine], values[mine], self._draws)

    def hardest(self, count: int) -> Tensor:
        """Return this rank's ``count`` examples with the highest latest scores, in order."""
        self._accept_late(everything=True)
        is_scored = self._book[:, feedback.SCORED_AT] != _NEVER
        return largest(np.where(is_scored, self._scores, -1), count) * self.world_size + self.rank

    def metrics(self) -> dict[str, float | Tensor]:
        """``variance_cut`` takes the latest scores for squared gradient norms, as losses roughly are."""
        metrics, own = super().metrics(), self.probabilities.numpy()[self.rank :: self.world_size]
        if self._scores.any():
            metrics["variance_cut"] = float(
                self._scores.sum() / (self._scores * own.mean() / own.clip(min=1e-300)).sum()
            )
        return metrics

    def _share_seen(self, probabilities: Array) -> float:
        return super()._share_seen(probabilities[self.rank :: self.world_size])

    def _scorer(self) -> Scorer:
        return self._take_squared_norms

    def _take_squared_norms(self, draw: Draw, squares: Tensor | Array) -> None:
        serial = self._draws if draw.origin is None else draw.origin.serial
        self._receive(
            draw.index,
            torch.as_tensor(squares, device=getattr(squares, "device", "cpu")).sqrt(),
            serial,
            may_overflow=True,
        )

    def _receive(self, index: Tensor, scores: Any, serial: int, may_overflow: bool = False) -> None:
        if not isinstance(scores, Tensor) or scores.is_cpu:
            self._accept(index.numpy(force=True), scores, serial, may_overflow)
            return
        self._late_indices.send(index, serial)
        self._late_scores.send(scores, may_overflow)
        self._accept_late()

    def _accept_late(self, *, everything: bool = False) -> None:
        queues = (queue.arrivals(everything=everything) for queue in (self._late_indices, self._late_scores))
        for (index, serial), (scores, may_overflow) in zip(*queues, strict=True):
            self._accept(index.numpy(), scores, serial, may_overflow)

    def _accept(self, index: Array, scores: Any, serial: int, may_overflow: bool) -> None:
        values = _checks.as_floats("scores", scores)
        if may_overflow and not np.isfinite(values).all():
            return
        if values.shape != index.shape:
            values = _checks.non_negative_vector("scores", values, len(index))
        if self.world_size > 1:
            mine = index % self.world_size == self.rank
            _checks.require("draw.index", index, mine, f"an example of rank {self.rank}, whose sampler this is")
        self._record(index, values, serial)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the scores and the position. It takes time in proportion to the number of examples."""
        self._accept_late(everything=True)
        floor = None if self._floor_scores is None else torch.from_numpy(self._floor_scores)
        state = {"unit": self._unit, "draws": self._draws, "floor_scores": floor, "rng": self._rng.bit_generator.state}
        return {**super().state_dict(), **state, "book": torch.from_numpy(self._book.copy())}

    def _restore(self, state: Mapping[str, Any]) -> None:
        book, floor = _checks.as_floats("book", state["book"]), state["floor_scores"]
        _checks.non_negative_vector("scores", book[:, feedback.SCORE], self._tree.size)
        self._set_floor(None if floor is None else _checks.non_negative_vector("floor", floor, self.num_examples))
        self._late_indices.clear()
        self._late_scores.clear()
        self._book[:] = book
        self._unit = state["unit"]
        self._draws = state["draws"]
        self._rng.bit_generator.state = state["rng"]
        feedback.fill_leaves(self._tree.nodes, self._book, 1 / self.decay)
        self._tree.rebuild()

    def _signature(self) -> dict[str, Any]:
        return {**super()._signature(), "rank": self.rank, "decay": self.decay, "floor": self.floor, "rule": self.rule}

    def _set_floor(self, scores: Array | None) -> None:
        self._floor_scores = scores
        self._floor_tree = None
        if scores is not None:
            self._floor_tree = SumTree(self._tree.size)
            self._floor_tree.leaves[:] = scores[self.rank :: self.world_size]
            self._floor_tree.rebuild()

    def _distribution(self) -> Distribution:
        scores = np.ones(self.num_examples) if self._floor_scores is None else self._floor_scores
        ranks = np.arange(self.num_examples) % self.world_size
        return Changing(self.floor * self._size * scores / np.bincount(ranks, scores)[ranks], self._global_size)

    @property
    def _scores(self) -> Array:
        return self._book[:, feedback.SCORE]

    def _floor_share(self) -> float:
        return self.floor if self._tree.total > 1e-290 else 1.0

    def _record(self, index: Array, values: Array, serial: int) -> None:
        own, values = np.ascontiguousarray(index // self.world_size if self.world_size > 1 else index), values.copy()
        unit = self._unit or float((_checks.non_negative_vector("scores", values) / len(values)).sum())
        tree = self._tree.nodes, self._tree.starts
        if not feedback.record(tree, self._book, 1 / self.decay, own, values, unit or 1.0, int(serial)):
            _checks.non_negative_vector("scores", values)
            _checks.require("draw.index", index, (own >= 0) & (own < self._tree.size), "the index of an example")
        self._unit = unit

    def _start_epoch(self, epoch: int) -> None:
        self._accept_late(everything=True)
        super()._start_epoch(epoch)
        scored = self._book[:, feedback.SCORED_AT] != _NEVER
        if self._unit and not scored.all():
            np.copyto(self._scores, self._scores.mean(where=scored), where=~scored)
        self._rng = self._generator(self.rank, epoch)
        self._reset(self._scores)

    def _reset(self, scores: Array) -> None:
        self._scores[:] = scores
        self._book[:, feedback.VISITS] = 0
        self._tree.leaves[:] = scores
        self._tree.rebuild()

    def _serial(self, epoch: int, position: int) -> int:
        # Epochs can be set back, so they cannot order feedback.
        return self._draws

    def _next_draws(self, count: int) -> tuple[Array, Array]:
        own, chances = np.zeros(count, dtype=np.int64), np.empty(count)
        tree, floor = self._tree, self._floor_tree
        trees = (tree.nodes, tree.starts), (_NO_NODES, tree.starts) if floor is None else (floor.nodes, floor.starts)
        feedback.draw(
            *trees, self._book, self._floor_share(), 1 / self.decay, self._rng.random(2 * count), own, chances
        )
        inverse_p = 1 / self._size / chances
        self._draws += 1
        return (own * self.world_size + self.rank if self.world_size > 1 else own), inverse_p

    def _batches_from(self, epoch: int, position: int) -> list[tuple[Array, Array]]:
        if self._draws == 2 * len(self) and (self._book[:, feedback.SCORED_AT] == _NEVER).all():
            warnings.warn(NO_FEEDBACK.format(name=type(self).__name__), stacklevel=3)
        return [self._next_draws(self._size)]

    def _batches_at(self, epoch: int, position: int, most: int) -> Drawn:
        count = max(1, min(most, _DRAWS_BETWEEN_UPDATES // self._size, len(self) // 16))
        members, inverse_p = self._next_draws(count * self._size)
        return Drawn(Batches.of_size(members, self._size), inverse_p)

    def _plan_epoch(self, scores: Array) -> Array:
        """Draw n examples one by one from these scores, with no floor, dividing each one's priority as it is drawn."""
        self._reset(scores / scores.max())
        plan = self._tree.draw_and_divide(self._rng.random(self.num_examples), self.decay)
        self._start_epoch(self._epoch + 1)
        return plan
