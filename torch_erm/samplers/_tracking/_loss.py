"""What follows from a loss that is in hand before its backward pass, as a Hugging Face model's is.

A mean over tokens, or with class weights, divides by the batch's own count. Uneven visits change that count, and so the
gradient's size. The mean count of the shuffled batches takes its place. The loss's value gets the weights too.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._support._arrays import arriving
from ._batch import Examples, WeightedOutput
from ._graph import Edge, Node, edge_of, ends_the_loss, saved, walk

_MEAN = 1
_NEGATIVE_LOG_LIKELIHOODS = ("NllLoss", "NllLoss2D")
_ELEMENTWISE_LOSSES: dict[str, Callable[..., Tensor]] = {
    "MseLoss": F.mse_loss,
    "BinaryCrossEntropyWithLogits": F.binary_cross_entropy_with_logits,
}
_VIEWS = {"ToCopy", "Clone", "Alias", "View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze"}
# Between a model's output and its loss, these leave the examples' parts whole and in order.
_KEEP_ORDER = _VIEWS | {"Slice", "UpsampleBilinear2D", "LogSoftmax", "Div", "Mul", "Transpose", "Permute"}
# The parts that were read must make up the loss but for this share, such as a router's term, which stays unweighted.
_UNREAD_SHARE = 0.1


class _Part(NamedTuple):
    """One term of the loss: each example's share of it, times the loss's gradient, and the factor for its count."""

    output: WeightedOutput
    losses: Tensor
    correction: Tensor | None


class KnownLoss:
    """Hooks on the part of the graph between a loss and the tracked outputs. They must hold no node of that graph.

    Args:
        divisor: What the loss was told to divide its sum by, if anything.
        is_whole: Whether this is the whole loss, whose value is wanted, or a model's term that a loop may build on.
    """

    def __init__(self, loss: Tensor, examples: Examples, divisor: Tensor | None = None, *, is_whole: bool) -> None:
        self._is_uniform = examples.is_uniform
        self._is_whole = is_whole
        self._value = loss.detach().float().clone()
        self._gradient: Tensor | None = None
        self._parts: list[_Part] = []
        # By the place of the node that applies it.
        self._corrections: dict[int, Tensor] = {}
        places = {edge: place for place, edge in enumerate(walk([edge_of(loss)], ends_the_loss))}
        outputs = [edge.mark for edge in places if isinstance(edge.mark, WeightedOutput)]
        self._batches = {output.batch for output in outputs}
        loss.register_hook(self._note_gradient)
        if divisor is not None and any(edge.operation == "Div" for edge in places):
            for output in outputs:
                output.denominator = divisor.flatten()[0]
        if is_whole and not self._is_uniform:
            for edge, place in places.items():
                self._read_value(edge, place)
        for edge in places:
            if edge.operation in _NEGATIVE_LOG_LIKELIHOODS and not ends_the_loss(edge):
                self._correct_count(edge, places)

    def weighted_value(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``value``, a multiple of the loss, with the weights applied; and whether that was possible."""
        if self._is_uniform or not self._parts or self._gradient is None:
            return value, value.new_full((), self._is_uniform, dtype=torch.bool)
        plain = weighted = value.new_zeros((), dtype=torch.float32)
        for output, losses, correction in self._parts:
            total = (losses * output.weights(losses)).sum()
            plain = plain + arriving(losses.sum(), value.device)
            weighted = weighted + arriving(total if correction is None else total * correction, value.device)
        whole = (self._value * self._gradient).sum()
        is_read = (whole - plain).abs() <= _UNREAD_SHARE * whole.abs()
        factor = torch.where(is_read & (whole != 0), (whole - plain + weighted) / whole, 1)
        return value * factor.to(value.dtype), is_read | whole.isnan()

    def _note_gradient(self, gradient: Tensor) -> None:
        self._gradient = gradient.detach()
        for batch in self._batches:
            batch.loss_gradient = self._gradient.sum()

    def _correct_count(self, edge: Edge, places: dict[Edge, int]) -> None:
        output = _only_output_behind(edge)
        if output is None or getattr(edge.node, "_saved_reduction", None) != _MEAN:
            return
        if (count := saved(edge.node, "total_weight")) is None:
            return
        # Label smoothing is a second term on the same log-probabilities, with the same count.
        behind = walk(edge.operands(), lambda each: each.operation not in _VIEWS)
        site = next((each for each in behind if each.operation == "LogSoftmax" and each in places), edge)
        edge.node.register_prehook(functools.partial(self._find_correction, output, count.float(), places[site]))
        site.node.register_prehook(functools.partial(self._apply_correction, places[site]))

    def _find_correction(self, output: WeightedOutput, count: Tensor, place: int, gradients: Any) -> None:
        """This runs in the backward pass, so a loss that is computed and never used has no effect."""
        batch = output.batch
        batch.begin_backward()
        counts, scale = batch.history.counts, batch.scale() if self._is_whole else batch.history.scale.current()
        factor = gradients[0].float() if scale is None else gradients[0] / arriving(scale, count.device)
        usual = counts.expected(f"factor on {output.name}, {place}", factor, self._is_uniform)
        expected = counts.expected(f"count of {output.name}, {place}", count, self._is_uniform)
        if expected is not count:
            # A mean whose factor changes from batch to batch may have been turned back into a sum.
            expected = torch.where(torch.isclose(factor, usual, 0.01, 0), expected, count)
            self._corrections[place] = (count / expected).nan_to_num()
        output.denominator = expected

    def _apply_correction(self, place: int, gradients: tuple[Tensor, ...]) -> Any:
        correction = self._corrections.get(place)
        return None if correction is None else (gradients[0] * correction,)

    def _read_value(self, edge: Edge, place: int) -> None:
        """Arrange for the examples' losses to be read in the backward pass."""
        node, mark = edge.node, edge.mark
        if isinstance(mark, WeightedOutput) and mark.log_probabilities is not None:
            self._read_cross_entropy(edge, place, mark, mark.log_probabilities)
            return
        is_readable = edge.operation == "LogSoftmax" or edge.operation in _ELEMENTWISE_LOSSES
        if not is_readable or (output := _output_in_order(edge)) is None:
            return
        if edge.operation == "LogSoftmax":
            if (log_probabilities := saved(node, "result")) is not None:
                self._read_cross_entropy(edge, place, output, log_probabilities)
        elif (shares := _shares_of_mean(node, edge.operation)) is not None:
            node.register_prehook(lambda gradients: self._add_part(output, place, shares * gradients[0]))

    def _read_cross_entropy(self, edge: Edge, place: int, output: WeightedOutput, log_probabilities: Tensor) -> None:
        """With any mask, smoothing or class weights, a cross-entropy is the log-probabilities times their gradient."""
        slot = edge.slot

        def read(gradients: tuple[Tensor, ...]) -> None:
            parts = (gradients[slot].float() * log_probabilities).nan_to_num_(0, 0, 0)
            # On a fused head's own node, this hook comes after the one that weighs the gradient.
            self._add_part(output, place, parts, is_weighted=log_probabilities is output.log_probabilities)

        edge.node.register_prehook(read)

    def _add_part(self, output: WeightedOutput, place: int, parts: Tensor, is_weighted: bool = False) -> None:
        owners = output.owners
        rows = len(output.batch.examples.draw.index) if owners is None else owners.numel()
        if parts.numel() % rows == 0:
            losses = output.by_example(parts.reshape(rows, -1))
            losses = losses / output.weights(losses) if is_weighted else losses
            self._parts.append(_Part(output, losses, self._corrections.get(place)))


def targets_of(loss: Tensor) -> list[Tensor]:
    """Return the targets of each cross-entropy that ``loss`` adds up."""
    if loss.grad_fn is None:
        return []
    edges = walk([edge_of(loss)], lambda edge: edge.operation not in ("Add", "Mul", "Div", "ToCopy", "Mean", "Sum"))
    found = (saved(edge.node, "target") for edge in edges if edge.operation in _NEGATIVE_LOG_LIKELIHOODS)
    return [targets for targets in found if targets is not None]


def _shares_of_mean(node: Node, operation: str) -> Tensor | None:
    predictions, targets = saved(node, "self"), saved(node, "target")
    if predictions is None or targets is None or getattr(node, "_saved_reduction", None) != _MEAN:
        return None
    return _ELEMENTWISE_LOSSES[operation](predictions.float(), targets.float(), reduction="none") / targets.numel()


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
