"""The objective near a point: its exact gradient, plus what a sample of pairs adds to their own tangent."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.cpu import pairs
from torch_erm_kernels.cpu.threads import in_threads
from torch_erm_kernels.interface import Array

from ..._core._chunks import ChunkReader
from ..._support import _arrays
from .._line_search import Probe, wolfe_search
from ._class_metric import CURVATURE_OF_A_MISTAKE
from ._pair_sample import PairSample

_WORK_FOR_A_PAIR = 1
# A row's largest logit starts near 0. Within this of 0, no probability is a denormal number.
_FURTHEST = 30


class PairModel:
    """Unlike a quadratic, it knows that a probability cannot pass 1, and that a small one can grow.

    It is minimised by conjugate gradients, with ``damping`` times the metric added.

    Attributes:
        step: How far that has moved from the point.
        sweeps: How often it has read the pairs' rows, there and back.
    """

    def __init__(self, reader: ChunkReader, sample: PairSample, gradient: Tensor) -> None:
        self.step = torch.zeros_like(gradient)
        self.sweeps = 0
        self._reader = reader
        self._sample = sample
        self._gradient = gradient
        self._sample_weight = reader.objective.host_sample_weight
        self._logits = sample.logits.copy()
        self._chances, self._residues = np.empty_like(self._logits), np.zeros_like(self._logits)
        self._first = self._residues
        self._move_chances(self._logits, 0.0)
        self._first = self._chances.copy()
        self._residues[:] = 0

    def curvatures(self) -> Array:
        """Return each pair's, times its sample weight."""
        offsets, curvatures = self._sample.offsets, self._first * (1 - self._first)
        of_labels = offsets[:-1][offsets[:-1] < offsets[1:]]
        curvatures[of_labels] = np.maximum(curvatures[of_labels], CURVATURE_OF_A_MISTAKE * (1 - self._first[of_labels]))
        curvatures *= np.repeat(self._sample_weight.astype(curvatures.dtype), np.diff(offsets))
        return curvatures  # type: ignore[no-any-return]

    def minimise(self, divide: Callable[[Tensor], Tensor], damping: float, share: float, most_sweeps: int) -> None:
        """Go on until the slope, as ``divide`` measures it, is down to ``share`` of the first."""
        ridge = self._reader.objective.penalty.strong_convexity
        # Of the model's quadratic part, and of all of it.
        quadratic = self._gradient.clone()
        slope = self._gradient
        divided = divide(slope)
        first = size = _arrays.dot(slope, divided)
        # The direction, and the metric's product with it.
        direction, image = -divided, -slope
        while self.sweeps < most_sweeps:
            curved = damping * image
            curved[:, :-1].add_(direction[:, :-1], alpha=ridge)
            length = self._search(direction, _arrays.dot(slope, direction), *_dots(direction, quadratic, curved))
            if not length:
                return
            self.step.add_(direction, alpha=length)
            quadratic.add_(curved, alpha=length)
            before, slope = slope, self._moments(self._residues).add_(quadratic)
            divided = divide(slope)
            new_size, overlap = _dots(divided, slope, before)
            if not new_size > share**2 * first:
                return
            momentum = max(new_size - overlap, 0) / size
            direction = direction.mul_(momentum).sub_(divided)
            image = image.mul_(momentum).sub_(slope)
            size = new_size

    def promised_rise(self) -> float:
        objective, weight = self._reader.objective, self.step[:, :-1].contiguous()
        excess = objective.ranks.sum(sum(self._by_rows(pairs.excess, self._first, self._chances, self._sample_weight)))
        ridge = objective.penalty.strong_convexity
        return float(excess) + _arrays.dot(self._gradient, self.step) + ridge * _arrays.dot(weight, weight) / 2

    def _moments(self, coefficients: Array) -> Tensor:
        moments = self._sample.moments(self._reader, coefficients)
        moments[:, -1] *= self._reader.objective.fit_intercept
        return moments

    def _search(self, direction: Tensor, first_slope: float, linear: float, quadratic: float) -> float:
        """Move the pairs along ``direction`` to where the model is nearly flat, and return how far."""
        ranks, change = self._reader.objective.ranks, self._sample.times(self._reader, direction)
        self.sweeps += 1
        curvature = quadratic + ranks.sum(
            float(sum(self._by_rows(pairs.curvature_along, self._chances, change, self._sample_weight)))
        )
        if not (first_slope < 0 < curvature < math.inf):
            return 0.0
        unit, tried = -first_slope / curvature, []

        def probe_at(multiple: float) -> Probe[None]:
            tried.append(length := multiple * unit)
            self._move_chances(change, length)
            of_pairs = ranks.sum(_arrays.dot(*map(torch.from_numpy, (self._residues, change))))
            slope = linear + length * quadratic + of_pairs
            # The model's value would cost a logarithm for each pair. The trapezoidal rule stands in.
            return Probe(multiple, length * (first_slope + slope) / 2, unit * slope, None)

        best = wolfe_search(probe_at, unit * first_slope, noise=0.0)
        length = 0.0 if best is None else best.length * unit
        if length != tried[-1]:
            self._move_chances(change, length)
        torch.from_numpy(self._logits).add_(torch.from_numpy(change), alpha=length)
        return length

    def _move_chances(self, change: Array, length: float) -> None:
        logits, change_of_logits, odds = map(torch.from_numpy, (self._logits, change, self._chances))
        torch.add(logits, change_of_logits, alpha=length, out=odds).clamp_(-_FURTHEST, _FURTHEST).exp_()
        self._by_rows(pairs.normalise, self._chances, self._first, self._sample_weight, self._residues)

    def _by_rows(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        task = functools.partial(kernel, self._sample.offsets, *arguments)
        return in_threads(task, len(self._sample_weight), _WORK_FOR_A_PAIR * len(self._logits))


def _dots(vector: Tensor, *others: Tensor) -> list[float]:
    return [_arrays.dot(vector, other) for other in others]
