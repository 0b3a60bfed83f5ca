"""The built-in losses, of a prediction ``z`` and a target ``y``. Class labels are coded as -1 and +1."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torch_erm_kernels import LossCode, LossSpec
from torch_erm_kernels.reference.losses import formulas

from . import _checks

__all__ = [
    "Cauchy",
    "Hinge",
    "Huber",
    "Logistic",
    "Loss",
    "Multinomial",
    "Sigmoid",
    "SmoothedHinge",
    "Squared",
    "SquaredHinge",
    "Tukey",
]


@dataclass(frozen=True)
class Loss:
    """What the solvers know of a loss. Its methods take tensors of examples × outputs, or vectors for one output."""

    name: ClassVar[str]
    is_classification: ClassVar[bool] = False
    is_convex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checks.real(field.name, getattr(self, field.name), positive=True))

    @property
    def smoothness(self) -> float:
        """The largest size of the second derivative: 1/γ."""
        return 1.0

    @property
    def _spec(self) -> LossSpec:
        return LossSpec(LossCode[self.name.upper()], *vars(self).values())

    def __call__(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return each example's loss, summed over its outputs. Autograd works through it."""
        return _per_example(formulas(self._spec).value(prediction, _matching(prediction, target)))

    def derivative(self, prediction: Tensor, target: Tensor) -> Tensor:
        return formulas(self._spec).derivative(prediction, _matching(prediction, target))

    def conjugate(self, slope: Tensor, target: Tensor) -> Tensor:
        """Return each example's ``sup_z slope * z - loss(z)``, infinite for a slope that the loss never has."""
        if not self.is_convex:
            raise ValueError(f"the {self.name} loss is not convex, so its conjugate says nothing about it.")
        loss, target = formulas(self._spec), _matching(slope, target)
        inside = loss.feasible(-slope, target)
        return _per_example(loss.conjugate(inside, target).masked_fill(~inside.isclose(-slope, 1e-6, 1e-7), math.inf))


def _matching(prediction: Tensor, target: Tensor) -> Tensor:
    if target.numel() != prediction.numel() or target.shape[:1] != prediction.shape[:1]:
        raise ValueError(f"target has shape {tuple(target.shape)}, but the prediction {tuple(prediction.shape)}.")
    return target.reshape(prediction.shape)


def _per_example(terms: Tensor) -> Tensor:
    return terms.sum(1) if terms.ndim == 2 else terms


@dataclass(frozen=True)
class Squared(Loss):
    """``(z - y)² / 2``."""

    name = "squared"


@dataclass(frozen=True)
class Huber(Loss):
    """``r² / 2`` for ``|r| <= delta`` and ``delta (|r| - delta / 2)`` beyond, where ``r = z - y``."""

    name = "huber"
    delta: float = 1.0


@dataclass(frozen=True)
class Logistic(Loss):
    """``log(1 + exp(-y z))``."""

    name = "logistic"
    is_classification = True
    smoothness = 0.25


@dataclass(frozen=True)
class Multinomial(Loss):
    """``log(sum(exp(z))) - z[class]``, with one output for each class. Its targets are one-hot."""

    name = "multinomial"
    is_classification = True
    smoothness = 0.5


@dataclass(frozen=True)
class Hinge(Loss):
    """``max(0, 1 - y z)``."""

    name = "hinge"
    is_classification = True
    smoothness = math.inf


@dataclass(frozen=True)
class SquaredHinge(Loss):
    """``max(0, 1 - y z)² / 2``."""

    name = "squared_hinge"
    is_classification = True


@dataclass(frozen=True)
class SmoothedHinge(Loss):
    """``m² / (2 gamma)`` for ``m <= gamma`` and ``m - gamma / 2`` beyond, where ``m = max(0, 1 - y z)``."""

    name = "smoothed_hinge"
    is_classification = True
    gamma: float = 1.0

    @property
    def smoothness(self) -> float:
        return 1 / self.gamma


@dataclass(frozen=True)
class Sigmoid(Loss):
    """``1 / (1 + exp(y z))``. Not convex."""

    name = "sigmoid"
    is_classification = True
    is_convex = False
    smoothness = 1 / (6 * math.sqrt(3))


@dataclass(frozen=True)
class Cauchy(Loss):
    """``(scale² / 2) log(1 + (r / scale)²)``, where ``r = z - y``. Not convex."""

    name = "cauchy"
    is_convex = False
    scale: float = 1.0


@dataclass(frozen=True)
class Tukey(Loss):
    """``(scale² / 6) (1 - max(0, 1 - (r / scale)²)³)``, where ``r = z - y``. Not convex."""

    name = "tukey"
    is_convex = False
    scale: float = 4.685


_BY_NAME = {loss.name: loss for loss in Loss.__subclasses__()}


def _resolve(loss: str | Loss) -> Loss:
    if isinstance(loss, Loss) and type(loss) in _BY_NAME.values():
        return loss
    if not isinstance(loss, str):
        raise TypeError(
            f"loss must be a name or an object from torch_erm.losses, got {loss!r}. "
            "A loss written in torch works through DFSDCA.track and BlockCoordinateDescent."
        )
    _checks.choice("loss", loss, _BY_NAME)
    return _BY_NAME[loss]()


def _l2_from_cost(loss: Loss, cost: float, num_examples: float) -> float:
    """Return the l2 that gives the model of LIBLINEAR's C. Its squared losses lack our factor of one half."""
    halved = loss.name in ("squared", "squared_hinge")
    return 1 / (_checks.real("C", cost, positive=True) * num_examples * (2 if halved else 1))
