"""What follows from a loss that is in hand before its backward pass, as a Hugging Face model's is.

A mean over tokens, or with class weights, divides by the batch's own count. Uneven visits change that count, and so the
gradient's size. The mean count of the shuffled batches takes its place. The loss's value gets the weights too.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._support._arrays import arriving
from ._batch import Examples, TrackedBatch, WeightedOutput
from ._graph import Edge, Node, edge_of, ends_the_loss, saved, walk

_MEAN = 1
_NEGATIVE_LOG_LIKELIHOODS = ("NllLoss", "NllLoss2D")
_ELEMENTWISE_LOSSES: dict[str, Callable[..., Tensor]] = {
    "MseLoss": F.mse_loss,
    "BinaryCrossEntropyWithLogits": F.binary_cross_entropy_with_logits,
}
# Between a model's output and its loss, these leave the examples' parts whole and in order.
_KEEP_ORDER = {"ToCopy", "Clone", "Alias", "View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Slice"}
_KEEP_ORDER |= {"UpsampleBilinear2D", "LogSoftmax", "Div", "Mul", "Transpose", "Permute"}
# The parts that were read must make up the loss but for this share, such as a router's term, which stays unweighted.
_UNREAD_SHARE = 0.1


class KnownLoss:
    """Hooks on the part of the graph between a loss and the tracked outputs.

    Args:
        divisor: What the loss was told to divide its sum by, if anything.
        reads_value: Whether ``weighted_value`` will be called.
    """

    def __init__(
        self,
        loss: Tensor,
        examples: Examples,
        divisor: Tensor | None = None,
        *,
        reads_value: bool = False,
    ) -> None:
        self._is_uniform = examples.is_uniform
        self._value = loss.detach().float().clone()
        self._gradient: Tensor | None = None
        self._parts: list[tuple[WeightedOutput, Tensor]] = []
        edges = list(walk([edge_of(loss)], ends_the_loss))
        self._outputs = [edge.mark for edge in edges if isinstance(edge.mark, WeightedOutput)]
        self._batches: set[TrackedBatch] = {output.batch for output in self._outputs}
        loss.register_hook(self._note_gradient)
        if divisor is not None and any(edge.operation == "Div" for edge in edges):
            for output in self._outputs:
                output.denominator = divisor.flatten()[0]
        for edge in edges:
            if edge.operation in _NEGATIVE_LOG_LIKELIHOODS and not ends_the_loss(edge):
                self._correct_count(edge)
            if reads_value and not self._is_uniform:
                self._read_value(edge)

    def weighted_value(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``value``, a multiple of the loss, with the weights applied; and whether that was possible."""
        if self._is_uniform or not self._parts or self._gradient is None:
            return value, value.new_full((), self._is_uniform, dtype=torch.bool)
        plain = weighted = value.new_zeros((), dtype=torch.float32)
        for output, losses in self._parts:
            plain = plain + arriving(losses.sum(), value.device)
            weighted = weighted + arriving((losses * output.weights(losses)).sum(), value.device)
        whole = (self._value * self._gradient).sum()
        is_read = (whole - plain).abs() <= _UNREAD_SHARE * whole.abs()
        factor = torch.where(is_read & (whole != 0), (whole - plain + weighted) / whole, 1)
        return value * factor.to(value.dtype), is_read | whole.isnan()

    def _note_gradient(self, gradient: Tensor) -> None:
        self._gradient = gradient.detach()
        for batch in self._batches:
            batch.loss_gradient = self._gradient.sum()

    def _correct_count(self, edge: Edge) -> None:
        output = _only_output_behind(edge)
        if output is not None and getattr(edge.node, "_saved_reduction", None) == _MEAN:
            count = saved(edge.node, "total_weight")
            if count is not None:
                edge.node.register_prehook(functools.partial(self._replace_count, output, count.float()))

    def _replace_count(self, output: WeightedOutput, count: Tensor, _: Any) -> None:
        # In the backward pass, so that a loss which is computed and never used has no effect.
        output.denominator = count
        if output.correction is None:
            expected = output.batch.history.counts.expected(output.name, count, self._is_uniform)
            output.correction = None if expected is count else count / expected

    def _read_value(self, edge: Edge) -> None:
        """Arrange for the examples' losses to be read in the backward pass, each times the loss's gradient."""
        node, mark = edge.node, edge.mark
        if isinstance(mark, WeightedOutput) and mark.log_probabilities is not None:
            return self._read_cross_entropy(edge, mark, mark.log_probabilities)
        is_readable = edge.operation == "LogSoftmax" or edge.operation in _ELEMENTWISE_LOSSES
        if not is_readable or (output := _output_in_order(edge)) is None:
            return None
        if edge.operation == "LogSoftmax":
            return self._read_cross_entropy(edge, output, saved(node, "result"))
        if (
            getattr(node, "_saved_reduction", None) == _MEAN
            and (losses := _elementwise(node, edge.operation)) is not None
        ):
            node.register_prehook(lambda gradients: self._add_part(output, losses * (gradients[0] / losses.numel())))
        return None

    def _read_cross_entropy(self, edge: Edge, output: WeightedOutput, log_probabilities: Tensor | None) -> None:
        """With any mask, smoothing or class weights, a cross-entropy is the log-probabilities times their gradient."""
        slot = edge.slot

        def read(gradients: tuple[Tensor, ...]) -> None:
            assert log_probabilities is not None
            parts = (gradients[slot].float() * log_probabilities).nan_to_num_(0, 0, 0)
            # On a fused head's own node, this hook comes after the one that weighs the gradient.
            self._add_part(output, parts, is_weighted=log_probabilities is output.log_probabilities)

        if log_probabilities is not None:
            edge.node.register_prehook(read)

    def _add_part(self, output: WeightedOutput, parts: Tensor, is_weighted: bool = False) -> None:
        owners = output.owners
        rows = len(output.batch.examples.draw.index) if owners is None else owners.numel()
        if parts.numel() % rows == 0:
            losses = output.by_example(parts.reshape(rows, -1))
            self._parts.append((output, losses / output.weights(losses) if is_weighted else losses))


def targets_of(loss: Tensor) -> list[Tensor]:
    """Return the targets of each cross-entropy that ``loss`` adds up."""
    if loss.grad_fn is None:
        return []
    edges = walk([edge_of(loss)], lambda edge: edge.operation not in ("Add", "Mul", "Div", "ToCopy", "Mean", "Sum"))
    found = (saved(edge.node, "target") for edge in edges if edge.operation in _NEGATIVE_LOG_LIKELIHOODS)
    return [targets for targets in found if targets is not None]


def _elementwise(node: Node, operation: str) -> Tensor | None:
    predictions, targets = saved(node, "self"), saved(node, "target")
    if predictions is None or targets is None:
        return None
    return _ELEMENTWISE_LOSSES[operation](predictions.float(), targets.float(), reduction="none")


def _only_output_behind(edge: Edge) -> WeightedOutput | None:
    outputs = [each.mark for each in walk([edge], ends_the_loss) if isinstance(each.mark, WeightedOutput)]
    return outputs[0] if len(outputs) == 1 else None


def _output_in_order(edge: Edge) -> WeightedOutput | None:
    """Return the tracked output that this operation's operand is a rearrangement of, example by example."""
    for each in walk(edge.operands(), ends_the_loss):
        if isinstance(each.mark, WeightedOutput):
            return each.mark
        if each.operation not in _KEEP_ORDER:
            return None
    return None
