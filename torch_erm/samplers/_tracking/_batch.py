"""One tracked batch, and the hooks that weigh its gradient and measure it."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor

from torch_erm_kernels.cpu import weighting
from torch_erm_kernels.interface import Array

from ..._support._arrays import arriving
from ._audit import check_weighted_once
from ._counts import MeanCounts
from ._graph import Edge, Mark, Role, losses_of_running_pass
from ._loss_scale import LossScale
from ._residuals import residuals_of

if TYPE_CHECKING:
    from .._draw import Draw

# Takes a draw, and the squared norm of each example's gradient, which is -1 after an overflow.
Scorer: TypeAlias = Callable[["Draw", Tensor | Array], None]
# The first batches are all audited. The later period is a prime, so that it meets terms that come every k-th step.
_FIRST_AUDITS = 8
_AUDIT_PERIOD = 61
# The gradient at these outputs says little of an example: that of a log-probability is the same for all.
_SCORED_AT_THEIR_INPUT = {"LogSoftmaxBackward0", "SoftmaxBackward0", "SigmoidBackward0", "LogSigmoidBackward0"}


@dataclass(eq=False)
class Examples:
    """A draw, and where its examples lie in the batch.

    Attributes:
        draw: The draw.
        owners: The example in each row, or for a packed batch at each position. By default row j holds example j.
    """

    draw: Draw
    owners: Tensor | None = None

    def to(self, *_: Any, **__: Any) -> Examples:
        """Stay on the host when a whole batch is moved."""
        return self

    @property
    def is_uniform(self) -> bool:
        """Whether every weight is 1, as in the first pass over the data."""
        return bool(abs(self.draw.weight.numpy(force=True) - 1).max() < 1e-9)


class History:
    """What tracking remembers from one batch to the next.

    Attributes:
        take_residuals: Takes a draw and what its gradient tells of its labels, if the sampler has a use for that.
    """

    take_residuals: Scorer | None = None

    def __init__(self) -> None:
        self.scale = LossScale()
        self.counts = MeanCounts()
        self.backward_passes = 0
        self.batches_without_gradient = 0
        self._warnings: set[str] = set()

    @property
    def is_audit_due(self) -> bool:
        return self.backward_passes < _FIRST_AUDITS or self.backward_passes % _AUDIT_PERIOD == 0

    def warn_once(self, message: str, topic: str = "") -> None:
        if (topic or message) not in self._warnings:
            self._warnings.add(topic or message)
            warnings.warn(message, stacklevel=2)


class TrackedBatch:
    """One forward pass. It holds no node of the graph, since the graph's hooks hold this.

    Attributes:
        loss_gradient: The gradient that the loss itself received, where the loss is known.
    """

    loss_gradient: Tensor | None = None
    has_gradient = False

    def __init__(
        self, examples: Examples, scorer: Scorer | None, history: History, model: torch.nn.Module | None = None
    ) -> None:
        self.examples = examples
        self.scorer = scorer
        self.history = history
        self._model = model
        self._thread = threading.get_ident()
        self._squares: dict[int, Tensor | Array] = {}

    def begin_backward(self) -> None:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "a backward pass with create_graph=True went through a tracked output. Its result would carry the "
                "examples' weights into the loss, as in a gradient penalty. Use draw.mean with losses by example."
            )
        if self.has_gradient:
            return
        history, self.has_gradient = self.history, True
        if history.is_audit_due:
            self.audit()
        history.backward_passes += 1
        history.batches_without_gradient = 0

    def audit(self) -> None:
        if not (losses := losses_of_running_pass(self._thread)):
            self.history.warn_once("this backward pass hides its loss, so the weights' path cannot be checked.")
        names: Mapping[Tensor, str] = {}
        if self._model is not None:
            names = {parameter: name for name, parameter in self._model.named_parameters()}
        for name in check_weighted_once(losses, names):
            self.history.warn_once(
                f"{name} goes round the tracked output. It is a statistic of the whole batch, so it gets no weights, "
                "and sees the examples as often as they are visited."
            )
        self.history.scale.look_for_scaler(losses)

    def score(self, output: WeightedOutput, squares: Tensor | Array) -> None:
        """Report the squared norms at one output, together with those at the others so far."""
        if self.scorer is None:
            return
        self._squares[id(output)] = squares
        if len(self._squares) > 1:
            first, *others = map(torch.as_tensor, self._squares.values())
            parts = torch.stack([first, *(arriving(part, first.device) for part in others)])
            squares = torch.where(parts.amin(0) < 0, -1, parts.sum(0))
        self.scorer(self.examples.draw, squares)

    def report(self, residuals: Tensor | Array) -> None:
        """Pass on what an output tells of the labels. With several outputs in the loss, no label is the example's."""
        if (take := self.history.take_residuals) is not None:
            take(self.examples.draw, residuals if len(self._squares) == 1 else torch.full((len(residuals), 3), -1.0))

    def scale(self) -> Tensor | None:
        """Return the factor that the loss was multiplied by, as far as that is known."""
        return self.history.scale.current() if self.loss_gradient is None else self.loss_gradient


class WeightedOutput(Mark):
    """Multiplies each example's part of one tensor's gradient by its weight, and measures that part.

    Attributes:
        denominator: What the loss divides its sum by, if not the batch's size. The scores leave that out.
        log_probabilities: The tensor itself, if it holds each label's log-probability in place of logits.
    """

    role = Role.WEIGHTED
    denominator: Tensor | None = None
    log_probabilities: Tensor | None = None

    def __init__(self, batch: TrackedBatch, name: str, edge: Edge, owners: Tensor | None) -> None:
        self.name = name
        self.batch = batch
        self.owners = owners
        node, self._slot = edge
        if (earlier := edge.set_mark(self)) is not None and earlier.role is Role.WEIGHTED:
            raise RuntimeError(
                f"{name} is tracked already, so the weights would be applied twice. Call track once for each forward "
                "pass, and not at all under an AdaptiveLoader, which tracks the model itself. Of two loaders that are "
                "read together for one model, only one can be adaptive."
            )
        if type(node).__name__ in _SCORED_AT_THEIR_INPUT:
            node.register_hook(self._after_node)
        else:
            node.register_prehook(self._before_node)

    def by_example(self, values: Tensor) -> Tensor:
        """Add up values that are laid out as the output's rows, or as its positions if those are packed."""
        count = len(self.batch.examples.draw.index)
        if self.owners is None:
            return values if values.ndim == 1 else values.flatten(1).sum(1)
        owners = arriving(self.owners.flatten(), values.device)
        return values.new_zeros(count).index_add_(0, owners, values.reshape(len(owners), -1).sum(1))

    def weights(self, like: Tensor) -> Tensor:
        """Return the examples' weights beside ``like``, in at least single precision."""
        dtype = torch.float64 if like.dtype in (torch.float64, torch.complex128) else torch.float32
        return arriving(self.batch.examples.draw.weight.detach(), like.device, dtype)

    def _before_node(self, gradients: tuple[Tensor | None, ...]) -> Any:
        slot = self._slot
        self.batch.begin_backward()
        if (gradient := gradients[slot]) is None:
            return None
        return (*gradients[:slot], self._weigh(gradient), *gradients[slot + 1 :])

    def _after_node(self, gradients: tuple[Tensor | None, ...], _: Any) -> Any:
        self.batch.begin_backward()
        return None if gradients[0] is None else (self._weigh(gradients[0]), *gradients[1:])

    def _weigh(self, gradient: Tensor) -> Tensor:
        batch = self.batch
        scale = batch.scale()
        # Log-probabilities come with a known loss, and so with a scale.
        is_plain = scale is None and self.owners is None and self.denominator is None
        needs_residuals = batch.history.take_residuals is not None
        if is_plain and (results := weighting.weigh_rows(gradient, batch.examples.draw.weight, needs_residuals)):
            batch.score(self, results[1])
            batch.report(results[2])
            return results[0]
        gradient = gradient.to_dense()
        if batch.scorer is not None:
            batch.score(self, self._squared_norms(gradient, scale))
        if needs_residuals:
            batch.report(self._residuals(gradient, scale))
        return self._multiplied(gradient)

    def _multiplied(self, gradient: Tensor) -> Tensor:
        factors = self.weights(gradient)
        if self.owners is not None:
            factors = factors[arriving(self.owners, gradient.device)]
        factors = factors.view(*factors.shape, *[1] * (gradient.ndim - factors.ndim))
        # With out=, a product in half precision is rounded once, and the weights not at all.
        return torch.mul(gradient, factors, out=torch.empty_like(gradient))

    def _residuals(self, gradient: Tensor, scale: Tensor | None) -> Tensor:
        count = len(self.batch.examples.draw.index)
        if self.owners is not None or gradient.ndim > 2 or gradient.is_complex() or not gradient.numel():
            return gradient.new_full((count, 3), -1, dtype=torch.float32)
        return residuals_of(self._of_examples(gradient.reshape(count, -1).float(), scale))

    def _of_examples(self, values: Tensor, scale: Tensor | None) -> Tensor:
        """Take the loss's denominator and scale out of values that are in proportion to its gradient."""
        count = len(self.batch.examples.draw.index)
        values = values * (count if self.denominator is None else arriving(self.denominator, values.device))
        return values if scale is None else values / arriving(scale, values.device)

    def _squared_norms(self, gradient: Tensor, scale: Tensor | None) -> Tensor:
        if self.log_probabilities is not None:
            # The gradient at the logits is about 1 - p times that at the label's log-probability.
            gradient = gradient * self.log_probabilities.expm1()
        axes = tuple(range(1 if self.owners is None else self.owners.ndim, gradient.ndim))
        precision = torch.promote_types(gradient.dtype, torch.float32)
        norms = torch.linalg.vector_norm(gradient, dim=axes, dtype=precision) if axes else gradient.abs().float()
        return self.by_example(self._of_examples(norms, scale).square()).float().nan_to_num(-1, -1)
