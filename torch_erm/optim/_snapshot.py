"""Preconditioned dfSDCA's work between its steps: a line search, and a restart from the point that it finds.

As in SVRG, that point is called a snapshot. The dual values are set to minus the loss's derivatives there, and the
metric is fitted again if the curvatures have changed enough.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..data._ranks import device_for
from ..errors import DivergenceError
from ..losses._base import formulas_of
from ..samplers._base import BaseSampler
from . import _steering
from ._epoch_search import Anchor, EpochSearch, Terms
from ._metric import Fitting, fit_metric, is_wide
from ._source import Chunks, Source
from ._steering import SteeredMemory
from ._tables import Table, Tables

# A point has diverged if its objective is this multiple of that at zero weights.
_DIVERGED = 2
# The first momentum that is tried, as a share of the move over the last two snapshots.
_MOMENTUM = 0.3
# Once in so many snapshots, the predictions are recomputed and the weights that no example has are cleared.
RECOMPUTE_EVERY = 8
# The user's start is kept if the line search keeps this share of it, and gets a metric of its own from the second.
_USEFUL_START = 0.01
_WARM_START = 0.5
# An example's curvature falls by at most this factor at a snapshot, as it can rise again before the next.
_DECAY = 0.1
# At the start, no curvature is below this share of the mean one, or of the loss's smoothness.
_FIRST_FLOOR = 0.1
_CURVATURE_OF_A_MISTAKE = 0.25
# The metric is fitted again once the curvatures have changed by these shares, or at once on so few numbers.
_STALE = 0.3
_WIDE_STALE = 0.1
_FEW_NUMBERS = 10_000


class Snapshots(NamedTuple):
    """Takes snapshots into ``memory``. The ``Terms`` that one returns spare the next an evaluation of the loss."""

    memory: SteeredMemory
    source: Source
    sampler: BaseSampler
    ridge: float

    def start(self) -> Terms | None:
        """Take the snapshot of zero weights and the best constant."""
        source = self.source
        x = source.zeros(source.width + 1, source.tables.outputs, source.point_dtype)
        x[-1] = source.best_constant()
        anchor = Anchor(x, x[-1].expand(source.num_examples, -1))
        self.memory.first_value = abs(self._search().value(anchor))
        self._restart(anchor, follows_curvature=True)
        self._refit()
        return anchor.terms

    def take(
        self, tables: Tables, frozen: Sequence[Table], terms: Terms | None, group: dist.ProcessGroup | None
    ) -> Terms | None:
        """Search from the last snapshot towards the parameters, and move them to the new one."""
        memory = self.memory
        anchor, length = self._searched(tables, frozen, terms)
        if memory.reviews and not memory.is_altered:
            _steering.adapt_trust(memory, length)
        if memory.reviews or memory.x is None or not torch.equal(anchor.x, memory.x):
            self._restart(anchor, follows_curvature=bool(memory.reviews) or length > _WARM_START)
            # The refit needs the predictions' memory.
            terms, anchor = anchor.terms, Anchor(anchor.x)
            self._refit()
        if group is not None:
            _take_from_first_rank(memory, group)
        assert memory.x is not None
        tables.write(memory.x)
        return terms

    def _search(self) -> EpochSearch:
        """After the first line search, the dual values are set anew after each, so it may write over them."""
        source, duals = self.source, self.memory.duals
        assert duals is not None
        fits = self.memory.reviews and (duals.dtype, duals.device) == (source.point_dtype, source.like.device)
        scratch = duals if fits else source.like.new_empty(duals.shape, dtype=source.point_dtype)
        return EpochSearch(source, self.ridge, scratch)

    def _searched(self, tables: Tables, frozen: Sequence[Table], terms: Terms | None) -> tuple[Anchor, float]:
        """Return the new snapshot, and the share of the way to the parameters that the line search has kept."""
        memory, search = self.memory, self._search()
        assert memory.x is not None
        x = tables.read(memory.x)
        if not memory.reviews and not bool(x.isfinite().all()):
            raise DivergenceError("the parameters that DFSDCA starts from are not finite.")
        # With altered gradients the loop may have a further term in its objective, so only a divergence is undone.
        if memory.is_altered:
            own = Anchor(x, search.predictions_of(Anchor(x)))
            if search.value(own) <= _DIVERGED * memory.first_value:
                return own, 1.0
        if memory.is_altered or memory.reviews % RECOMPUTE_EVERY == 0:
            for table in tables.weights:
                if not any(table is each for each in frozen):
                    tables.clear_unused(table)
        start = memory.x.clone() if frozen else memory.x
        for table in frozen:
            start[table.span] = x[table.span]
        is_due = bool(frozen) or memory.reviews % RECOMPUTE_EVERY == RECOMPUTE_EVERY - 1
        anchor = Anchor(start)
        if not is_due and memory.predictions is not None:
            anchor = Anchor(start, memory.predictions.clone(), terms)
        anchor, length = search.best_towards(anchor, x)
        if not memory.reviews and length < _USEFUL_START:
            return Anchor(start), 0.0
        if memory.earlier is not None and not frozen:
            # Momentum, as in the method of parallel tangents, which on a quadratic gives conjugate gradients.
            anchor, _ = search.best_towards(anchor, torch.lerp(anchor.x, memory.earlier, -_MOMENTUM, out=x))
        # Where each output has a full metric of its own, the steps leave no slow directions to pay for it.
        memory.earlier = start if memory.directions is not None and memory.reviews else None
        return anchor, length

    def _restart(self, anchor: Anchor, *, follows_curvature: bool) -> None:
        """Set each dual value to minus its loss's derivative at the anchor, and note the curvatures there."""
        memory, source, predictions = self.memory, self.source, self._search().predictions_of(anchor)
        assert memory.duals is not None
        memory.x, memory.predictions = anchor.x, predictions.contiguous() if source.keeps_predictions else None
        is_first, change, size = memory.bends is None, 0.0, 0.0
        for span in source.spans():
            here = predictions[span].to(source.like)
            derivative = (anchor.terms or source.terms(span, here))[1]
            memory.duals[span].copy_(derivative).neg_()
            if not is_first and (source.loss.has_constant_curvature or not follows_curvature):
                continue
            curvatures = _curvatures(source, span, here, derivative)
            if memory.bends is None:
                memory.bends = source.zeros(source.num_examples, curvatures.shape[1], source.note_dtype)
            before = memory.bends[span].to(curvatures)
            curvatures.clamp_(min=_first_floor(source, span, curvatures) if is_first else _DECAY * before)
            change, size = change + float(torch.dist(curvatures, before, 1)), size + float(curvatures.sum())
            memory.bends[span] = curvatures
        memory.drift += change / size if size else 0.0

    def _refit(self) -> None:
        """Recompute the gradient memory and, if it is stale, the metric. The metric's first pass serves both."""
        memory, source = self.memory, self.source
        assert memory.duals is not None
        assert memory.bends is not None
        image = ImageSum(source, memory.duals)
        is_small = source.num_examples * source.width <= _FEW_NUMBERS
        if memory.fit is None or memory.drift > (0 if is_small else _WIDE_STALE if is_wide(source) else _STALE):
            counts = _steering.fixed_counts(memory, self.sampler)
            generator = torch.Generator().manual_seed(memory.reviews)
            fitting = Fitting(source, image.chunks, memory.bends, counts, self.ridge, memory.fit, generator)
            # The outputs' shared basis is dear, and changes less and less.
            fit = fit_metric(fitting, keep_basis=memory.reviews & (memory.reviews - 1) != 0)
            _steering.adopt(memory, fit, self.sampler)
        memory.image = image.result()


class ImageSum:
    """Sums ``-Aᵀ (sample_weight * duals)`` during the first pass that is made through ``chunks``."""

    def __init__(self, source: Source, duals: Tensor) -> None:
        self._source = source
        self._duals = duals
        self._image: Tensor | None = None

    def chunks(self) -> Chunks:
        source = self._source
        if self._image is not None:
            yield from source.chunks()
            return
        total = source.zeros(source.width + 1, self._duals.shape[1], source.sum_dtype)
        for span, rows in source.chunks():
            rows.add_transposed_times(total, source.own(self._duals[span]) * -source.sample_weight(span))
            yield span, rows
        self._image = source.summed(total).to(self._duals)

    def result(self) -> Tensor:
        for _ in self.chunks() if self._image is None else ():
            pass
        assert self._image is not None
        return self._image


def _curvatures(source: Source, span: slice, predictions: Tensor, derivative: Tensor) -> Tensor:
    """Return them times the sample weights, in one column if all outputs share it."""
    loss, weights = source.loss, source.sample_weight(span)
    if loss.has_constant_curvature and loss.smoothness < math.inf:
        return weights * loss.smoothness
    curvatures = formulas_of(loss).curvature(predictions, source.targets(span), derivative)
    if not loss.is_classification:
        return curvatures * weights
    # A confident mistake has a derivative but no curvature, and a step would take it far beyond the margin.
    floor = derivative.abs().mul_(_CURVATURE_OF_A_MISTAKE).clamp_(max=loss.smoothness)
    return floor.clamp_(min=curvatures).mul_(weights)


def _first_floor(source: Source, span: slice, curvatures: Tensor) -> Tensor:
    weights, loss = source.sample_weight(span), source.loss
    is_bounded = loss.smoothness < math.inf and not loss.couples_outputs
    return _FIRST_FLOOR * weights * (loss.smoothness if is_bounded else curvatures.sum(0) / weights.sum())


def _take_from_first_rank(memory: SteeredMemory, group: dist.ProcessGroup) -> None:
    """Each rank has done the same line search, but rounding that differs would let their models drift apart."""
    source = dist.get_global_rank(group, 0)
    numbers = [memory.trust, memory.ceiling, memory.steepest, memory.first_value, memory.drift]
    dist.broadcast_object_list(numbers, source, group)
    memory.trust, memory.ceiling, memory.steepest, memory.first_value, memory.drift = numbers
    for value in vars(memory).values():
        if isinstance(value, Tensor) and value is not memory.residue_norms:
            shared = value.to(device_for(value, group)).contiguous()
            dist.broadcast(shared, source, group)
            value.copy_(shared)
