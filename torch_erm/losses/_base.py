"""What a loss is, and how one that is written in torch alone serves the solvers."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_erm_kernels import LossCode, LossSpec
from torch_erm_kernels.reference.losses import Formulas, formulas

# What is true of one formula, and so is not inherited by a class that has another.
_CLAIMS = (
    "derivative",
    "conjugate",
    "best_constant",
    "smoothness",
    "least_value",
    "has_constant_curvature",
    "needs_smoothing",
    "_code",
    "_ignores_common_shift",
    "_depends_on_residual",
    "_has_log_link",
    "_vanishes_at_infinity",
    "_cost_factor",
    "_smoothed",
    "_convex_stand_in",
)


class Loss:
    """A loss of a ``prediction`` z and a ``target`` y. A subclass needs only ``value``.

    Its methods take tensors of examples × outputs, or vectors for one output. The attributes are claims that the
    solvers rely on. By default nothing is claimed, so nothing is proved.

    Attributes:
        name: For messages and model files; by default the class's name.
        is_classification: Whether targets are class labels, coded as -1 and +1.
        is_convex: With ``l2 > 0``, a ``least_value`` or a ``conjugate``, this gives a gap. True by default for a class
            that has a ``conjugate``.
        least_value: A number that no value is below. If it is finite, the conjugate's domain holds 0.
        smoothness: A bound on the size of the second derivative, 1/γ. dfSDCA and coordinate descent need one; SDCA
            needs a ``conjugate`` too.
        has_constant_curvature: Whether the second derivative is always ``smoothness``, so that one Hessian serves.
        couples_outputs: Whether an output's term depends on the example's other outputs. Classes are then one-hot.
        needs_smoothing: Whether there is a kink, which second-order steps have to round off.
    """

    name: ClassVar[str] = "loss"
    is_classification: ClassVar[bool] = False
    is_convex: ClassVar[bool] = False
    least_value: float = -math.inf
    has_constant_curvature: ClassVar[bool] = False
    couples_outputs: ClassVar[bool] = False
    needs_smoothing: ClassVar[bool] = False
    # The number of its compiled formulas, which are a speed-up and no more.
    _code: ClassVar[LossCode | None] = None
    _ignores_common_shift: ClassVar[bool] = False
    _depends_on_residual: ClassVar[bool] = False
    _has_log_link: ClassVar[bool] = False
    _vanishes_at_infinity: ClassVar[bool] = False
    # LIBLINEAR's form of the loss, as a multiple of ours.
    _cost_factor: ClassVar[float] = 1.0

    def __init__(self) -> None:
        pass

    def __init_subclass__(cls) -> None:
        own = vars(cls)
        if "value" in own:
            for claim in (claim for claim in _CLAIMS if claim not in own):
                setattr(cls, claim, vars(Loss)[claim])
            cls.name = own.get("name", cls.__name__)
        if "is_convex" not in own and ("value" in own or "conjugate" in own):
            cls.is_convex = cls.conjugate is not Loss.conjugate

    @property
    def smoothness(self) -> float:
        return math.inf

    @property
    def has_conjugate(self) -> bool:
        return self.is_convex and type(self).conjugate is not Loss.conjugate

    def value(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the loss element by element, in torch operations that autograd can follow."""
        raise NotImplementedError(f"{type(self).__name__} must define value(self, prediction, target).")

    def __call__(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return each example's loss, summed over its outputs. Autograd works through it."""
        return per_example(self.value(prediction, matching(prediction, target)))

    def derivative(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the derivative in the prediction, element by element. By default it comes from autograd."""
        return _derivative_of(self.value, prediction, matching(prediction, target))

    def conjugate(self, slope: Tensor, target: Tensor) -> Tensor:
        """Return each example's ``sup_z slope * z - loss(z)``, infinite for a ``slope`` that the loss never has.

        A subclass may return it element by element.
        """
        raise NotImplementedError(f"the {self.name} loss defines no conjugate.")

    def best_constant(self, mean_target: Tensor) -> Tensor:
        """Return each output's best constant prediction, or a good one, from its ``mean_target``."""
        return torch.zeros_like(mean_target)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def _smoothed(self, gamma: float) -> Loss:
        """Return the loss whose conjugate is this one's plus ``gamma a² / 2``."""
        raise NotImplementedError

    def _convex_stand_in(self) -> Loss | None:
        """Return a convex loss to fit first, if this one is so flat far from the data that any point there is still."""
        return None


def matching(prediction: Tensor, target: Tensor) -> Tensor:
    if target.numel() != prediction.numel() or target.shape[:1] != prediction.shape[:1]:
        raise ValueError(f"target has shape {tuple(target.shape)}, but the prediction {tuple(prediction.shape)}.")
    return target.reshape(prediction.shape)


def per_example(terms: Tensor) -> Tensor:
    return terms.sum(1) if terms.ndim == 2 else terms


# What the solvers ask of a loss, and users do not.


def is_compiled(loss: Loss) -> bool:
    return loss._code is not None


def ignores_common_shift(loss: Loss) -> bool:
    """Tell whether adding one number to all of an example's outputs leaves its loss as it is."""
    return loss._ignores_common_shift


def depends_on_residual(loss: Loss) -> bool:
    """Tell whether adding one number to both the prediction and the target leaves the loss as it is."""
    return loss._depends_on_residual


def has_log_link(loss: Loss) -> bool:
    """Tell whether an output is the logarithm of a mean, so that targets cannot be negative."""
    return loss._has_log_link


def vanishes_at_infinity(loss: Loss) -> bool:
    """Tell whether an example's loss can fall for ever, so that without a penalty there may be no optimum."""
    return loss._vanishes_at_infinity


def smoothed(loss: Loss, gamma: float) -> Loss:
    return loss._smoothed(gamma)


def convex_stand_in(loss: Loss) -> Loss | None:
    return loss._convex_stand_in()


def cost_factor(loss: Loss) -> float:
    return loss._cost_factor


def kernel_form(loss: Loss) -> LossSpec | Formulas:
    """Return the loss as the kernels take it. Only the reference back end takes one that is not compiled."""
    if loss._code is None:
        return _ByAutograd(loss)
    parameters = getattr(loss, "_parameters", ())
    return LossSpec(loss._code, *parameters)


def formulas_of(loss: Loss) -> Formulas:
    return formulas(kernel_form(loss))


def _derivative_of(function: Any, prediction: Tensor, target: Tensor, order: int = 1) -> Tensor:
    """Return the derivative of the sum of ``function``'s entries, ``order`` times over."""
    with torch.inference_mode(False), torch.enable_grad():
        # Copies, as autograd refuses tensors that were made in inference mode.
        point = prediction.detach().clone().requires_grad_()
        result: Tensor = function(point, target.clone() if target.is_inference() else target)
        for remaining in reversed(range(order)):
            if not result.requires_grad:
                return torch.zeros_like(prediction)
            (result,) = torch.autograd.grad(result.sum(), point, create_graph=remaining > 0, materialize_grads=True)
    return result


class _ByAutograd(Formulas):
    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    @torch.no_grad()
    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return self.loss.value(z, y).reshape(len(z), -1).to(z.dtype)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return self.loss.derivative(z, y).detach().contiguous()

    def curvature(self, z: Tensor, y: Tensor, slope: Tensor) -> Tensor:
        curvatures = self.second_derivative(z, y).abs()
        # A power below 2 has unbounded curvature at its least value, and a secant across that does not.
        return (
            curvatures
            if bool(curvatures.isfinite().all())
            else torch.where(curvatures.isfinite(), curvatures, self._secant(z, y, slope))
        )

    def second_derivative(self, z: Tensor, y: Tensor) -> Tensor:
        try:
            if not self.loss.couples_outputs:
                return _derivative_of(self.loss.value, z, y, order=2)
        except RuntimeError:
            # Some of torch's operations have no second derivative.
            pass
        return self._secant(z, y, self.derivative(z, y))

    @torch.no_grad()
    def conjugate(self, a: Tensor, y: Tensor) -> Tensor:
        return self.loss.conjugate(-a, y).reshape(len(a), -1).to(a.dtype)

    def feasible(self, a: Tensor, y: Tensor) -> Tensor:
        # Outside its domain the conjugate is infinite, which gives no bound, but no false one.
        return a

    def dual_step(self, z: Tensor, y: Tensor, a: Tensor, q: Tensor) -> Tensor:
        # Towards minus the derivative, as far as the conjugate's strong convexity vouches for.
        return a - (self.derivative(z, y) + a) / (1 + q * self.loss.smoothness)

    def _secant(self, z: Tensor, y: Tensor, slope: Tensor) -> Tensor:
        step: Tensor = torch.finfo(z.dtype).eps ** (1 / 3) * (1 + z.abs())
        if not self.loss.couples_outputs:
            return (self.derivative(z + step, y) - slope) / step
        units = torch.eye(z.shape[1], dtype=z.dtype, device=z.device)
        columns = [self.derivative(z + step * unit, y)[:, output] for output, unit in enumerate(units)]
        return (torch.stack(columns, 1) - slope) / step
