"""Chooses where in a model's output the weights go, so that each path to a parameter gets them once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ._audit import is_of_parameters_alone
from ._batch import TrackedBatch, WeightedOutput
from ._graph import Edge, Mark, Role, before_conversion, edge_of, walk
from ._nested import map_tensors, named_tensors

# TRL's fused head makes no logits. Its outputs have one entry for each position but the last.
_LOG_PROBABILITIES = "output['log_probs']"
_ROUTER_TERMS = ("aux_loss']", "z_loss']")


class RowsError(ValueError):
    """No tensor of an output has a row for each example."""


class _Rows:
    """The leading axes that an output needs: the batch's rows, or a packed batch's row and positions."""

    def __init__(self, batch: TrackedBatch, owners: Tensor | None) -> None:
        self._batch = batch
        self._owners = owners
        self._shape = (batch.examples.draw.weight if owners is None else owners).shape

    def fit(self, tensor: Tensor, may_lack_last_position: bool = False) -> bool:
        shape = self._shape
        found = tensor.shape[: len(shape)]
        return found == shape or (may_lack_last_position and len(shape) == 2 and found == (shape[0], shape[1] - 1))

    def weigh_at(self, edge: Edge, name: str, tensor: Tensor) -> WeightedOutput:
        owners = self._owners
        if owners is not None and owners.ndim == 2:
            owners = owners[:, : tensor.shape[1]]
        return WeightedOutput(self._batch, name, edge, owners)

    def error(self, tensors: list[tuple[str, Tensor]]) -> RowsError:
        shapes = ", ".join(f"{name} has shape {tuple(tensor.shape)}" for name, tensor in tensors)
        return RowsError(
            f"the output's rows are not the batch's examples: {shapes}, but a shape that starts with "
            f"{tuple(self._shape)} is needed. The model has to return its logits or predictions, with the examples "
            "along the first axis, and not only a loss as a fused kernel does."
        )


def track_output(output: Any, batch: TrackedBatch, owners: Tensor | None = None) -> Any:
    """Return ``output`` with its gradient weighted. Tensors are replaced only where a hook on them would not do.

    Args:
        owners: The example in each row, if the output is for a part of the batch, as a DataParallel replica's is.
    """
    rows = _Rows(batch, batch.examples.owners if owners is None else owners)
    if isinstance(output, Tensor):
        return _track_tensor(output, rows) if output.requires_grad else output
    everything = list(named_tensors(output))
    if not everything:
        raise TypeError(f"output must be a tensor, or a tuple or mapping of tensors, got {type(output).__name__}.")
    is_fused = isinstance(output, Mapping) and "log_probs" in output and "label_mask" in output
    tensors = {id(tensor): (name, tensor) for name, tensor in reversed(everything) if tensor.requires_grad}
    fitting = {key: pair for key, pair in tensors.items() if rows.fit(pair[1], is_fused) and not _is_shared(pair[1])}
    has_router = is_fused or (isinstance(output, Mapping) and any("router_logits" in str(key) for key in output))
    for key, (name, tensor) in tensors.items():
        if key not in fitting:
            _name_unweighted(name, tensor, has_router and name.endswith(_ROUTER_TERMS))
    if tensors and not fitting:
        raise rows.error(list(tensors.values()))
    edges = {key: before_conversion(edge_of(tensor)) for key, (_, tensor) in fitting.items() if tensor.grad_fn}
    distinct = set(edges.values())
    inner = set(walk(operand for edge in distinct for operand in edge.operands())) if len(distinct) > 1 else set()
    has_loss = any(tensor.ndim == 0 for _, tensor in tensors.values())
    replacements, done = {}, set()
    for key, (name, tensor) in fitting.items():
        if key not in edges or edges[key] in inner:
            # Another output is computed from this one, so only the loss's direct use of it may be weighted.
            alias = replacements[key] = tensor.view_as(tensor)
            rows.weigh_at(edge_of(alias), name, alias)
        elif edges[key] not in done:
            done.add(edges[key])
            weighted = rows.weigh_at(edges[key], name, tensor)
            if is_fused and name == _LOG_PROBABILITIES:
                weighted.log_probabilities = tensor.detach()
            elif not has_loss:
                replacements[key] = _safe_from_changes(tensor)
    return map_tensors(lambda tensor: replacements.get(id(tensor), tensor), output) if replacements else output


def _track_tensor(output: Tensor, rows: _Rows) -> Tensor:
    if not rows.fit(output):
        _name_unweighted("output", output)
        raise rows.error([("output", output)])
    if output.grad_fn is None:
        # A hook on a leaf would outlive the batch.
        output = output.clone()
    rows.weigh_at(before_conversion(edge_of(output)), "output", output)
    return _safe_from_changes(output)


def _safe_from_changes(tensor: Tensor) -> Tensor:
    """Changing a view in place would take its node, and the hook, out of the graph."""
    return tensor if getattr(tensor, "_base", None) is None else tensor.clone()


def _is_shared(tensor: Tensor) -> bool:
    """Return whether this is a vector of parameters, such as a noise level, that happens to have the batch's size."""
    if tensor.ndim != 1 or tensor.grad_fn is None:
        return isinstance(tensor, nn.Parameter)
    edge = edge_of(tensor)
    leaves = (each.node.variable for each in walk([edge]) if each.is_leaf)
    return is_of_parameters_alone(edge) and all(isinstance(leaf, nn.Parameter) for leaf in leaves)


def _name_unweighted(name: str, tensor: Tensor, is_batch_statistic: bool = False) -> None:
    if tensor.grad_fn is not None and (edge := before_conversion(edge_of(tensor))).mark is None:
        described = f"{name} of shape {tuple(tensor.shape)}" if tensor.ndim else name
        edge.set_mark(Mark(described, Role.BATCH_STATISTIC if is_batch_statistic else Role.UNWEIGHTED))
