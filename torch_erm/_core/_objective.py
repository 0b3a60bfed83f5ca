"""A problem as the methods see it: data, a loss and a penalty, each of which answers for itself."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Examples
from torch_erm_kernels.interface import Array

from .._support import _arrays
from .._support._arrays import Values
from ..data._blocks import spans_of
from ..data._operator import Operator
from ..data._ranks import Ranks
from ..data._targets import Targets
from ..losses._base import Loss, has_log_link, is_compiled, kernel_form
from ._penalties import Penalty
from ._terms import AdjustedTerms, Terms
from ._whitening import Whitening

_TARGETS_AT_A_TIME = 1 << 20
# The fields' names in a problem that release 0.2.0 has pickled.
_RENAMED = {"mass_tensor": "sample_weight_tensor", "host_mass": "host_sample_weight"}


class Start(NamedTuple):
    """A weight (features × outputs) and a bias to go on from."""

    weight: Values
    bias: Values


class Trial(NamedTuple):
    """The data term at some predictions."""

    predictions: Values
    derivative: Values
    loss: float


class Iterate(NamedTuple):
    """A weight (features × outputs) and a bias, with a method's own idea of the objective there."""

    weight: Values
    bias: Values
    objective: float


class Point(NamedTuple):
    """The objective at a weight and a bias, with each example's predictions and loss derivatives."""

    weight: Values
    bias: Values
    predictions: Values
    derivative: Values
    objective: float


class Summary(NamedTuple):
    """The objective at a weight and a bias, where the examples' predictions were never all at hand.

    Attributes:
        part_of_scores: How much of the objective the predictions' spread accounts for.
        gradient: Returns the data term's, which may cost a pass.
        rounding: A bound on the objective's rounding, beyond what every gap allows for.
    """

    weight: Values
    bias: Values
    objective: float
    mean_square_prediction: float
    mean_square_derivative: float
    part_of_scores: float
    gradient: Callable[[], Values]
    rounding: float = 0.0


# Either has been worked out from the data.
Evaluation: TypeAlias = Point | Summary


@dataclass(frozen=True, eq=False)
class Objective:
    """``Σ_j sample_weight[j] loss(x_j w + b, targets[j]) + penalty(w)``, on the kind of arrays that ``data`` takes.

    Attributes:
        coded_targets, sample_weight_tensor: This rank's, on the data's device. The weights of all ranks sum to 1.
        host_sample_weight: The sample weights on the host, where sampling is planned.
        target_size: The largest target in size, or 0 for classes.
        chunk_bytes: The memory that a pass in chunks of rows may take, or 0 if whole arrays are used.
        offset: Added to the predictions as ``terms`` takes them, and so unknown to the kernels' own steps. It has a
            row for each example, and one column or one for each output.
    """

    data: Operator
    coded_targets: Targets
    sample_weight_tensor: Tensor
    host_sample_weight: Array
    loss: Loss
    penalty: Penalty
    fit_intercept: bool
    is_weighted: bool
    target_size: float
    chunk_bytes: float = 0.0
    offset: Tensor | None = None

    def replace(self, **changes: Any) -> Objective:
        if not changes.keys() <= {"penalty", "chunk_bytes"}:
            return dataclasses.replace(self, **changes)
        # What has been worked out from the data carries over, as along a path.
        changed = object.__new__(Objective)
        vars(changed).update(vars(self), **changes)
        return changed

    def with_targets(self, table: Tensor) -> Objective:
        return self.replace(coded_targets=Targets.of_table(table))

    def of_output(self, output: int) -> Objective:
        own, offset = slice(output, output + 1), self.offset
        table = self.coded_targets.column(output)
        offset = offset if offset is None or offset.shape[1] == 1 else offset[:, own].contiguous()
        return self.replace(coded_targets=Targets.of_table(table), offset=offset)

    def with_sample_weights(self, sample_weight: Array) -> Objective:
        """Weigh this rank's examples by these, which are scaled to sum to 1 over all ranks."""
        sample_weight = sample_weight / self.ranks.sum(float(sample_weight.sum()))
        return self.replace(
            host_sample_weight=sample_weight,
            sample_weight_tensor=torch.from_numpy(sample_weight).to(self.sample_weight_tensor),
            is_weighted=True,
        )

    def on(self, backend_name: str) -> Objective:
        data = self.data
        if backend_name == data.backend_name:
            return self
        return self.replace(data=Operator.of(data.stored, data.squared_norms, data.ranks, backend_name))

    def on_the_host(self) -> Objective:
        data, coded = self.data, self.coded_targets
        return self.replace(
            data=Operator.of(data.stored.to("cpu"), data.squared_norms, data.ranks),
            coded_targets=dataclasses.replace(coded, stored=coded.stored.cpu(), dtype=torch.float64),
            sample_weight_tensor=torch.from_numpy(self.host_sample_weight),
            offset=None if self.offset is None else self.offset.cpu().double(),
        )

    def __getstate__(self) -> dict[str, Any]:
        # What is cached is mostly views, which a pickle would turn into copies.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({_RENAMED.get(name, name): value for name, value in state.items() if name != "room"})

    @property
    def ranks(self) -> Ranks:
        return self.data.ranks

    @property
    def num_examples(self) -> int:
        """Those of this rank."""
        return len(self.host_sample_weight)

    @property
    def num_outputs(self) -> int:
        return self.coded_targets.num_outputs

    @property
    def target_tensor(self) -> Tensor:
        return self.coded_targets.table

    @property
    def has_compiled_steps(self) -> bool:
        """Whether ``examples`` tells a kernel all about the data term."""
        return is_compiled(self.loss) and self.offset is None

    @property
    def is_least_squares(self) -> bool:
        return self.loss.has_constant_curvature and self.loss.smoothness == 1

    @property
    def has_free_weights(self) -> bool:
        """Whether a convex problem has weights that no penalty holds, whose dual values have to be projected."""
        return self.loss.is_convex and not self.penalty.is_coercive

    @functools.cached_property
    def epsilon(self) -> float:
        return 2.0**-52 if self.sample_weight_tensor.element_size() == 8 else 2.0**-23

    @functools.cached_property
    def floor(self) -> float:
        """A number that the objective is never below."""
        return self.loss.least_value * self.num_outputs

    @functools.cached_property
    def sample_weight(self) -> Values:
        return self.sample_weight_tensor.numpy() if self.data.on_host else self.sample_weight_tensor

    @functools.cached_property
    def targets(self) -> Values:
        return self.own(self.target_tensor)

    @functools.cached_property
    def examples(self) -> Examples:
        """The data term as the kernels take it."""
        return Examples(self.data.matrix, self.target_tensor, self.sample_weight_tensor, kernel_form(self.loss))

    @functools.cached_property
    def terms(self) -> Terms:
        plain = Terms.of(self.examples, self.data)
        if self.offset is None and self.counted is None:
            return plain
        offset, counted = (None if each is None else self.own(each) for each in (self.offset, self.counted))
        return AdjustedTerms(plain, offset, counted)

    @functools.cached_property
    def counted(self) -> Tensor | None:
        """A column with 0 for the examples of weight 0 and 1 for the others, if the loss could overflow on the former.

        Their predictions are multiplied by it, as an infinite loss times a weight of 0 would be NaN.
        """
        can_overflow = self.loss.smoothness == math.inf and not self.loss.needs_smoothing
        if not (can_overflow and self.is_weighted) or self.host_sample_weight.all():
            return None
        return (self.sample_weight_tensor > 0).to(self.sample_weight_tensor.dtype)[:, None]

    @functools.cached_property
    def mean_squared_norm(self) -> float:
        return self.ranks.sum(float(np.einsum("j,j", self.host_sample_weight, self.data.squared_norms)))

    @functools.cached_property
    def column_squares(self) -> Values:
        """Each column's mean square."""
        return (
            self.own(self.gram.diagonal()[:-1].copy())
            if self.knows_gram
            else self.data.squares(self.sample_weight)[:-1]
        )

    @functools.cached_property
    def gram(self) -> Array:
        """``Σ_j sample_weight[j] a_j a_jᵀ``, on the host: least squares' Hessian, which shows any collinear columns."""
        return _arrays.to_host(self.data.gram(self.sample_weight)).astype(np.float64, copy=False)

    @property
    def knows_gram(self) -> bool:
        return "gram" in vars(self)

    def learn_gram(self, gram: Array) -> None:
        vars(self)["gram"] = gram

    @functools.cached_property
    def whitenings(self) -> dict[bytes, Whitening]:
        """Those of parts of ``gram``, by their rows."""
        return {}

    @property
    def column_means(self) -> Values:
        return self.own(self.data.chunked_transposed_times(self.sample_weight_tensor[:, None]))[:, 0]  # type: ignore[no-any-return]

    @functools.cached_property
    def dual_work(self) -> float:
        """The smoothness times the rows' ``weight ‖x‖²``, averaged over the stored entries. It needs no pass."""
        lengths = np.diff(self.data.host_indptr.numpy())
        own = _arrays.dot(lengths * self.host_sample_weight, self.data.squared_norms)
        return self.ranks.sum(own) * self.loss.smoothness / max(self.data.counts.entries, 1)

    def own(self, values: Values) -> Values:
        """Return a tensor or an array as the kind of array that the methods work on. It may share memory."""
        return _arrays.like(self.sample_weight, values)

    def own_start(self, start: Start) -> Start:
        return Start(_arrays.contiguous(self.own(start.weight)), _arrays.contiguous(self.own(start.bias)))

    def zeros(self, *shape: int) -> Values:
        return _arrays.zeros(self.sample_weight, *shape)

    def mean(self, values: Values) -> Values:
        """Return each output's mean over the examples."""
        return self.ranks.sum(_arrays.weighted_sum(self.sample_weight, values))

    def mean_product(self, left: Values, right: Values) -> float:
        return self.ranks.sum(_arrays.dot(left * self.sample_weight[:, None], right))

    def best_constant(self) -> Values:
        """Return the bias to start from."""
        if not self.fit_intercept:
            return self.zeros(self.num_outputs)
        constant = self.own(self.loss.best_constant(_arrays.as_tensor(_arrays.copy(self.mean_target))))
        if self.offset is None:
            return constant
        offset = self.own(self.offset)
        xp = _arrays.namespace(offset)
        return constant - (xp.log(self.mean(xp.exp(offset))) if has_log_link(self.loss) else self.mean(offset))

    def cold_start(self) -> Start:
        return Start(self.penalty.clipped(self.zeros(self.data.width, self.num_outputs)), self.best_constant())

    @functools.cached_property
    def residual_size(self) -> float:
        """The distance from a kink that counts as large: the margin's 1, or the targets' spread."""
        if self.loss.is_classification:
            return 1.0
        return float(self.mean(abs(self.targets - self.best_constant())).mean()) or self.target_size or 1.0

    @functools.cached_property
    def mean_target(self) -> Values:
        coded = self.coded_targets
        if coded.labels is not None:
            shares = np.bincount(_arrays.to_host(coded.labels), self.host_sample_weight, coded.num_outputs)
            return self.own(coded.of_others + (1 - coded.of_others) * self.ranks.sum(shares))
        if self.loss.is_classification and self.num_outputs == 1:
            return self.mean(self.targets)
        mean = self.zeros(self.num_outputs)
        # The second round makes it exact for constant targets, where only an objective of exactly 0 can be certified.
        for _ in range(2):
            spans = spans_of(self.num_examples, _TARGETS_AT_A_TIME // self.num_outputs)
            parts = (
                _arrays.weighted_sum(self.sample_weight[span], self.own(coded.rows(span, coded.dtype)) - mean)
                for span in spans
            )
            mean = mean + self.ranks.sum(sum(parts))
        return mean

    def predict(self, weight: Values, bias: Values, data: Operator | None = None) -> Values:
        """``data`` may be some of the columns, in which case ``weight`` is theirs."""
        predictions = (data or self.data).times(weight)
        if self.fit_intercept:
            predictions += bias
        return predictions

    def trial(self, predictions: Values) -> Trial:
        total, derivative = self.terms.evaluate(predictions)
        return Trial(predictions, derivative, self.ranks.sum(total))

    def evaluate(self, weight: Values, bias: Values, predictions: Values | None = None) -> Point:
        trial = self.trial(self.predict(weight, bias) if predictions is None else predictions)
        return Point(weight, bias, trial.predictions, trial.derivative, trial.loss + self.penalty.value(weight))

    def correlation(self, values: Values) -> Values:
        """Return ``Xᵀ(sample_weight * values)``."""
        return self.data.transposed_times(self.sample_weight[:, None] * values)

    def gradient(self, derivative: Values, data: Operator | None = None) -> Values:
        """Return the data term's gradient in the weight and, as the last row, in the bias; 0 if there is none."""
        gradient = (data or self.data).moments(self.sample_weight[:, None] * derivative)
        if not self.fit_intercept:
            gradient[-1] = 0
        return gradient

    def gradient_at(self, point: Evaluation) -> Values:
        return point.gradient() if isinstance(point, Summary) else self.gradient(point.derivative)

    def mean_square_derivative(self, point: Evaluation) -> float:
        if isinstance(point, Summary):
            return point.mean_square_derivative
        return self.mean_product(point.derivative, point.derivative)

    def mean_square_prediction(self, point: Evaluation) -> float:
        if isinstance(point, Summary):
            return point.mean_square_prediction
        return self.mean_product(point.predictions, point.predictions)

    def curvatures(self, predictions: Values, derivative: Values) -> Values:
        """Return the examples' weighted curvatures, with a row for each output, or one row if all outputs share it."""
        if self.loss.has_constant_curvature and self.loss.smoothness < math.inf:
            return self.sample_weight[None] * self.loss.smoothness  # type: ignore[no-any-return]
        return self.terms.curvatures(predictions, derivative)

    def conjugate_total(self, duals: Values) -> float:
        return self.ranks.sum(self.terms.conjugate_total(duals))
