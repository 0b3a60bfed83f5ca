"""One pass over an ``AdaptiveLoader``: the hooks on the model, from the first batch until the loop is done."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import nn
from torch.utils.hooks import RemovableHandle, unserializable_hook

from ._base import BaseSampler
from ._tracking._batch import Examples
from ._tracking._loss import KnownLoss
from ._tracking._matching import Matcher
from ._tracking._model import AxisCheck, Hook, refuse_in_backward, track_call
from ._tracking._nested import tensors_in
from ._tracking._tags import Tagged, without_tags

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

    def __init__(
        self, sampler: BaseSampler, model: nn.Module, axes: AxisCheck, holds_several: bool, stride: int = 1
    ) -> None:
        self.stride = stride
        self.matcher = Matcher(holds_several)
        self._sampler = sampler
        self._model = model
        self._axes = axes
        self._hooks = [Hook(model, self._after_forward)]
        self._tagged_inputs: Any = None
        self._trains_in_training_mode = self._has_ended = self._is_exhausted = False
        self._untracked = _UntrackedSteps(model)
        # The serial number of the batch that the model saw last, its calls on that, and those on the one before.
        self._seen = -1
        self._calls = self._calls_for_a_batch = 0

    def hand_out(self, batch: Any, examples: Examples) -> Any:
        self._untracked.check(self._sampler._history.backward_passes)
        given = self.matcher.hand_out(batch, examples, self.is_last(examples))
        if given is not batch:
            self._expect_tags()
        if self.matcher.is_direct is not False:
            self._note_progress(examples)
        return given

    def is_last(self, examples: Examples) -> bool:
        length = len(self._sampler)
        return (serial_of(examples) % length // self.stride + 2) * self.stride > length

    def end(self, is_exhausted: bool) -> None:
        """No more batches will come. The hooks stay for as long as the loop holds some that it may train on."""
        if self._hooks and not self._has_ended:
            self._has_ended, self._is_exhausted = True, is_exhausted
            self._untracked.close()
            self.matcher.end(self._close_unless_needed)
            self._close_unless_needed()
            self._expect_tags()

    def close(self) -> None:
        self._untracked.close()
        while self._hooks:
            self._hooks.pop().remove()

    def _close_unless_needed(self) -> None:
        if self._hooks and not self.matcher.is_needed:
            if self._is_exhausted:
                self._sampler._trained_place = None
            self.close()

    def _expect_tags(self) -> None:
        if len(self._hooks) == 1:
            self._hooks.append(Hook(self._model, self._before_forward, is_before=True))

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
        traced = self.matcher.traced(inputs)
        is_evaluation = traced is None and self._trains_in_training_mode and not module.training
        if is_evaluation:
            return None
        try:
            examples = self.matcher.match(traced)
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
        if scalars := [tensor for tensor in tensors_in(output) if tensor.ndim == 0 and tensor.grad_fn is not None]:
            KnownLoss(scalars[0], examples, is_whole=False)
        return tracked

    def _count_call(self, examples: Examples) -> None:
        """A batch is done with when it has had as many calls as the one before."""
        if serial_of(examples) != self._seen:
            self._seen, self._calls_for_a_batch, self._calls = serial_of(examples), self._calls, 0
            if not self.matcher.is_direct and self.matcher.is_untrained(examples):
                self._note_progress(examples)
        self._calls += 1
        if self._calls >= self._calls_for_a_batch:
            self.matcher.trained_on(examples)
        if self._has_ended:
            self._close_unless_needed()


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
                "loader the submodule that the loop calls. It has to return the tensors that the loss is made from, "
                "and be in train() mode again after evaluating. Compile it after the loader is built."
            )

    def close(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()


def _is_trained(parameter: nn.Parameter) -> bool:
    return parameter.requires_grad and not nn.parameter.is_lazy(parameter)


def serial_of(examples: Examples) -> int:
    assert examples.draw.origin is not None
    return int(examples.draw.origin.serial)
