"""What the methods that read the rows in chunks share: a pass, the metric, the precision and the certificate."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels.interface import Array

from ..._certificate._chunked import certify_in_chunks
from ..._certificate._duality import Certificate, is_certifiable
from ..._core._chunks import ChunkReader, as_rows_of_outputs, is_softmax
from ..._core._objective import Iterate, Objective, Start
from ..._support import _arrays
from .._interface import Estimate, Method, Progress, Status
from .._stall import StallDetector
from ._class_metric import ClassMetric, Curvatures, fit_metric, has_basis, work_of_a_fit

# In roundings, how well a pass knows the objective.
_NOISE = 4
# The first metric is from this many rows for each feature or output. Each later one has this multiple of the last.
_ROWS_FOR_A_FEATURE = 8
_ROWS_FOR_AN_OUTPUT = 20
_GROWTH = 2
# Where one metric lasts, all rows are taken if that costs no more than so many passes.
_CHEAP_FIT = 3
# Beside its loss, up to 1, what a classifier's example counts for in that sample.
_EASY = 0.02
# The work since the last metric has to be as much as the next one's, and this share of all work so far.
_SHARE_OF_WORK = 1 / 2
# Stalls are found so much sooner than a solve would give up.
_HASTE = 1.5
# A method that has made this many passes has met data that it does not suit.
_MOST_PASSES = 3000
# With an intercept, a certificate tends to find a gap of about this multiple of the estimate.
_FIRST_SURPRISE = 1.5


class Pass(NamedTuple):
    """What a pass finds at ``x``.

    Attributes:
        values: The objective of each group of outputs that share nothing with the others.
        gradient: Of the loss and the penalty's quadratic term.
        losses: Each example's.
    """

    x: Tensor
    values: Array
    gradient: Tensor
    losses: Tensor


class ChunkedMethod(Method):
    """Works on ``x``, outputs × (features + 1), in the data's precision until that stalls, and then in float64."""

    # A certificate costs several iterations.
    first_interim_certificate = 64

    def __init__(self, objective: Objective, start: Start, tol: float, seed: int) -> None:
        super().__init__(objective)
        self._status = Status.GOING
        self.iterations = 0
        self._tol = tol
        self._seed = seed
        self._reader = ChunkReader(objective, objective.data.dtype)
        self._start = as_rows_of_outputs(*start, self._reader.dtype)
        self._groups = 1 if objective.loss.couples_outputs else objective.num_outputs
        self._ridge = objective.penalty.strong_convexity
        self._pass_here: Pass | None = None
        self._metric: ClassMetric | None = None
        self._is_metric_final = False
        # In passes: the work on a path's earlier penalties, and all work up to the last metric.
        self._earlier_work = self._work_at_fit = 0.0
        self._rows = float(max(_ROWS_FOR_A_FEATURE * objective.data.width, _ROWS_FOR_AN_OUTPUT * objective.num_outputs))
        self._stall = StallDetector(_HASTE)
        self._gap: float | None = None
        self._certified_bias: Tensor | None = None
        # How much larger than their estimates the certificates have found the gaps.
        self._surprise = _FIRST_SURPRISE if objective.fit_intercept else 1.0

    def advance(self) -> None:
        self._iterate()
        self.iterations += 1
        self._gap = self._certified_bias = None
        precise = self.objective.sample_weight_tensor.dtype
        is_stalled = self._stall.note(self._value(), self._estimated_gap(), self._noise(self._value()))
        if is_stalled and self._reader.dtype != precise:
            self._restart(self._here().x, precise)
        elif is_stalled or self.passes > _MOST_PASSES:
            self._status = Status.STALLED if is_stalled else Status.SLOW

    def status(self, progress: Progress) -> Status:
        return self._status

    def estimate(self) -> Estimate:
        x, value = self._here().x, self._value()
        point = Iterate(x[:, :-1].T, x[:, -1], value + self._noise(value))
        return Estimate(point, -math.inf, self._surprise * self._estimated_gap())

    def certify(self, estimate: Estimate) -> Certificate:
        if self._certified_bias is None:
            self._certified_bias = self._rescaled_bias()
        certificate = certify_in_chunks(self.objective, estimate.point.weight, self._certified_bias)
        value = certificate.point.objective
        if is_certifiable(self.objective) and 0 < estimate.gap <= self._tol * abs(value):
            self._surprise *= min(max(certificate.excess / estimate.gap, 1), 10)
        return certificate

    def learn_from(self, earlier: Method) -> None:
        if isinstance(earlier, ChunkedMethod) and earlier._metric and earlier._reader.dtype == self._reader.dtype:
            self._metric = dataclasses.replace(earlier._metric, ridge=self._ridge)
            self._is_metric_final = earlier._is_metric_final
            self._rows = earlier._rows
            self._earlier_work = earlier._earlier_work + earlier.passes
            self._work_at_fit = earlier._work_at_fit

    def state_dict(self) -> dict[str, Any]:
        return {"x": self._here().x.T.contiguous(), "iterations": self.iterations, "bias": self._certified_bias}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["x"].shape != self._start.T.shape:
            raise ValueError(f"the method's state must have x of shape {tuple(self._start.T.shape)}.")
        dtype = torch.promote_types(state["x"].dtype, self._reader.dtype)
        self._restart(state["x"].T.contiguous().to(self._start.device), dtype)
        self.iterations = state["iterations"]
        if (bias := state.get("bias")) is not None:
            self._certified_bias = bias.to(self._start).reshape(len(self._start))

    def _iterate(self) -> None:
        raise NotImplementedError

    def _rescaled_bias(self) -> Tensor:
        """A step of iterative scaling never raises a softmax's loss, and leaves a certificate far less to balance."""
        here, objective = self._here(), self.objective
        if not (objective.fit_intercept and is_softmax(objective)):
            return here.x[:, -1]
        excess = here.gradient[:, -1] / _arrays.as_tensor(objective.mean_target).to(here.x)
        return here.x[:, -1] - excess.log1p_().nan_to_num_(0.0, 0.0, 0.0)

    def _restart(self, x: Tensor, dtype: torch.dtype) -> None:
        self._reader = ChunkReader(self.objective, dtype)
        self._start = x.to(dtype)
        self._pass_here = self._metric = self._gap = None
        self._stall = StallDetector(_HASTE)

    def _here(self) -> Pass:
        if self._pass_here is None:
            self._pass_here = self._first_pass(self._start)
        return self._pass_here

    def _first_pass(self, x: Tensor) -> Pass:
        return self._read(x)

    def _value(self) -> float:
        return float(self._here().values.sum())

    def _noise(self, values: Any) -> Any:
        """Return how much of a change in these objectives may be rounding."""
        size = abs(values)
        return _NOISE * torch.finfo(self._reader.dtype).eps * (size + size**0.5 * self.objective.target_size / 8)

    def _read(self, x: Tensor) -> Pass:
        return self._pass(x, None)

    def _pass(self, x: Tensor, visit: Callable[[slice, Tensor, Tensor], None] | None) -> Pass:
        """``visit`` sees each block's losses and derivatives."""
        objective, reader, sample_weight = self.objective, self._reader, self.objective.sample_weight_tensor
        predict, total = reader.predictor(x), torch.zeros_like(x)
        values, losses = self._penalties(x) / objective.ranks.size, []
        for span, block in reader.blocks():
            terms, derivative = reader.terms(span, predict(block))
            if visit is not None:
                visit(span, terms, derivative)
            values.addmv_(terms.T.to(sample_weight.dtype), sample_weight[span])
            losses.append(terms[:, 0] if terms.shape[1] == 1 else terms.sum(1))
            reader.add_moments(total, span, block, derivative)
        gradient = reader.completed(total)
        gradient[:, :-1].add_(x[:, :-1], alpha=self._ridge)
        self.passes += 1
        on_host = _arrays.to_host(objective.ranks.sum(values)).astype(np.float64)
        return Pass(x, np.where(np.isnan(on_host), np.inf, on_host), gradient, torch.cat(losses))

    def _move(self, by_group: Array, there: Pass) -> None:
        here = self._here()
        if by_group.all():
            self._pass_here = there
        elif by_group.any():
            x, gradient = where(by_group, there.x, here.x), where(by_group, there.gradient, here.gradient)
            self._pass_here = here._replace(
                x=x, gradient=gradient, values=np.where(by_group, there.values, here.values)
            )

    def _penalties(self, x: Tensor) -> Tensor:
        """Return each group's, in full precision."""
        norms: Tensor = torch.linalg.vector_norm(x[:, :-1], dim=1, dtype=self.objective.sample_weight_tensor.dtype)
        return norms.square_().view(self._groups, -1).sum(1).mul_(self._ridge / 2)

    def _estimated_gap(self) -> float:
        if self._gap is None:
            self._gap = self._gap_from_gradient()
        return self._gap

    def _gap_from_gradient(self) -> float:
        if not self._ridge:
            return math.inf
        gradient, metric = self._here().gradient, self._metric
        if metric is None or not self.objective.fit_intercept:
            return float(torch.linalg.vector_norm(gradient)) ** 2 / (2 * self._ridge)
        # Balancing the dual values is like a step in the bias, which moves the weights' slopes too.
        of_weight = torch.linalg.vector_norm(torch.addcmul(gradient[:, :-1], metric.means, gradient[:, -1:], value=-1))
        return float((gradient[:, -1:].square() / metric.sizes).sum().addcmul_(of_weight, of_weight / self._ridge)) / 2

    def _current_metric(self) -> ClassMetric:
        """Fit a new metric once the work since the last one has paid for it."""
        objective, work = self.objective, self._earlier_work + self.passes
        is_paid = work - self._work_at_fit >= max(work_of_a_fit(objective, self._rows), _SHARE_OF_WORK * work)
        if self._metric is None or (is_paid and not self._is_metric_final):
            self._metric = self._fitted_metric(self._here().x, self._here().losses)
            self._is_metric_final = self._takes_all_rows() and objective.loss.has_constant_curvature
            self._rows *= _GROWTH
            self._work_at_fit = work
        return self._metric

    def _fitted_metric(self, x: Tensor, losses: Tensor | None) -> ClassMetric:
        sample = (None, self.objective.sample_weight_tensor) if self._takes_all_rows() else self._sample(losses)
        are_alike = self.passes <= 1 and x.is_cpu and not bool(x[:, :-1].any())
        return fit_metric(Curvatures(self._reader, x, *sample), x, are_alike=are_alike)

    def _takes_all_rows(self) -> bool:
        """A sample would miss a wide matrix's rare columns, and make a device wait."""
        objective = self.objective
        if not (has_basis(objective) and self._start.is_cpu) or self._rows >= objective.data.counts.rows:
            return True
        return objective.loss.has_constant_curvature and work_of_a_fit(objective, math.inf) <= _CHEAP_FIT

    def _sample(self, losses: Tensor | None) -> tuple[Tensor | None, Tensor]:
        """Return some rows, by their likely part in the Hessian, and the weights with which they stand for all."""
        objective, sample_weight = self.objective, self.objective.host_sample_weight
        scores = sample_weight * (objective.data.squared_norms + objective.mean_squared_norm + 1e-300)
        if losses is not None and objective.loss.is_classification:
            scores *= _arrays.to_host(losses).clip(max=1) + _EASY
        chances = np.minimum(scores * (self._rows / objective.ranks.sum(float(scores.sum()))), 1)
        if chances.sum() < 1:
            return None, objective.sample_weight_tensor
        index = np.flatnonzero(np.diff(np.floor(self._random().random() + chances.cumsum()), prepend=0))
        return torch.from_numpy(index), torch.from_numpy(sample_weight[index] / chances[index])

    def _random(self) -> np.random.Generator:
        return np.random.default_rng([self._seed, self.objective.ranks.rank, int(self.passes)])

    def _centred(self, vector: Tensor) -> Tensor:
        # A shift that all classes share changes no probability, so only the penalty would ever undo it.
        return vector.sub_(vector.mean(-2, keepdim=True)) if self.objective.loss.couples_outputs else vector


def where(by_group: Array, chosen: Tensor, other: Tensor) -> Tensor:
    mask, groups = _arrays.upload(by_group[:, None], chosen), len(by_group)
    return torch.where(mask, chosen.view(groups, -1), other.view(groups, -1)).view_as(chosen)
