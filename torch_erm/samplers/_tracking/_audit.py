"""The check that weights reach the gradient exactly once. It reads the graph's structure, so it has no tolerance.

A loss is split into the terms that it adds up. Each term has to be one of three kinds: every path from it to a
parameter passes one weighted tensor; it is a penalty on the parameters alone; or it is a known statistic of the batch.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from torch import Tensor

from ._graph import Edge, Role, ends_the_loss, is_weighted, walk

_SUMS = {"Add", "Sub", "Rsub", "Neg", "Sum", "Mean", "Stack", "Cat"}
_COPIES = {"ToCopy", "Clone", "Alias", "View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "T", "Transpose"}
_SCALINGS = {"Mul", "Div"}
# None of these takes indices, so data can enter them only as an operand that needs no gradient.
_IN_PENALTIES = _SUMS | _COPIES | _SCALINGS | {"Pow", "Abs", "Sqrt", "Exp", "Log", "Log1P", "Relu", "Clamp", "ClampMin"}
_IN_PENALTIES |= {"Norm", "LinalgVectorNorm", "ForeachNorm", "MseLoss", "Dot", "Slice", "Permute", "Mm", "Softplus"}
_IN_PENALTIES |= {"Sigmoid", "Tanh"}


def check_weighted_once(losses: list[Edge], names: Mapping[Tensor, str]) -> list[str]:
    """Raise unless the gradient of ``losses`` is unbiased. Return the names of the batch statistics among its terms."""
    boundary: dict[Edge, None] = {}
    for term, name in _terms(losses):
        ends = [edge for edge in walk([term], ends_the_loss) if edge.is_leaf or ends_the_loss(edge)]
        leaves = [edge for edge in ends if edge.is_leaf]
        if leaves and (len(leaves) < len(ends) or not is_of_parameters_alone(term)):
            raise RuntimeError(_bypass_message(term, name, leaves, names))
        boundary |= dict.fromkeys(edge for edge in ends if not edge.is_leaf)
    _check_no_second_weighting([edge for edge in boundary if is_weighted(edge)])
    return [edge.mark.name for edge in boundary if edge.mark and edge.mark.role is Role.BATCH_STATISTIC]


def _terms(losses: list[Edge]) -> Iterator[tuple[Edge, str | None]]:
    """Yield the terms that the losses add up, each with the name of the model's output that holds it, if one does."""
    waiting: list[tuple[Edge, str | None]] = [(loss, None) for loss in losses]
    seen = set()
    while waiting:
        edge, name = waiting.pop()
        if edge in seen:
            continue
        seen.add(edge)
        name = edge.mark.name if edge.mark else name
        if not ends_the_loss(edge) and _is_linear(edge):
            waiting += [(operand, name) for operand in edge.operands()]
        else:
            yield edge, name


def _is_linear(edge: Edge) -> bool:
    if edge.operation in _SCALINGS:
        is_divisor = edge.operation == "Div" and edge.node.next_functions[0][0] is None
        return len(edge.operands()) == 1 and not is_divisor and not _may_take_data(edge)
    return (edge.operation in _SUMS or edge.operation in _COPIES) and not _may_take_data(edge)


def is_of_parameters_alone(term: Edge) -> bool:
    return all(edge.is_leaf or (edge.operation in _IN_PENALTIES and not _may_take_data(edge)) for edge in walk([term]))


def _may_take_data(edge: Edge) -> bool:
    """Return whether a constant operand could have a row for each example, as opposed to a parameter's shape."""
    operands = edge.operands()
    if len(operands) == len(edge.node.next_functions):
        return False
    if edge.operation in ("Mm", "Cat"):
        return True
    sizes = [math.prod(each.shape or ()) for each in (edge, *operands)]
    return edge.operation != "Stack" and sizes[0] > max(sizes[1:])


def _check_no_second_weighting(weighted: list[Edge]) -> None:
    for edge in walk(operand for each in weighted for operand in each.operands()):
        if edge.mark and is_weighted(edge):
            outer = next(each.mark for each in weighted if edge in walk(each.operands()))
            assert outer is not None
            raise RuntimeError(
                f"the weights would be applied twice: at {outer.name}, and again at {edge.mark.name}, which it is "
                "computed from. With track or AdaptiveLoader, take the plain mean of the loss, and not draw.mean. Give "
                "all the outputs to one call of track. If the model is called on its own output, track the results "
                "together, or give AdaptiveLoader a module that makes all of those calls."
            )


def _bypass_message(term: Edge, name: str | None, leaves: list[Edge], names: Mapping[Tensor, str]) -> str:
    passed = (edge.mark.name for edge in walk([term], ends_the_loss) if edge.mark and not ends_the_loss(edge))
    source = next(passed, name) or f"a term that ends in {term.node.name()}"
    tensors = [leaf.node.variable for leaf in leaves]
    reached = [names.get(tensor, f"a tensor of shape {tuple(tensor.shape)}") for tensor in tensors[:3]]
    more = f" and {len(tensors) - 3} more" if len(tensors) > 3 else ""
    return (
        f"the loss goes round the tracked output: {source} reaches {', '.join(reached)}{more} without the examples' "
        "weights, so training would follow another objective. Everything that the loss takes from the model must be a "
        "tracked output with a row for each example, and a loss that has parameters must be a part of the model. "
        "Detach what is not being trained. A term that does not depend on the batch can have a backward() of its own. "
        "If the model computes its loss within torch.compile or a fused kernel, compute that from its logits instead."
    )
