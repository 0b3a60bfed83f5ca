"""Subsampled Newton-CG, which the plan takes for a softmax in chunks on the CPU.

Most classes hardly matter to any one example. So the gradient is exact, but the curvature comes from a sample of
(example, class) pairs. The step minimises that model by conjugate gradients, with Levenberg-Marquardt damping.

Source: Bollapragada, Byrd and Nocedal, "Exact and inexact subsampled Newton methods for optimization".
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.interface import Array

from ..._core._objective import Objective, Start
from ..._support import _arrays
from .._interface import Method
from ._base import ChunkedMethod, Pass
from ._block_jacobi import BlockJacobi, work_of_blocks
from ._class_metric import ClassMetric
from ._pair_model import PairModel
from ._pair_sample import Drawing, PairSample
from ._point_saga import PointSAGA, can_start_by_steps

# The pairs take at most this share of the memory, at this many numbers each.
_SHARE_OF_MEMORY = 1 / 2
_NUMBERS_FOR_A_PAIR = 14
# A pair costs as much as this many entries of a matrix product.
_PRICE_OF_A_PAIR = 4
# A row starts with this multiple of √classes pairs beside its label's, and gets more whenever noise spoils a step.
_FIRST_PAIRS = 0.4
_MORE_PAIRS = 1.4
# A probability of this much is always in the sample.
_CERTAIN = 0.25
# The threshold that gives so many pairs is found on a few rows.
_PILOT_ROWS = 256
_PILOT_ROUNDS = 12
# Leverages come from this many random directions, and get this share of their mean added.
_SKETCHES = 8
_LEAST_LEVERAGE = 0.2
# The model's slope is cut to this share, in at most so many sweeps.
_ACCURACY = 0.3
_MOST_SWEEPS = 40
# Fresh Hessians of the classes would need no more than these.
_FEW_SWEEPS = 4
# At zero weights, and from any other start.
_COLD_DAMPING = 1.0
_WARM_DAMPING = 0.02
# Below the first share of its promise a step was poor, and above the second good. The damping follows.
_POOR = 0.4
_GOOD = 0.7
_LESS_DAMPING = 0.25
_MORE_DAMPING = 2
# After a poor step, by the number of failures in a row.
_LEAST_DAMPINGS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
# In the objective's noise, a change that says nothing of a step.
_HIDDEN = 10
# The share of its fitted size that a class keeps, in case it has few pairs or none.
_KEPT = 0.05


class SubsampledNewton(ChunkedMethod):
    """Each pass gives the exact gradient and a sample of pairs, and the step minimises a ``PairModel`` of the two.

    A step fails when pairs outside the sample have grown. It is then worked out again, with more damping.
    """

    def __init__(self, objective: Objective, start: Start, tol: float, seed: int) -> None:
        super().__init__(objective, start, tol, seed)
        labels = objective.coded_targets.labels
        assert labels is not None
        self._labels = labels.numpy()
        self._pairs = _FIRST_PAIRS * math.sqrt(objective.num_outputs)
        self._damping = _WARM_DAMPING
        self._failures = 0
        self._fitted: ClassMetric | None = None
        self._blocks: BlockJacobi | None = None
        # In passes, the work that new Hessians of the classes would have saved.
        self._waste = 0.0
        self._leverages = np.ones(objective.num_examples)
        # Of the point, and of the latest pass.
        self._sample_here: PairSample | None = None
        self._drawn: PairSample

    def learn_from(self, earlier: Method) -> None:
        super().learn_from(earlier)
        if isinstance(earlier, SubsampledNewton) and earlier._reader.dtype == self._reader.dtype:
            # Their penalty is out of date, which costs a few sweeps, and so in time leads to new ones.
            self._blocks, earlier._blocks = earlier._blocks, None
            self._waste = earlier._waste
            self._leverages = earlier._leverages

    def _restart(self, x: Tensor, dtype: torch.dtype) -> None:
        super()._restart(x, dtype)
        self._sample_here = self._blocks = None

    def _first_pass(self, x: Tensor) -> Pass:
        if bool(x[:, :-1].any()):
            return self._read(x)
        if can_start_by_steps(self.objective):
            steps = PointSAGA(self.objective, x, self._fitted_metric(x, None), self._random())
            stepped = steps.run().to(x.dtype)
            self.passes += steps.epochs
            del steps
            of_constants = -float(
                np.einsum("j,j", self.objective.host_sample_weight, x[:, -1].log_softmax(0).numpy()[self._labels])
            )
            if (
                bool(stepped.isfinite().all())
                and (found := self._read(self._centred(stepped))).values[0] < of_constants
            ):
                return found
        self._damping = _COLD_DAMPING
        return self._read(x)

    def _iterate(self) -> None:
        here = self._here()
        step, promised = self._step()
        there = self._read(here.x + step)
        rise = float(there.values[0] - here.values[0])
        if max(abs(rise), -promised) <= _HIDDEN * self._noise(float(here.values[0])):
            # Rounding hides the change in the objective, but the gradients still show it.
            promised = _arrays.dot(here.gradient, step) / 2
            rise = promised + _arrays.dot(there.gradient, step) / 2
        self._adapt(rise / promised if promised < 0 else -1.0)
        if rise < 0:
            self._pass_here, self._sample_here = there, self._drawn

    def _step(self) -> tuple[Tensor, float]:
        """Return the model's minimiser, and the rise in the objective that it promises."""
        objective, sample = self.objective, self._sample_here or self._drawn
        self._sample_here = sample
        model = PairModel(self._reader, sample, self._here().gradient)
        work = work_of_blocks(objective, sample)
        if self._waste > work:
            # The old ones go first, to make room.
            self._blocks = None
            self._blocks = BlockJacobi(objective, sample, model.curvatures())
            self.passes += work
            self._waste = 0.0
        metric = self._blocks or self._following(sample, model.curvatures())
        pairs = objective.ranks.sum(float(len(sample.classes))) / objective.data.counts.rows
        price = _PRICE_OF_A_PAIR * pairs / objective.num_outputs
        # The sweeps end once they have wasted what new blocks would cost.
        sweeps = min(_FEW_SWEEPS + 1 + (work - self._waste) / (price or 1.0), _MOST_SWEEPS)
        model.minimise(lambda slope: self._centred(metric.solve(slope)), self._damping, _ACCURACY, int(sweeps))
        self.passes += model.sweeps * price
        self._waste += max(model.sweeps - _FEW_SWEEPS, 0) * price
        return model.step, model.promised_rise()

    def _adapt(self, success: float) -> None:
        self._failures = self._failures + 1 if success <= 0 else 0
        if success > _GOOD:
            self._damping *= _LESS_DAMPING
        elif success < _POOR:
            self._damping = max(
                self._damping * _MORE_DAMPING**self._failures,
                _LEAST_DAMPINGS[min(self._failures, len(_LEAST_DAMPINGS) - 1)],
            )
        if 0 < success < _GOOD or self._failures > 1:
            self._pairs = min(self._pairs * _MORE_PAIRS, self.objective.num_outputs)

    def _read(self, x: Tensor) -> Pass:
        drawing = Drawing(self._labels, self._thresholds(x), len(x), self._random())
        found = self._pass(x, drawing.visit)
        self._drawn = drawing.sample()
        return found

    def _thresholds(self, x: Tensor) -> Array:
        objective, reader = self.objective, self._reader
        n, importance = objective.num_examples, self._leverages * objective.host_sample_weight
        importance /= importance.mean() or 1.0
        affordable = _SHARE_OF_MEMORY * objective.chunk_bytes / (_NUMBERS_FOR_A_PAIR * x.element_size() * n) - 1
        wanted = max(min(self._pairs, affordable), 0.5)
        index = torch.arange(0, n, max(1, n // min(_PILOT_ROWS, reader.rows_at_a_time)), device=x.device)
        derivatives = reader.terms(index, reader.predictor(x)(objective.data.block(index, x.dtype)))[1]
        sizes = derivatives.nan_to_num_(0.0).clamp_(min=0).mul_(torch.from_numpy(importance).to(x)[index, None])
        level = float(sizes.sum()) / len(index) / wanted
        for _ in range(_PILOT_ROUNDS):
            level = float(sizes.clamp_(max=level).sum()) / len(index) / wanted
        certain = max(_CERTAIN, 1 / max(affordable, 1))
        with np.errstate(divide="ignore"):
            thresholds = np.where(importance > 0, (max(level, 1e-12) / importance).clip(1e-15, certain), np.inf)
        return thresholds.astype(x.numpy().dtype)

    def _following(self, sample: PairSample, curvatures: Array) -> ClassMetric:
        """Return the metric with the classes' sizes and means as they are now. The rest changes far more slowly."""
        fitted, moments = self._current_metric(), sample.moments(self._reader, curvatures)
        kept = fitted.sizes * (_KEPT * moments[:, -1].sum() / fitted.sizes.sum()).clamp(min=1e-6)
        sizes = moments[:, -1:] + kept
        metric = dataclasses.replace(fitted, sizes=sizes, means=(moments[:, :-1] + kept * fitted.means) / sizes)
        if fitted is not self._fitted:
            self._fitted = fitted
            self._leverages = self._sketched_leverages(metric)
        return metric

    def _sketched_leverages(self, metric: ClassMetric) -> Array:
        """Return how far a step is likely to move each row's predictions, squared."""
        noise = np.random.default_rng(self._seed).standard_normal((metric.means.shape[1], _SKETCHES))
        sketch = metric.sketch(torch.from_numpy(noise).to(metric.means))
        of_means, labels = metric.means @ sketch, torch.from_numpy(self._labels)
        parts = [
            (block.times(sketch) - of_means[labels[span]]).square_().sum(1) for span, block in self._reader.blocks()
        ]
        leverages = torch.cat(parts).double().nan_to_num_(0.0, 0.0).numpy()
        return leverages + (_LEAST_LEVERAGE * leverages.mean() or 1.0)  # type: ignore[no-any-return]
