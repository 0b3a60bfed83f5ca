"""The built-in losses, of a prediction ``z`` and a target ``y``. Class labels are coded as -1 and +1."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_erm_kernels import LossCode, LossSpec
from torch_erm_kernels.reference.losses import Formulas, formulas

from .._support import _checks
from . import _base
from ._base import Loss

__all__ = [
    "Cauchy",
    "Hinge",
    "Huber",
    "Logistic",
    "Loss",
    "Multinomial",
    "Poisson",
    "Quantile",
    "Sigmoid",
    "SmoothedHinge",
    "Squared",
    "SquaredHinge",
    "Tukey",
]

# Keeps the best constant finite where a class is all but absent.
_LEAST_SHARE = 1e-12


@dataclass(frozen=True)
class _Compiled(Loss):
    """A loss whose formulas every back end has. Its fields are its parameters."""

    is_convex = True
    least_value = 0.0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checks.real(field.name, getattr(self, field.name), positive=True))

    @property
    def smoothness(self) -> float:
        return 1.0

    @property
    def _parameters(self) -> tuple[float, ...]:
        return tuple(vars(self).values())[:1]

    def value(self, prediction: Tensor, target: Tensor) -> Tensor:
        return self._formulas().value(prediction, target)

    def derivative(self, prediction: Tensor, target: Tensor) -> Tensor:
        return self._formulas().derivative(prediction, _base.matching(prediction, target))

    def conjugate(self, slope: Tensor, target: Tensor) -> Tensor:
        if not self.is_convex:
            raise ValueError(f"the {self.name} loss is not convex, so its conjugate says nothing about it.")
        loss, target = self._formulas(), _base.matching(slope, target)
        inside = loss.feasible(-slope, target)
        terms = loss.conjugate(inside, target).masked_fill(~inside.isclose(-slope, 1e-6, 1e-7), math.inf)
        return _base.per_example(terms)

    def best_constant(self, mean_target: Tensor) -> Tensor:
        return torch.zeros_like(mean_target) if self.is_classification else mean_target

    def _formulas(self) -> Formulas:
        # A subclass with a value of its own has no code, but may still call this one's.
        code = next(code for kind in type(self).__mro__ if (code := vars(kind).get("_code")) is not None)
        return formulas(LossSpec(code, *self._parameters))


@dataclass(frozen=True)
class Squared(_Compiled):
    """``(z - y)² / 2``."""

    name = "squared"
    _code = LossCode.SQUARED
    _depends_on_residual = True
    _cost_factor = 2.0
    has_constant_curvature = True


@dataclass(frozen=True)
class Huber(_Compiled):
    """``r² / 2`` for ``|r| <= delta`` and ``delta (|r| - delta / 2)`` beyond, where ``r = z - y``."""

    name = "huber"
    _code = LossCode.HUBER
    _depends_on_residual = True
    delta: float = 1.0


@dataclass(frozen=True)
class Quantile(_Compiled):
    """``quantile r`` for ``r >= 0`` and ``(quantile - 1) r`` below, where ``r = y - z``. By default, the median's."""

    name = "quantile"
    _code = LossCode.QUANTILE
    _depends_on_residual = True
    needs_smoothing = True
    smoothness = math.inf
    quantile: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.quantile >= 1:
            raise ValueError(f"quantile must be above 0 and below 1, got {self.quantile}.")

    def _smoothed(self, gamma: float) -> Loss:
        return _SmoothedQuantile(self.quantile, gamma)


@dataclass(frozen=True)
class _SmoothedQuantile(Loss):
    quantile: float
    gamma: float

    def value(self, prediction: Tensor, target: Tensor) -> Tensor:
        slope = self.derivative(prediction, target)
        return slope * (prediction - target - self.gamma / 2 * slope)

    def derivative(self, prediction: Tensor, target: Tensor) -> Tensor:
        return ((prediction - target) / self.gamma).clamp(-self.quantile, 1 - self.quantile)


@dataclass(frozen=True)
class Poisson(_Compiled):
    """``exp(z) - y z + y log(y) - y``, half the deviance, for counts or rates ``y``. The model predicts ``exp(z)``."""

    name = "poisson"
    _code = LossCode.POISSON
    _has_log_link = True
    _vanishes_at_infinity = True
    smoothness = math.inf

    def best_constant(self, mean_target: Tensor) -> Tensor:
        return mean_target.clamp(min=torch.finfo(mean_target.dtype).tiny).log()


@dataclass(frozen=True)
class Logistic(_Compiled):
    """``log(1 + exp(-y z))``."""

    name = "logistic"
    _code = LossCode.LOGISTIC
    _vanishes_at_infinity = True
    is_classification = True
    smoothness = 0.25

    def best_constant(self, mean_target: Tensor) -> Tensor:
        return 2 * mean_target.clamp(_LEAST_SHARE - 1, 1 - _LEAST_SHARE).atanh()


@dataclass(frozen=True)
class Multinomial(_Compiled):
    """``log(sum(exp(z))) - z[class]``, with one output for each class. Its targets are one-hot."""

    name = "multinomial"
    _code = LossCode.MULTINOMIAL
    _ignores_common_shift = True
    _vanishes_at_infinity = True
    is_classification = True
    couples_outputs = True
    smoothness = 0.5

    def best_constant(self, mean_target: Tensor) -> Tensor:
        logits = mean_target.clamp(min=_LEAST_SHARE).log()
        return logits - logits.mean()


@dataclass(frozen=True)
class Hinge(_Compiled):
    """``max(0, 1 - y z)``."""

    name = "hinge"
    _code = LossCode.HINGE
    is_classification = True
    needs_smoothing = True
    smoothness = math.inf

    def _smoothed(self, gamma: float) -> Loss:
        return SmoothedHinge(gamma)


@dataclass(frozen=True)
class SquaredHinge(_Compiled):
    """``max(0, 1 - y z)² / 2``."""

    name = "squared_hinge"
    _code = LossCode.SQUARED_HINGE
    _cost_factor = 2.0
    is_classification = True


@dataclass(frozen=True)
class SmoothedHinge(_Compiled):
    """``m² / (2 gamma)`` for ``m <= gamma`` and ``m - gamma / 2`` beyond, where ``m = max(0, 1 - y z)``."""

    name = "smoothed_hinge"
    _code = LossCode.SMOOTHED_HINGE
    is_classification = True
    gamma: float = 1.0

    @property
    def smoothness(self) -> float:
        return 1 / self.gamma


@dataclass(frozen=True)
class Sigmoid(_Compiled):
    """``1 / (1 + exp(y z))``. Not convex."""

    name = "sigmoid"
    _code = LossCode.SIGMOID
    is_classification = True
    is_convex = False
    smoothness = 1 / (6 * math.sqrt(3))


@dataclass(frozen=True)
class Cauchy(_Compiled):
    """``(scale² / 2) log(1 + (r / scale)²)``, where ``r = z - y``. Not convex."""

    name = "cauchy"
    _code = LossCode.CAUCHY
    _depends_on_residual = True
    is_convex = False
    scale: float = 1.0

    def _convex_stand_in(self) -> Loss:
        return Huber(self.scale / 4)


@dataclass(frozen=True)
class Tukey(_Compiled):
    """``(scale² / 6) (1 - max(0, 1 - (r / scale)²)³)``, where ``r = z - y``. Not convex."""

    name = "tukey"
    _code = LossCode.TUKEY
    _depends_on_residual = True
    is_convex = False
    scale: float = 4.685

    def _convex_stand_in(self) -> Loss:
        return Huber(self.scale / 4)


_BY_NAME = {loss.name: loss for loss in _Compiled.__subclasses__()}
