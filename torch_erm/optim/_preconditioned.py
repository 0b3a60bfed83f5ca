"""dfSDCA in a metric that is fitted to the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_erm_kernels import get_backend
from torch_erm_kernels.interface import Entries

from .._support._arrays import arriving, upload
from ..losses._base import Loss
from ..samplers._adaptive import AdaptiveSampler
from ..samplers._base import BaseSampler
from . import _metric_state, _steering
from ._base import require_one_rank, version_of
from ._binding import Binding
from ._dual_free import DualCache, DualMemory
from ._dual_step import add_rows, residues_and_shares
from ._epoch_search import Terms
from ._linear import LinearDualFree
from ._metric_step import MetricStep
from ._snapshot import RECOMPUTE_EVERY, ImageSum, Snapshots
from ._source import Source
from ._steering import SteeredMemory
from ._tables import Table, Tables
from ._tracking import Gradients, Tracked

# A step whose predicted decrease is this multiple of the first objective has diverged, and brings on a snapshot.
_DIVERGED = 1e3
_STEPS_BETWEEN_CHECKS = 4
# An example's own step moves its margin by at most this.
_FURTHEST = 8
_FEWEST_STEPS_BETWEEN_SNAPSHOTS = 4


@dataclass
class _Cache(DualCache):
    step: MetricStep | None = None
    # At the last snapshot.
    terms: Terms | None = None
    # For each example, the largest step on it alone, and their common factor. Only a problem has room for them.
    limits: tuple[float, Tensor] | None = None


class PreconditionedDFSDCA(LinearDualFree):
    """What ``DFSDCA.for_problem`` returns with ``precondition=True``.

    This class takes the steps. At least once an epoch it has ``Snapshots`` keep only what has lowered the objective,
    and fit the metric again. The first step is such a snapshot, on the way from zero weights to the parameters, which
    is how a random start is forgotten and a good one kept.
    """

    _memory: SteeredMemory
    _cache: _Cache
    _sampler: BaseSampler

    def __init__(
        self,
        source: Source,
        sampler: BaseSampler,
        lr: float,
        process_group: dist.ProcessGroup | None,
        binding: Binding | None = None,
    ) -> None:
        tables, memory = source.tables, SteeredMemory()
        groups: list[dict[str, Any]] = [{"params": [table.param for table in tables.weights]}]
        if tables.biases:
            groups.append({"params": list(tables.biases), "weight_decay": 0.0})
        super().__init__(groups, source.num_examples, lr, source.ridge, process_group, memory, _Cache())
        self._source = source
        self._binding = binding
        self._sampler, self._sampler_length = sampler, len(sampler)
        self._affordable_snapshots = _steering.affordable_snapshots(source, sampler)
        duals = self._duals((source.num_examples, tables.outputs))
        if binding is not None:
            self._residue_norms(duals)
        self._cache.terms = self._snapshots().start()
        self._cache.duals_version = version_of(duals)
        self._plan()

    def _theta(self) -> float:
        return self._memory.theta * min(float(self.param_groups[0]["lr"]), 1.0)

    def _is_known_broken(self) -> bool:
        # Without the first snapshot's duals, there is nothing to break.
        return bool(self._memory.reviews) and self._memory.owner is None and super()._is_known_broken()

    def _is_frozen(self, table: Table) -> bool:
        return not table.param.requires_grad if self._binding is None else self._binding.is_frozen(table.param)

    def _known_loss(self, index: Tensor) -> tuple[Loss, Tensor]:
        return self._source.loss, self._source.targets(index.to(self._source.like.device))

    @property
    def _has_data(self) -> bool:
        return hasattr(self, "_source")

    # State.

    def _restored(self, stored: dict[str, Any]) -> SteeredMemory:
        memory, own = super()._restored(stored), self._memory
        assert isinstance(memory, SteeredMemory)
        if memory.image is None:
            _metric_state.migrate(memory, own, self._source, self._sampler)
        _metric_state.conform(memory, own, self._source)
        memory.behind = list(stored.get("behind", []))
        return memory

    def _gradient_memories(self) -> list[Tensor]:
        image = self._metric_step().image
        return [image[table.span] for table in self._source.tables.moving]

    def _image(self, memory: DualMemory) -> tuple[list[Tensor], float]:
        source, duals = self._source, memory.duals
        assert duals is not None
        image = ImageSum(source, duals).result()
        weighted = (source.own(duals[span]) * source.sample_weight(span) for span in source.spans())
        squares = sum(float(each.square_().sum()) for each in weighted)
        terms = (squares * (source.mean_squared_norm + bool(source.tables.biases))) ** 0.5
        return [image[table.span] for table in source.tables.moving], terms

    # Steps.

    def _learn_factor(self, batches: list[Tracked], group: dist.ProcessGroup | None) -> bool:
        before, is_sound = self._memory.accumulation, super()._learn_factor(batches, group)
        if self._memory.accumulation != before:
            self._plan_steps()
        return is_sound

    def _limits(self, index: Tensor, factor: float) -> Tensor | None:
        """An easy example has no curvature in the metric. If it turns hard, its own step must not fling it back."""
        memory, source, duals = self._memory, self._source, self._memory.duals
        assert memory.reaches is not None
        assert duals is not None
        if not source.loss.is_classification:
            return None
        unit = _FURTHEST * factor * memory.accumulation / memory.step
        if self._binding is None:
            return arriving(unit / memory.reaches.index_select(0, index.cpu())[:, None].to(duals.dtype), duals.device)
        if self._cache.limits is None or self._cache.limits[0] != unit:
            effects = source.sample_weight(slice(None)) * memory.reaches[:, None] * self.num_examples
            self._cache.limits = unit, (unit / effects.clamp_(min=1e-30)).to(duals)
        return self._cache.limits[1].index_select(0, index)

    def _update(self, tracked: Tracked, gradients: Gradients, group: dist.ProcessGroup | None) -> None:
        memory, params = self._memory, self._tensors()
        if not memory.reviews:
            return
        step, theta, followed = self._metric_step(), self._theta(), [param.grad for param in params]
        is_altered = tracked.versions != [version_of(gradient) for gradient in followed]
        memory.is_altered |= is_altered
        self._step_duals(tracked, theta, group)
        is_free = [param.requires_grad and place not in tracked.frozen for place, param in enumerate(params)]
        memory.behind += [place for place, free in enumerate(is_free) if not free and place not in memory.behind]
        tables, lengths = step.tables, self._lengths(step.tables, is_free)
        # The step may be clipped, but the memory has to follow the duals exactly.
        fused_theta = 0.0 if is_altered else theta
        if step.can_be_sparse and any(each is not None and each.is_sparse for each in followed):
            entries = [
                None if gradient is None else (table.entries(gradient, tables.outputs), not gradient.is_sparse)
                for table, gradient in zip(tables.moving, followed, strict=False)
            ]
            decrease = step.sparse(entries, lengths, fused_theta)
            if not is_altered and not all(lengths):
                passed_over = [None if length else each for length, each in zip(lengths, followed, strict=False)]
                tables.add_to(step.image, passed_over, theta)
        else:
            decrease = step.dense(followed, lengths, fused_theta, measures=self._is_checked())
        if is_altered:
            tables.add_to(step.image, gradients, theta)
            self._step_unused(tables, followed, lengths)
        self._watch(decrease)

    def _step_unused(self, tables: Tables, gradients: Gradients, lengths: Sequence[float]) -> None:
        """A further penalty of the user's may pull at weights that no example has. Their metric is the L2 term's."""
        for table, gradient, length in zip(tables.weights, gradients, lengths, strict=False):
            if table.slots is not None and gradient is not None and not gradient.is_sparse:
                rows, slope = (table.by_row(each, tables.outputs) for each in (table.param, gradient))
                step = torch.add(rows, slope, alpha=1 / self._source.ridge).mul_(table.slots[:, None] == 0)
                rows.sub_(step, alpha=min(length, 1.0))

    def _lengths(self, tables: Tables, is_free: Sequence[bool]) -> list[float]:
        rates = [self.param_groups[0]["lr"]] * len(tables.weights) + [each["lr"] for each in self.param_groups[1:]]
        length = self._length()
        return [length * float(rate) * free for rate, free in zip(rates, is_free, strict=False)]

    def _length(self) -> float:
        """Steps shorten towards 0 at each snapshot, which averages out the last batches' noise."""
        epoch = self._sampler_length
        return self._memory.step * (1 - self._memory.batches * self._snapshots_in_an_epoch % epoch / epoch)

    def _is_checked(self) -> bool:
        return self.iterations % _STEPS_BETWEEN_CHECKS == 0

    def _watch(self, decrease: float) -> None:
        """On a GPU a divergence waits for the epoch's end, where the line search undoes it."""
        if decrease and not self._length() * decrease <= _DIVERGED * self._memory.first_value:
            self._memory.count_at = 0

    def _require_none_frozen(self) -> None:
        if self._binding is not None:
            super()._require_none_frozen()
        elif any(map(self._is_frozen, self._source.tables.moving)):
            raise RuntimeError("a parameter is frozen (requires_grad=False), but epoch() moves them all. Unfreeze it.")

    def _epoch(self) -> None:
        require_one_rank(self._sampler, "epoch()")
        memory, source = self._memory, self._source
        if self._is_known_broken():
            self._repair(None)
        if memory.accumulation > 1:
            memory.accumulation = 1
            self._plan_steps()
        if not memory.reviews:
            self._take_snapshot(None)
        # The steps go on a copy that has only the columns in use.
        x = self._metric_step().tables.read(self._metric_step().image)
        step = self._new_step(Tables.of_array(x, bool(source.tables.biases)))
        try:
            for batches, inverse_p in self._draws(len(self._sampler)):
                members, corrections = (
                    upload(batches.members, source.like),
                    upload(inverse_p / self.num_examples, source.like),
                )
                for start, stop in batches.spans():
                    self._step_on_rows(step, x, members[start:stop], corrections[start:stop])
                    self._count(1, (stop - start) / self.num_examples)
                    if memory.batches >= memory.count_at:
                        self._metric_step().tables.write(x)
                        self._take_snapshot(None)
                        x.copy_(self._metric_step().tables.read(x))
                        step = self._new_step(step.tables)
        finally:
            self._metric_step().tables.write(x)

    def _step_on_rows(self, step: MetricStep, x: Tensor, index: Tensor, weights: Tensor) -> None:
        """Take the step that a loop would take on these examples."""
        source, duals, theta = self._source, self._memory.duals, self._theta()
        assert duals is not None
        rows, own = source.rows(index).to(x.device), index.to(duals.device)
        derivative = source.loss.derivative(rows.times(x).contiguous(), source.targets(index).to(duals))
        residues, shares = residues_and_shares(derivative, duals, own, weights, 1.0, self._limits(own, 1.0))
        self._require_finite(residues)
        direction = shares * (source.sample_weight(index) * self.num_examples).to(duals)
        add_rows(duals, own, shares, -theta * self.num_examples)
        self._cache.duals_version = version_of(duals)
        if isinstance(self._sampler, AdaptiveSampler):
            self._keep_norms(own, residues, 1.0)
            self._feed(self._sampler, own, self._residue_norms(duals), None)
        lengths = self._lengths(step.tables, [True, True])
        if step.can_be_sparse:
            of_bias = Entries(own.new_zeros(1), None, direction.sum(0, keepdim=True))
            entries = [(rows.transposed_entries(direction), False), (of_bias, True)]
            self._watch(step.sparse(entries[: len(lengths)], lengths, theta))
        else:
            rows.add_transposed_times(gradient := torch.zeros_like(x), direction)
            self._watch(step.dense([gradient[:-1], gradient[-1]], lengths, theta, measures=self._is_checked()))

    def _metric_step(self) -> MetricStep:
        step, tables = self._cache.step, self._source.tables
        if step is None or step.image.device != tables.weights[0].param.device:
            step = self._cache.step = self._new_step(Tables(tables.weights, tables.biases, tables.outputs))
        return step

    def _new_step(self, tables: Tables) -> MetricStep:
        memory, param, fit = self._memory, tables.weights[0].param, self._memory.fit
        assert memory.image is not None
        assert fit is not None
        # A dense step works with the outputs first, and a sparse one with the columns first.
        image = memory.image.to(param.device)
        image = memory.image = image.T.contiguous().T if memory.touches is None else image.contiguous()
        touches = None if memory.touches is None else memory.touches.to(image)
        if touches is not None and memory.accumulation > 1:
            touches = -torch.expm1(torch.log1p(-touches) * memory.accumulation)
        # Numba has no half precision.
        backend = get_backend(self._source.backend_name if param.element_size() >= 4 else "torch", param.device)
        return MetricStep(tables, image, fit.metric.to(image), touches, self._ridge(), backend)

    def _ridge(self) -> float:
        return float(self.param_groups[0]["weight_decay"])

    # Snapshots.

    def _check_memory(self, group: dist.ProcessGroup | None, precision: torch.dtype, epoch: float) -> str | None:
        memory, complaint = self._memory, None
        with self._source.shared_by(group):
            if memory.reviews % RECOMPUTE_EVERY == 2 and memory.owner is None and memory.count_at:
                coarsest = min(precision, self._source.dtype, key=lambda dtype: dtype.itemsize)
                complaint = super()._check_memory(group, coarsest, epoch)
            self._take_snapshot(group)
        return complaint

    def _snapshots(self) -> Snapshots:
        return Snapshots(self._memory, self._source, self._sampler, self._ridge())

    def _take_snapshot(self, group: dist.ProcessGroup | None) -> None:
        memory, cache, tables = self._memory, self._cache, self._metric_step().tables
        if not any(options["lr"] for options in self.param_groups):
            return
        terms, cache.terms, cache.step, cache.limits = cache.terms, None, None, None
        frozen = [table for table in tables.moving if self._is_frozen(table)]
        cache.terms = self._snapshots().take(tables, frozen, terms, group)
        self._plan()
        memory.reviews += 1
        epoch, parts = len(self._sampler), self._snapshots_in_an_epoch
        memory.count_at = -(-(memory.batches * parts // epoch + 1) * epoch // parts)
        memory.is_altered = memory.is_edited = False
        memory.behind = []
        cache.duals_version = version_of(memory.duals)

    def _plan(self) -> None:
        if self._starts_an_epoch():
            _steering.plan_draws(self._memory, self._sampler)
        self._plan_steps()

    def _plan_steps(self) -> None:
        _steering.plan_steps(self._memory, self._source, self._sampler, is_rescored=self._starts_an_epoch())
        self._cache.step = self._cache.limits = None

    @property
    def _snapshots_in_an_epoch(self) -> int:
        steps = self._sampler_length // self._memory.accumulation
        return max(min(self._affordable_snapshots, steps // _FEWEST_STEPS_BETWEEN_SNAPSHOTS), 1)

    def _starts_an_epoch(self) -> bool:
        """Tell whether the latest snapshot is an epoch's first. A sampler's scores last for the whole epoch."""
        return self._memory.batches % len(self._sampler) * self._snapshots_in_an_epoch < len(self._sampler)
