"""One pass over an ``AdaptiveLoader``: the hooks on the model, from the first batch until the loop is done."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import nn
from torch.utils.hooks import RemovableHandle, unserializable_hook

from ._base import BaseSampler
from ._tracking._batch import Examples
from ._tracking._loss import KnownLoss
from ._tracking._matching import Matcher, Tagged, without_tags
from ._tracking._model import AxisCheck, Hook, refuse_in_backward, track_call
from ._tracking._nested import tensors_in

# One such step could be a penalty's own backward pass, in a step whose batch was skipped.
_MOST_UNTRACKED_STEPS = 2


class LoaderPass:
    """Hands out batches, and tracks the model's calls on them.

    Args:
        stride: The batches of the sampler's stream that one step takes, over all processes.

    Attributes:
        is_over: Asked at each call of the model, where nothing else tells that the loop has ended.
    """

    is_over: Callable[[], bool] | None = None

    def __init__(self, sampler: BaseSampler, model: nn.Module, axes: AxisCheck, stride: int = 1) -> None:
        self.stride = stride
        self._sampler = sampler
        self._model = model
        self._axes = axes
        self._matcher = Matcher()
        self._hooks = [model.register_forward_hook(Hook(self._after_forward), with_kwargs=True)]
        self._tagged_inputs: Any = None
        self._trains_in_training_mode = False
        self._untracked = _UntrackedSteps(model)
        # The calls on the batch that the model saw last, and on the one before.
        self._seen: Examples | None = None
        self._calls = self._calls_for_a_batch = 0
        # Set once the loader is exhausted, if the loop has yet to train on this, its last batch.
        self._awaited: int | None = None

    def hand_out(self, batch: Any, examples: Examples) -> Any:
        self._untracked.check(self._sampler._history.backward_passes)
        given = self._matcher.hand_out(batch, examples, self.is_last(examples))
        if given is not batch and len(self._hooks) == 1:
            self._hooks.append(self._model.register_forward_pre_hook(Hook(self._before_forward), with_kwargs=True))
        if self._matcher.is_direct is not False:
            self._note_progress(examples)
        return given

    def is_last(self, examples: Examples) -> bool:
        length = len(self._sampler)
        return (serial_of(examples) % length // self.stride + 2) * self.stride > length

    def finish(self) -> None:
        """The loader is exhausted. A loop that reads ahead still needs the hooks for the batches that it holds."""
        matcher = self._matcher
        if matcher.latest is not None and matcher.latest is not self._seen:
            self._awaited = serial_of(matcher.latest)
        if self._awaited is None or not matcher.wait_for_tagged_batches(self._end):
            self._end()

    def close(self) -> None:
        self._untracked.close()
        while self._hooks:
            self._hooks.pop().remove()

    def _end(self) -> None:
        if self._hooks:
            self._sampler._trained_place = None
        self.close()

    def _note_progress(self, examples: Examples) -> None:
        epoch, position = divmod(serial_of(examples), len(self._sampler))
        self._sampler._trained_place = epoch, position - position % self.stride + self.stride

    def _before_forward(self, module: nn.Module, arguments: Any, keywords: Any) -> Any:
        if not any(isinstance(tensor, Tagged) for tensor in tensors_in((arguments, keywords))):
            return None
        self._tagged_inputs = arguments, keywords
        return without_tags(self._tagged_inputs)

    def _after_forward(self, module: nn.Module, arguments: Any, keywords: Any, output: Any) -> Any:
        inputs, self._tagged_inputs = self._tagged_inputs or (arguments, keywords), None
        if self.is_over and self.is_over():
            self.close()
            return None
        is_evaluation = self._trains_in_training_mode and not module.training
        if is_evaluation:
            return None
        try:
            examples = self._matcher.match(inputs)
        except LookupError as error:
            refuse_in_backward(output, RuntimeError(*error.args))
            return None
        if not any(tensor.requires_grad for tensor in tensors_in(output)):
            return None
        if examples is None:
            self._untracked.excuse()
            return None
        self._trains_in_training_mode |= module.training
        output = self._track(output, examples)
        self._count_call(examples)
        return output

    def _track(self, output: Any, examples: Examples) -> Any:
        batch = self._sampler._tracked_batch(examples, self._model)
        self._axes.see(output, batch)
        tracked = track_call(output, batch)
        if not hasattr(output, "grad_fn"):
            scalars = [tensor for tensor in tensors_in(output) if tensor.ndim == 0 and tensor.grad_fn is not None]
            if scalars:
                KnownLoss(scalars[0], examples)
        return tracked

    def _count_call(self, examples: Examples) -> None:
        if self._matcher.is_direct:
            self._seen = examples
            return
        if examples is not self._seen:
            self._seen, self._calls_for_a_batch, self._calls = examples, self._calls, 0
            self._note_progress(examples)
        self._calls += 1
        if serial_of(examples) == self._awaited and self._calls >= self._calls_for_a_batch:
            self._end()


class _UntrackedSteps:
    """Notices a model that gets gradients although none of its calls is seen."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._hooks: list[RemovableHandle] = []
        self._backward_passes = -1
        self._has_gradient = False
        self._steps = 0

    def excuse(self) -> None:
        self._backward_passes = -1

    def check(self, backward_passes: int) -> None:
        """Call this before each batch, with the number of tracked backward passes so far."""
        if backward_passes != self._backward_passes:
            self._backward_passes, self._steps = backward_passes, 0
            self.close()
        elif not self._hooks:
            note = unserializable_hook(lambda _: setattr(self, "_has_gradient", True))
            self._hooks = [each.register_hook(note) for each in self._model.parameters() if _is_trained(each)]
        self._steps += self._has_gradient and bool(self._hooks)
        self._has_gradient = False
        if self._steps >= _MOST_UNTRACKED_STEPS:
            kind = type(self._model).__name__
            raise RuntimeError(
                f"the {kind} that was given to AdaptiveLoader is being trained, but no gradient has come through its "
                "output, so the examples' weights are lost. Call it as model(x), not as model.forward(x), or give the "
                "loader the submodule that the loop calls. Build the loader before a compiled model's first step."
            )

    def close(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()


def _is_trained(parameter: nn.Parameter) -> bool:
    return parameter.requires_grad and not nn.parameter.is_lazy(parameter)


def serial_of(examples: Examples) -> int:
    assert examples.draw.origin is not None
    return int(examples.draw.origin.serial)
