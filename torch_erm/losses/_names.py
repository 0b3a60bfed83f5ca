"""Losses by name: in arguments, in model files, and in other libraries' terms."""

from __future__ import annotations

import math
import numbers
from typing import Any

from torch import Tensor

from .. import losses
from .._support import _checks
from ._base import Loss, cost_factor, has_log_link, is_compiled


class _Unknown(Loss):
    """Stands for a user's loss in a model file, which holds no code."""

    def __init__(self, name: str, is_classification: bool) -> None:
        vars(self).update(name=name, is_classification=is_classification)

    def value(self, prediction: Tensor, target: Tensor) -> Tensor:
        raise ValueError(f"a model file holds only the name of the {self.name} loss. Pass the loss itself.")


def resolve(loss: str | Loss) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise TypeError(f"loss must be an object, not a class: write {loss.__name__}().")
    if not isinstance(loss, str):
        raise TypeError(
            f"loss must be a name or an object of a subclass of torch_erm.losses.Loss, got {loss!r}. "
            "Any other function in torch works through DFSDCA.track and BlockCoordinateDescent."
        )
    _checks.choice("loss", loss, losses._BY_NAME)
    return losses._BY_NAME[loss]()


def with_quantile(name: str, quantile: float | None) -> Loss:
    if quantile is not None and name != losses.Quantile.name:
        raise ValueError(f"a quantile is for the quantile loss, not for {name}.")
    return resolve(name) if quantile is None else losses.Quantile(quantile)


def stored_form(loss: Loss) -> dict[str, Any]:
    if not is_compiled(loss):
        return {"name": str(loss.name), "is_classification": bool(loss.is_classification), "is_built_in": False}
    kind = next(kind for kind in losses._BY_NAME.values() if isinstance(loss, kind))
    return {"name": kind.name, **{name: getattr(loss, name) for name in kind.__dataclass_fields__}}


def from_stored_form(stored: dict[str, Any]) -> Loss:
    options = dict(stored)
    if not options.pop("is_built_in", True):
        return _Unknown(**options)
    return type(resolve(options.pop("name")))(**options)


def gives_probabilities(loss: str | Loss) -> bool:
    """Tell whether the outputs are logits."""
    kinds = losses.Logistic, losses.Multinomial
    return loss in [kind.name for kind in kinds] or (isinstance(loss, kinds) and is_compiled(loss))


def needs_counts(loss: Any) -> bool:
    """Tell whether targets cannot be negative, of a loss that has not been checked."""
    return has_log_link(loss) if isinstance(loss, Loss) else isinstance(loss, str) and loss == losses.Poisson.name


def l2_from_cost(loss: Loss, cost: float, num_examples: float) -> float:
    """Return the l2 that gives the model of LIBLINEAR's C. Its squared losses lack our factor of one half."""
    if isinstance(cost, numbers.Real) and cost == math.inf:
        return 0.0
    return 1 / (_checks.real("C", cost, positive=True) * num_examples * cost_factor(loss))
